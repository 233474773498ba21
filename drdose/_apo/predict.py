"""Stratum APOs: predictions averaged over all rows and over the doses of each stratum."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from .._linalg import CACHED, chunks
from .._outcome.methods.base import OutcomeCoefficients, Propensity
from .._outcome.sample import Sample
from .._treatment.base import Distribution, FittedDoses
from .._types import Array
from .problem import Problem

NO_KAPPA = np.ones((1, 1))


@dataclass(frozen=True)
class Predictor:
    """A fit's counterfactual predictions. No rows × nodes × columns array is ever formed.

    ``kappa`` is 1/π at the observed doses; empty without a treatment model.
    """

    problem: Problem
    sample: Sample
    fit: OutcomeCoefficients
    treatment: FittedDoses | None
    kappa: Array

    @property
    def with_kappa(self) -> Distribution | None:
        """The treatment model, if predictions depend on it."""
        if self.treatment is None or not self.problem.estimator.predicts_with_kappa:
            return None
        return self.treatment.distribution

    def apo(self) -> Array:
        """All strata's APOs."""
        if self.problem.link.identity and self.with_kappa is None:
            return self.from_means(None, np.ones((1, 1)))[0]
        return self.from_rows(range(len(self.fit.coef)))

    def from_rows(self, strata: Sequence[int], rough: bool = False) -> Array:
        """These strata's APOs, from every row. If ``rough``, seven digits will do."""
        rule, total = self.problem.rule, np.zeros(len(strata))
        for rows in self.row_chunks():
            for j, (_, _, mu) in enumerate(self.predictions(rows, strata, rough)):
                total[j] += rule.weights[rule.of(strata[j])] @ (mu @ self.sample.share[rows])
        return total

    def predictions(
        self, rows: slice, strata: Sequence[int] = (), rough: bool = False
    ) -> Iterator[tuple[list[Array], Array, Array]]:
        """For these strata or all: the features, η and μ, each broadcasting to (nodes, rows)."""
        fixed, link = self.fixed_part(rows), self.problem.link
        distribution = self.with_kappa and self.with_kappa.take(rows)
        for s in strata or range(len(self.fit.coef)):
            features = self.features(s, distribution, rough)
            eta = self._formula_part(s, rows, fixed)
            eta += self.correction(s, features)
            yield features, eta, link.rough_inverse(eta) if rough else link.inverse(eta)

    def row_chunks(self) -> list[slice]:
        n = len(self.sample.y)
        splittable = self.with_kappa is None or self.with_kappa.splittable
        return chunks(n, 8192 if splittable and self.sample.target.common_doses else n)

    def fixed_part(self, rows: slice | Array) -> Array:
        """For each partition, the part of η that ignores the dose."""
        loadings = self.problem.fixed
        fixed = (self.fit.beta @ loadings.T) @ self.sample.x[: len(loadings), rows]
        if self.sample.effects is not None:
            levels = np.array([self.fit.effects(slide) for slide in range(len(fixed))])
            fixed += self.sample.effects.spread(levels, rows)
        return fixed if self.sample.offset is None else fixed + self.sample.offset[rows]

    def _formula_part(self, s: int, rows: slice, fixed: Array) -> Array:
        """The outcome formula's η at the nodes of stratum s, (nodes, rows)."""
        slide = self.problem.slide[s]
        loadings = self.problem.moving[self.problem.rule.of(s)] @ self.fit.beta[slide]
        factors = self.sample.factors[:, rows]
        eta = loadings * factors if len(factors) == 1 else loadings @ factors
        eta += fixed[slide]
        return eta

    def features(
        self, s: int, distribution: Distribution | None, rough: bool = False
    ) -> list[Array]:
        """At the nodes of stratum s."""
        nodes, kappa = self.problem.rule.of(s), NO_KAPPA
        if distribution is not None:
            kappa = self.sample.target.new_column(distribution, nodes, rough)
        return self.features_with(nodes, distribution, kappa)

    def features_with(
        self, nodes: slice, distribution: Distribution | None, kappa: Array
    ) -> list[Array]:
        """With this new column, which is capped in place."""
        problem = self.problem
        if distribution is not None and self.fit.cap is not None:
            np.minimum(kappa, self.fit.cap[problem.stratum[nodes], None], out=kappa)
        doses = self.sample.target.new_doses(nodes)
        return problem.estimator.features(self.fit, doses, Propensity(kappa, distribution))

    def correction(self, s: int | Array, features: list[Array]) -> Array:
        """What the estimator adds to the formula's η, in one stratum or in each node's own."""
        pairs = zip(self.fit.coef[s].T[..., None], features, strict=True)
        terms = [coef * feature for coef, feature in pairs]
        return sum(terms[1:], terms[0]) if terms else np.zeros((1, 1))

    def from_means(self, points: Distribution | None, shares: Array) -> Array:
        """Under the identity link: (sets, S) averages over points that have (sets, points) shares.

        The outcome formula's part needs only its columns' means, and goes to the first set.
        """
        problem, fit, sample = self.problem, self.fit, self.sample
        by_node = np.zeros((len(problem.stratum), fit.coef.shape[1], len(shares)))
        runs = chunks(len(problem.stratum), max(CACHED // shares.shape[1], 1))
        kappas = repeat(NO_KAPPA) if points is None else sample.target.new_columns(points, runs)
        for nodes, kappa in zip(runs, kappas, strict=False):
            for j, feature in enumerate(self.features_with(nodes, points, kappa)):
                if feature.shape[1] > 1:
                    by_node[nodes, j] = feature @ shares.T
                else:
                    by_node[nodes, j, 0] = feature[:, 0]
        found = (fit.coef[:, None] @ problem.rule.mean(by_node))[:, 0].T
        apo = found[0]
        apo += (problem.mean_design(sample) * fit.beta[problem.slide]).sum(axis=1)
        if sample.offset is not None:
            apo += sample.share @ sample.offset
        if sample.effects is not None:
            levels = np.array([fit.effects(slide) for slide in range(len(fit.beta))])
            apo += (levels @ sample.effects.sums(sample.share))[problem.slide]
        return found
