"""Stratum APOs: predictions averaged over all rows and over the doses of each stratum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._estimators.base import OutcomeFit
from .._linalg import chunks
from .._problem import Problem, Sample
from .._treatment.base import Distribution
from .._types import Array
from .grid import Grid

_NO_KAPPA = np.ones((1, 1))


@dataclass(frozen=True)
class Predictor:
    """A fit's counterfactual predictions. No rows × nodes × columns array is ever formed."""

    problem: Problem
    sample: Sample
    fit: OutcomeFit
    distribution: Distribution | None

    @property
    def with_kappa(self) -> Distribution | None:
        """The treatment model, if predictions depend on it."""
        return self.distribution if self.problem.estimator.predicts_with_kappa else None

    @property
    def separable(self) -> bool:
        """Whether the average needs only column means and the treatment model's location."""
        return self.problem.link.identity and (
            self.with_kappa is None or self.with_kappa.single_index
        )

    def apo(self, grid_size: int | None) -> Array:
        """All strata's APOs. With ``grid_size``, 1/π is averaged on a grid where that can be."""
        if self.separable and (grid_size is not None or self.with_kappa is None):
            return self._from_means(self.grid(grid_size))
        rule, total = self.problem.nodes.rule, np.zeros(len(self.fit.coef))
        for rows in self.row_chunks():
            fixed = self.fixed_part(rows)
            distribution = self.with_kappa and self.with_kappa.take(rows)
            for s in range(len(total)):
                eta = self.formula_part(s, rows, fixed)
                eta += self.correction(s, self.features(s, distribution))
                mu = self.problem.link.inverse(eta)
                total[s] += rule.weights[rule.of(s)] @ (mu @ self.sample.mass[rows])
        return total

    def grid(self, size: int | None) -> Grid | None:
        return None if self.with_kappa is None or size is None else Grid(self.with_kappa, size)

    def row_chunks(self) -> list[slice]:
        n = len(self.sample.y)
        splittable = self.with_kappa is None or bool(self.with_kappa.index)
        return chunks(n, 8192 if splittable else n)

    def fixed_part(self, rows: slice) -> Array:
        """For each partition, the part of η that ignores the dose."""
        loadings = self.problem.nodes.fixed
        fixed = (self.fit.beta @ loadings.T) @ self.sample.x[: len(loadings), rows]
        return fixed if self.sample.offset is None else fixed + self.sample.offset[rows]

    def formula_part(self, s: int, rows: slice, fixed: Array) -> Array:
        """The outcome formula's η at the nodes of stratum s, (nodes, rows)."""
        nodes = self.problem.nodes
        slide = nodes.slide[s]
        loadings = nodes.moving[nodes.rule.of(s)] @ self.fit.beta[slide]
        factors = self.sample.factors[:, rows]
        eta = loadings * factors if len(factors) == 1 else loadings @ factors
        eta += fixed[slide]
        return eta

    def kappa(self, s: int, distribution: Distribution | None) -> Array:
        """The capped 1/π at the nodes of stratum s."""
        if distribution is None:
            return _NO_KAPPA
        nodes = self.problem.nodes
        kappa = distribution.kappa(nodes.window[nodes.rule.of(s)])
        return kappa if self.fit.cap is None else np.minimum(kappa, self.fit.cap[s], out=kappa)

    def features(self, s: int, distribution: Distribution | None) -> list[Array]:
        rule = self.problem.nodes.rule
        doses = rule.nodes[rule.of(s), None]
        return self.problem.estimator.features(self.fit, doses, self.kappa(s, distribution))

    def correction(self, s: int, features: list[Array]) -> Array:
        """What the estimator adds to the formula's η."""
        terms = [c * feature for c, feature in zip(self.fit.coef[s], features, strict=True)]
        return sum(terms[1:], terms[0]) if terms else np.zeros((1, 1))

    def _from_means(self, grid: Grid | None) -> Array:
        nodes, fit, rule = self.problem.nodes, self.fit, self.problem.nodes.rule
        apo = np.einsum("sp,sp->s", nodes.mean_design(self.sample), fit.beta[nodes.slide])
        if self.sample.offset is not None:
            apo += self.sample.mass @ self.sample.offset
        kappa, mass = _NO_KAPPA, np.ones(1)
        if grid is not None:
            kappa, mass = grid.distribution.kappa(nodes.window), grid.gather(self.sample.mass)
            if fit.cap is not None:
                np.minimum(kappa, rule.spread(fit.cap)[:, None], out=kappa)
        features = self.problem.estimator.features(fit, rule.nodes[:, None], kappa)
        for coef, feature in zip(fit.coef.T, features, strict=True):
            apo += coef * rule.mean(feature @ mass if feature.shape[1] > 1 else feature[:, 0])
        return apo
