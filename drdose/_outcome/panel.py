"""The outcome regression with unit effects: fixed, or random by REML or PQL."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._effects import EffectSolver, HendersonStep, UnitEffects, henderson_step
from .._effects.henderson import pinned
from .._linalg import MAX_ITERATIONS, TOLERANCE, solve
from .._types import Array
from .fitted import SolvedRegression
from .regression import Regression

# Where the effect of a unit without events starts, on its way to −∞: its mean times this.
_NO_EVENTS = 1e-11


@dataclass(frozen=True)
class SharedSums:
    """What regressions on the same x with the same weights have in common: x'WZ, and the solver."""

    x_sums: Array
    solver: EffectSolver

    @classmethod
    def of(cls, regression: Regression, weights: Array, ratio: float = 0.0) -> SharedSums:
        effects = _effects(regression)
        solver = EffectSolver(effects, weights, regression.weights, ratio)
        return cls(effects.sums(regression.x * weights), solver)


def fit_panel(
    regression: Regression, start: SolvedRegression | None, shared: SharedSums | None = None
) -> SolvedPanel:
    """Newton's method, each step of which solves Henderson's equations for the working response.

    With a random intercept each step estimates its variance anew. That is REML for the identity
    link. For any other it is Breslow and Clayton's PQL, with the dispersion estimated too.
    """
    effects, link = _effects(regression), regression.link
    if isinstance(start, SolvedPanel):
        coef, values, ratio = start.coef, start.values, start.ratio
    else:
        coef, values, ratio = *_cold_start(regression), 1.0
    eta = regression.predictor(coef) + effects.spread(values)
    mu = link.inverse(eta)
    for _ in range(MAX_ITERATIONS):
        residual, slope = regression.residual(mu), regression.slope(eta, mu)
        step = _step(regression, residual, slope, values, ratio, shared)
        change = step.values - values if effects.random else step.values
        fit = SolvedPanel(
            regression, coef + step.coef, values + change, step.ratio, step.dispersion
        )
        if link.identity:
            return fit
        ratio, move = step.ratio, regression.combine(step.coef) + effects.spread(change)
        penalty = effects.copies(regression.weights) @ change**2 / ratio if ratio else 0.0
        gain = (regression.weights * slope) @ move**2 + penalty
        # The variance converges slowly, so PQL goes on until its steps are far smaller.
        if gain <= TOLERANCE * regression.null_model[2] * (0.01 if effects.random else 1):
            return fit
        length = 1.0
        if effects.random and not ratio and values.any():
            mu = link.inverse(eta + move)  # the effects vanish, whatever the likelihood says
        else:
            length, mu = regression.line_search(eta, move, gain, penalty=penalty)
        coef, values, eta = coef + length * step.coef, values + length * change, eta + length * move
    raise regression.not_converged()


def _effects(regression: Regression) -> UnitEffects:
    assert regression.effects is not None
    return regression.effects


def _cold_start(regression: Regression) -> tuple[Array, Array]:
    effects, link = _effects(regression), regression.link
    values = np.zeros(effects.n_levels)
    if effects.random:
        return regression.fit(), values
    if link.identity:
        return np.zeros(len(regression.information(regression.weights)[1])), values
    # Half a row at the overall mean keeps each unit's mean off the limits.
    units, y, mean = effects.codes[0], regression.y, np.asarray(regression.y.mean())
    total = np.bincount(units, y, effects.sizes[0])
    stuck = (total == 0) | ((total == effects.periods) & (link.name != "log"))
    prior = np.where(stuck, _NO_EVENTS, 0.5)
    start = link((total + prior * mean) / (effects.periods + prior)) - link(mean)
    values[: len(start)] = np.where(np.isfinite(start), start, 0.0)
    return regression.cold_start(), values


def _cross_products(
    regression: Regression, weights: Array, shared: SharedSums
) -> tuple[Array, Array, Array]:
    """z'Wz and z'WZ on an even scale, and that scale."""
    information, scale = regression.information(weights)
    sums, strata = shared.x_sums, regression.strata
    if strata is not None:
        count = len(strata.cuts) - 1
        weighted, groups = weights[strata.span] * strata.inside, strata.spread(np.arange(count))
        sums = np.vstack([sums, _effects(regression).sums_by(weighted, groups, count, strata.span)])
    return information, sums / scale[:, None], scale


