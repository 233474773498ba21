"""Stratum APOs: predictions averaged over all rows and over the doses of each stratum."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from .._linalg import chunks
from .._outcome.methods.base import OutcomeCoefficients, Propensity
from .._outcome.sample import Sample
from .._treatment.base import Distribution, FittedDoses
from .._types import Array
from .grid import FormulaRows, GridSize, RowGrid
from .lattice import lattice_indices
from .problem import Problem

_NO_KAPPA = np.ones((1, 1))
_VALUES_AT_ONCE = 32_768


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

    @property
    def coarsest(self) -> GridSize | None:
        """The smallest grid that has this fit's axes; None if no grid can stand in for its rows."""
        rows, identity = self.with_kappa, self.problem.link.identity
        if identity if rows is None else not (rows.splittable and rows.index):
            return None
        # A row could leave the link's domain while no point does.
        if not (self.problem.link.everywhere and self.sample.target.common_doses):
            return None
        lattice: tuple[int, ...] = ()
        if rows is not None and not self.problem.few_propensities:
            lattice = (5,) * len(lattice_indices(rows, self._classes))
        # Under the identity link, the outcome formula's part needs only its columns' means.
        return GridSize(lattice, () if identity else (3, *self.problem.varying_factors.values()))

    @property
    def _classes(self) -> Array | None:
        return None if self.treatment is None else self.treatment.spread_classes

    def apo(self, size: GridSize | None = None) -> Array:
        """All strata's APOs, from every row or from a grid of this size."""
        if (grid := self.grid(size)) is not None:
            return self._on_grid(grid)
        if self.problem.link.identity and self.with_kappa is None:
            return self._from_means(None, np.ones((1, 1)))[0]
        return self.from_rows(range(len(self.fit.coef)))

    def from_rows(self, strata: Sequence[int]) -> Array:
        """These strata's APOs, from every row."""
        rule, total = self.problem.rule, np.zeros(len(strata))
        for rows in self.row_chunks():
            for j, (_, _, mu) in enumerate(self.predictions(rows, strata)):
                total[j] += rule.weights[rule.of(strata[j])] @ (mu @ self.sample.share[rows])
        return total

    def _on_grid(self, grid: RowGrid) -> Array:
        problem, shares = self.problem, grid.gather(self.sample.share)[0]
        flat = shares.reshape(len(shares), -1)
        if problem.link.identity:
            return self._from_means(grid.distribution, flat)[0]
        by_node = []
        for nodes, features in self._in_chunks(grid.distribution, flat.shape[1]):
            eta = self.eta_on_grid(grid, nodes, features)
            by_node.append(problem.link.inverse(eta).reshape(len(eta), -1) @ flat.T)
        found = problem.rule.mean(np.concatenate(by_node))
        return found[np.arange(len(found)), problem.slide]

    def with_checks(self, grid: RowGrid) -> tuple[Array, list[int]]:
        """On a plain lattice, (1 + checks, S): the APOs, then gauges of their error; and the axis
        that each gauges.
        """
        shares, axes = grid.with_checks(self.sample.share, self.fit.cap is not None)
        return self._from_means(grid.distribution, shares), axes

    def within_domain(self) -> bool:
        """Whether no prediction can leave the link's domain, by a bound on each part of η."""
        problem, fit, factors = self.problem, self.fit, self.sample.factors
        if fit.coef.shape[1] > 1:
            return False
        slides, fixed = problem.slide[problem.stratum], self.fixed_part(slice(None))
        loadings = (problem.moving @ fit.beta[slides, :, None])[..., 0]
        ends = loadings * np.array([factors.min(axis=1), factors.max(axis=1)])[:, None]
        most = fit.coef.sum(axis=1) * (1 if fit.cap is None else fit.cap)
        low = (
            ends.min(axis=0).sum(axis=1)
            + fixed.min(axis=1)[slides]
            + np.minimum(most, 0)[problem.stratum]
        )
        high = (
            ends.max(axis=0).sum(axis=1)
            + fixed.max(axis=1)[slides]
            + np.maximum(most, 0)[problem.stratum]
        )
        return bool(np.isfinite(problem.link.inverse(np.array([low.min(), high.max()]))).all())

    def predictions(
        self, rows: slice, strata: Sequence[int] = ()
    ) -> Iterator[tuple[list[Array], Array, Array]]:
        """For these strata or all: the features, η and μ, each broadcasting to (nodes, rows)."""
        fixed = self.fixed_part(rows)
        distribution = self.with_kappa and self.with_kappa.take(rows)
        for s in strata or range(len(self.fit.coef)):
            features = self.features(s, distribution)
            eta = self._formula_part(s, rows, fixed)
            eta += self.correction(s, features)
            yield features, eta, self.problem.link.inverse(eta)

    def at_nodes(
        self, fixed: Array, factors: Array, distribution: Distribution | None, rough: bool = False
    ) -> Array:
        """μ at all nodes, (K, rows), for a few rows with these parts."""
        problem, fit = self.problem, self.fit
        slides, kappa = problem.slide[problem.stratum], _NO_KAPPA
        eta = (problem.moving @ fit.beta[slides, :, None])[..., 0] @ factors
        eta += fixed[slides]
        if distribution is not None:
            kappa = self.sample.target.new_column(distribution, slice(None), rough)
        features = self._features(slice(None), distribution, kappa)
        for coef, feature in zip(fit.coef[problem.stratum].T, features, strict=True):
            eta += coef[:, None] * feature
        return problem.link.rough_inverse(eta) if rough else problem.link.inverse(eta)

    def grid(self, size: GridSize | None) -> RowGrid | None:
        """None without a size that has this fit's axes."""
        least, formula = size and self.coarsest, None
        if size is None or least is None or len(size.lattice) != len(least.lattice):
            return None
        if size.orders:
            varying = tuple(self.problem.varying_factors)
            formula = FormulaRows(self.fixed_part(slice(None)), self.sample.factors, varying)
        return RowGrid(size, self.with_kappa, self._classes, formula)

    def eta_on_grid(self, grid: RowGrid, nodes: slice, features: list[Array]) -> Array:
        """(nodes, J, G). Under the identity link, without the outcome formula's part."""
        problem, fit = self.problem, self.fit
        strata = problem.stratum[nodes]
        terms = [c[:, None] * f for c, f in zip(fit.coef[strata].T, features, strict=True)]
        if self.problem.link.identity:
            return sum(terms[1:], terms[0])[:, None]
        slides = problem.slide[strata]
        loadings = (problem.moving[nodes] @ fit.beta[slides, :, None])[..., 0]
        shared = sum(terms, loadings @ grid.factors)
        return grid.fixed[slides] + shared[:, None]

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

    def features(self, s: int, distribution: Distribution | None) -> list[Array]:
        """At the nodes of stratum s."""
        nodes, kappa = self.problem.rule.of(s), _NO_KAPPA
        if distribution is not None:
            kappa = self.sample.target.new_column(distribution, nodes)
        return self._features(nodes, distribution, kappa)

    def _in_chunks(
        self, points: Distribution | None, width: int
    ) -> Iterator[tuple[slice, list[Array]]]:
        """The features at all nodes, in runs that stay in the cache at ``width`` values a node."""
        problem = self.problem
        runs = chunks(len(problem.stratum), max(_VALUES_AT_ONCE // width, 1))
        kappas = (
            repeat(_NO_KAPPA) if points is None else self.sample.target.new_columns(points, runs)
        )
        for nodes, kappa in zip(runs, kappas, strict=False):
            yield nodes, self._features(nodes, points, kappa)

    def _features(
        self, nodes: slice, distribution: Distribution | None, kappa: Array
    ) -> list[Array]:
        problem = self.problem
        if distribution is not None and self.fit.cap is not None:
            np.minimum(kappa, self.fit.cap[problem.stratum[nodes], None], out=kappa)
        doses = self.sample.target.new_doses(nodes)
        return problem.estimator.features(self.fit, doses, Propensity(kappa, distribution))

    def correction(self, s: int, features: list[Array]) -> Array:
        """What the estimator adds to the formula's η."""
        terms = [c * feature for c, feature in zip(self.fit.coef[s], features, strict=True)]
        return sum(terms[1:], terms[0]) if terms else np.zeros((1, 1))

    def _from_means(self, points: Distribution | None, shares: Array) -> Array:
        """Under the identity link. The outcome formula's part goes to the first set of shares."""
        problem, fit, sample = self.problem, self.fit, self.sample
        by_node = np.zeros((len(problem.stratum), fit.coef.shape[1], len(shares)))
        for nodes, features in self._in_chunks(points, shares.shape[1]):
            for j, feature in enumerate(features):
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
