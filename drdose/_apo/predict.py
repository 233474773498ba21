"""Stratum APOs: predictions averaged over all rows and over the doses of each stratum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._linalg import chunks
from .._outcome.methods.base import OutcomeFit, Propensity
from .._outcome.sample import Sample
from .._treatment.base import Distribution, TreatmentFit
from .._types import Array
from .grid import LocationGrid
from .problem import EstimationProblem

_NO_KAPPA = np.ones((1, 1))


@dataclass(frozen=True)
class Predictions:
    """At one stratum's nodes, for some rows: (nodes, rows) arrays, or ones that broadcast so."""

    stratum: int
    features: list[Array]
    eta: Array
    mu: Array


@dataclass(frozen=True)
class Predictor:
    """A fit's counterfactual predictions. No rows × nodes × columns array is ever formed."""

    problem: EstimationProblem
    sample: Sample
    fit: OutcomeFit
    treatment: TreatmentFit | None

    @property
    def with_kappa(self) -> Distribution | None:
        """The treatment model, if predictions depend on it."""
        if self.treatment is None or not self.problem.estimator.predicts_with_kappa:
            return None
        return self.treatment.distribution

    @property
    def separable(self) -> bool:
        """Whether the average needs only column means and the treatment model's location."""
        return self.problem.link.identity and (
            self.with_kappa is None or self.with_kappa.single_index or self._classes is not None
        )

    @property
    def _classes(self) -> Array | None:
        return None if self.treatment is None else self.treatment.spread_classes

    def apo(self, grid_size: int | None) -> Array:
        """All strata's APOs. With ``grid_size``, 1/π is averaged on a grid where that can be."""
        if self.separable and (grid_size is not None or self.with_kappa is None):
            return self._from_means(self.grid(grid_size))
        rule, total = self.problem.nodes.rule, np.zeros(len(self.fit.coef))
        for rows in self.row_chunks():
            for at in self.predictions(rows):
                by_node = at.mu @ self.sample.mass[rows]
                total[at.stratum] += rule.weights[rule.of(at.stratum)] @ by_node
        return total

    def predictions(self, rows: slice) -> Iterator[Predictions]:
        """These rows' predictions, a stratum at a time."""
        fixed = self.fixed_part(rows)
        distribution = self.with_kappa and self.with_kappa.take(rows)
        for s in range(len(self.fit.coef)):
            features = self.features(s, distribution)
            eta = self._formula_part(s, rows, fixed)
            eta += self.correction(s, features)
            yield Predictions(s, features, eta, self.problem.link.inverse(eta))

    def grid(self, size: int | None) -> LocationGrid | None:
        return (
            None
            if self.with_kappa is None or size is None
            else LocationGrid(self.with_kappa, size, self._classes)
        )

    def row_chunks(self) -> list[slice]:
        n = len(self.sample.y)
        splittable = self.with_kappa is None or self.with_kappa.splittable
        return chunks(n, 8192 if splittable else n)

    def fixed_part(self, rows: slice) -> Array:
        """For each partition, the part of η that ignores the dose."""
        loadings = self.problem.nodes.fixed
        fixed = (self.fit.beta @ loadings.T) @ self.sample.x[: len(loadings), rows]
        for slide, own in enumerate(fixed):
            if (effects := self.fit.row_effects(slide)) is not None:
                own += effects[rows]
        return fixed if self.sample.offset is None else fixed + self.sample.offset[rows]

    def _formula_part(self, s: int, rows: slice, fixed: Array) -> Array:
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
        propensity = Propensity(self.kappa(s, distribution), distribution)
        return self.problem.estimator.features(self.fit, rule.nodes[rule.of(s), None], propensity)

    def correction(self, s: int, features: list[Array]) -> Array:
        """What the estimator adds to the formula's η."""
        terms = [c * feature for c, feature in zip(self.fit.coef[s], features, strict=True)]
        return sum(terms[1:], terms[0]) if terms else np.zeros((1, 1))

    def _from_means(self, grid: LocationGrid | None) -> Array:
        nodes, fit, rule = self.problem.nodes, self.fit, self.problem.nodes.rule
        apo = np.einsum("sp,sp->s", nodes.mean_design(self.sample), fit.beta[nodes.slide])
        if self.sample.offset is not None:
            apo += self.sample.mass @ self.sample.offset
        if self.sample.effects is not None:
            by_slide = map(fit.row_effects, range(len(fit.beta)))
            apo += np.array([self.sample.mass @ own for own in by_slide])[nodes.slide]
        kappa, mass = _NO_KAPPA, np.ones(1)
        if grid is not None:
            kappa, mass = grid.distribution.kappa(nodes.window), grid.gather(self.sample.mass)
            if fit.cap is not None:
                np.minimum(kappa, rule.spread(fit.cap)[:, None], out=kappa)
        features = self.problem.estimator.features(
            fit, rule.nodes[:, None], Propensity(kappa, grid.distribution if grid else None)
        )
        for coef, feature in zip(fit.coef.T, features, strict=True):
            by_node = feature @ mass if feature.shape[1] > 1 else feature[:, 0]
            apo += coef * rule.mean(np.broadcast_to(by_node, rule.nodes.shape))
        return apo