def _step(
    regression: Regression,
    residual: Array,
    slope: Array,
    values: Array,
    ratio: float,
    shared: SharedSums | None,
) -> HendersonStep:
    """The change in the coefficients, with that in fixed effects or with new random ones."""
    effects, prior = _effects(regression), regression.weights
    weights = prior if regression.link.identity else prior * slope
    shared = shared or SharedSums.of(regression, weights)
    information, sums, scale = _cross_products(regression, weights, shared)
    target, square = prior * residual, 0.0
    if effects.random:
        target += weights * effects.spread(values)
        square = target @ (target / np.maximum(weights, 1e-300))
    score = regression.project(target) / scale
    cross = np.block([[information, score[:, None]], [score, square]])
    sums = np.vstack([sums, effects.sums(target)])
    first, reml = len(regression.x), regression.link.identity
    step = henderson_step(effects, shared.solver, prior, cross, sums, first, reml, ratio)
    return HendersonStep(step.coef / scale, step.values, step.ratio, step.dispersion)


@dataclass(frozen=True)
class SolvedPanel(SolvedRegression):
    """``values`` are the effects. A random intercept's variance is ``ratio`` × ``dispersion``."""

    values: Array
    ratio: float
    dispersion: float

    @cached_property
    def row_effects(self) -> Array:
        return _effects(self.regression).spread(self.values)

    @property
    def shrinks(self) -> bool:
        return _effects(self.regression).random

    @cached_property
    def _system(self) -> tuple[EffectSolver, Array, Array]:
        """The solver, each column's regression on the effects (p + Q, G), and the bread."""
        weights = self.working_weights(self.residual_and_slope()[1])
        shared = SharedSums.of(self.regression, weights, self.ratio)
        information, sums, scale = _cross_products(self.regression, weights, shared)
        loadings = shared.solver(sums)
        reduced = information - sums @ loadings.T
        bread = solve(
            reduced if self.shrinks else pinned(reduced), np.eye(len(scale)), len(self.regression.x)
        )
        bread[0, 0] *= self.shrinks
        return shared.solver, loadings * scale[:, None], bread / scale / scale[:, None]

    def bread(self, slope: Array) -> Array:
        return self._system[2]

    def rank(self) -> float:
        """A random intercept counts as the share of it that is not shrunk away."""
        effects, (solver, _, bread) = _effects(self.regression), self._system
        levels = solver.totals @ solver.inverse if self.shrinks else effects.n_levels
        return float(np.count_nonzero(bread.diagonal()) + levels - (len(effects.sizes) - 1))

    def design(self, rows: slice = slice(None)) -> Array:
        """Less the effects' part; for a random intercept, the part that GLS takes out."""
        solver, loadings, _ = self._system
        if self.shrinks:
            loadings = loadings / (1 + np.sqrt(1 - solver.totals * solver.inverse))
        return self.regression.dense(rows) - _effects(self.regression).spread(loadings, rows)

    def implied(
        self, gradient: Array, by_effects: Array | None, bread: Array
    ) -> tuple[Array, Array, Array | None]:
        effects, weights = _effects(self.regression), self.regression.weights
        solver, loadings, _ = self._system
        by_effects = np.zeros((1, effects.n_levels)) if by_effects is None else by_effects
        direction = (gradient - by_effects @ loadings.T) @ bread
        in_effects = solver(by_effects) - direction @ loadings
        implied = self.regression.combine(direction)
        implied += effects.spread(in_effects)
        implied *= weights
        if not self.shrinks:
            return direction, implied, None
        # A unit's penalty counts as often as the unit does, and offsets its residuals' sum.
        mean = effects.sums(weights * self.residual_and_slope()[0]) / effects.sums(weights)
        return direction, implied, -effects.spread(in_effects * mean) * weights
