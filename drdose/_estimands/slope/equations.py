"""The slopes as one function of the rows' weights.

With t the doses, e their fitted means and M the modifier's columns, let S = t M and Z = (t − e) M.
The outcome is regressed on its covariates, on e M and on S. Its residuals then sum to 0 against Z,
so for a difference the coefficients of S solve the g-estimating equations as they are. For a ratio,
that regression gives the mean m at the fitted doses, and β solves Σ Z (Y exp(−Z'β) − m) = 0.
A hazard keeps the regression's coefficients, so that with the same terms they are Cox's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._errors import EstimationError
from ..._linalg import MAX_ITERATIONS, TOLERANCE, gram, solve_regular
from ..._outcome.fitted import SolvedRegression
from ..._outcome.methods.base import solved
from ..._outcome.regression import Regression
from ..._outcome.sample import Clock, Transformation
from ..._types import Array


@dataclass(frozen=True)
class DoseMean:
    """A treatment formula's regression. Its y, less ``centre`` and over ``spread``, is t.

    ``unit`` is the change in t that a slope is reported for.
    """

    regression: Regression
    centre: float
    spread: float
    unit: float

    def standardised(self, values: Array) -> Array:
        return (values - self.centre) / self.spread


@dataclass(frozen=True)
class Equations:
    """All that the slopes depend on. Workers receive this and nothing else.

    Attributes
    ----------
    outcome
        On the covariates alone, with the link of the scale. For a difference its y is per unit of
        any ``exposure``.
    modifier, to_raw : (m, n), (m, m)
        Well-conditioned columns, of which the first is constant; and the way to the named ones.
    pilot
        If the outcome's family has a link of its own: its regression on the covariates and S. Its
        prediction at the fitted doses is one more column, so that the formula counts as written.
    mix, base
        ``mix @ columns - base`` is what those further columns add to the covariates.
    """

    outcome: Regression
    doses: tuple[DoseMean, ...]
    modifier: Array
    to_raw: Array
    pilot: Regression | None
    weights: Array
    exposure: Array | None
    transformation: Transformation | None
    clock: Clock | None
    mix: Array
    base: Array

    @property
    def is_ratio(self) -> bool:
        return not self.outcome.link.identity

    @property
    def has_last_step(self) -> bool:
        return self.is_ratio and self.clock is None

    @cached_property
    def t(self) -> Array:
        return np.array([dose.standardised(dose.regression.y) for dose in self.doses])

    @cached_property
    def s(self) -> Array:
        return self.modified(self.t)

    def modified(self, doses: Array) -> Array:
        """(K m, n): each of K rows times each column of the modifier."""
        if len(self.modifier) == 1:
            return doses
        return (doses[:, None] * self.modifier).reshape(-1, doses.shape[1])

    def per_exposure(self, values: Array) -> Array:
        """Outcomes, as the outcome regression takes them."""
        return values if self.exposure is None or self.is_ratio else values / self.exposure


@dataclass(frozen=True)
class FirstStage:
    """The doses' regressions and any pilot, and the columns that they give.

    ``pilot_slope`` is the derivative of the pilot's column by its linear predictor.
    """

    doses: list[SolvedRegression]
    fitted: Array
    z: Array
    pilot: SolvedRegression | None
    columns: Array
    pilot_slope: Array | None


def first_stage(
    equations: Equations,
    y: Array | None = None,
    counts: Array | None = None,
    start: FirstStage | None = None,
) -> FirstStage:
    """``y`` are the outcomes, if a replicate has transformed them anew."""
    fits = [
        solved(_reweighted(dose.regression, counts), start.doses[k] if start else None)
        for k, dose in enumerate(equations.doses)
    ]
    pairs = zip(equations.doses, fits, strict=True)
    fitted = np.array([dose.standardised(fit.mean()) for dose, fit in pairs])
    columns = equations.modified(fitted)
    z = equations.s - columns
    if equations.pilot is None:
        return FirstStage(fits, fitted, z, None, columns, None)
    pilot = solved(_reweighted(equations.pilot, counts, y), start.pilot if start else None)
    link, eta = pilot.regression.link, pilot.eta() - pilot.coef[-len(z) :] @ z
    eta = eta if equations.exposure is None else eta - np.log(equations.exposure)
    slope = link.slope(eta, mean := link.inverse(eta))
    if equations.is_ratio:
        mean = np.maximum(mean, 1e-300)
        mean, slope = np.log(mean), slope / mean
    if not np.isfinite(mean).all():
        raise EstimationError(
            f"Some predictions leave the range of the {link.label} link. Use the family's default "
            "link, or leave family out."
        )
    return FirstStage(fits, fitted, z, pilot, np.vstack([columns, mean]), slope)


def _reweighted(regression: Regression, counts: Array | None, y: Array | None = None) -> Regression:
    if counts is None:
        return regression
    return replace(
        regression, weights=regression.weights * counts, y=regression.y if y is None else y
    )


@dataclass(frozen=True)
class SolvedSlopes:
    """``beta`` is (K, m), per unit of t and of the modifier's columns. ``share`` sums to 1."""

    equations: Equations
    first: FirstStage
    outcome: SolvedRegression
    beta: Array
    share: Array

    @property
    def to_values(self) -> Array:
        """From ``beta`` to each dose's average slope; and with a modifier, to its coefficients."""
        equations = self.equations
        units, modifier = np.diag([dose.unit for dose in equations.doses]), equations.modifier
        if len(modifier) == 1:
            return units
        return np.vstack([np.kron(units, modifier @ self.share), np.kron(units, equations.to_raw)])

    @property
    def values(self) -> Array:
        return self.to_values @ self.beta.ravel()

    def refitted(self, counts: Array) -> Array:
        """The values, if row i stood ``counts[i]`` times."""
        equations, y = self.equations, None
        with np.errstate(all="ignore"):
            if equations.transformation is not None:
                y = equations.transformation.refitted(equations.weights * counts)
            if equations.clock is not None:
                counts, y = equations.clock.resampled(counts, equations.outcome.y)
            # If the covariates hold the fitted doses, a difference does not depend on those.
            needed = equations.has_last_step or len(equations.mix)
            first = first_stage(equations, y, counts, self.first) if needed else self.first
            return solve(equations, first, y, counts, self).values


def solve(
    equations: Equations,
    first: FirstStage,
    y: Array | None = None,
    counts: Array | None = None,
    start: SolvedSlopes | None = None,
) -> SolvedSlopes:
    regression = _reweighted(
        equations.outcome, counts, None if y is None else equations.per_exposure(y)
    )
    z, weights = first.z, equations.doses[0].regression.weights
    weights = weights if counts is None else weights * counts
    if len(z) > len(equations.doses) or counts is not None:
        cross = gram(z, weights)
        scale = np.sqrt(cross.diagonal())
        # Rounding error is all that is left of a dose in a resample that has lost its variation.
        if (
            not scale.min() > 1e-6 * np.sqrt(len(weights))
            or solve_regular(cross / scale / scale[:, None], scale) is None
        ):
            raise EstimationError("No rows were left to estimate one of the slopes.")
    x = np.vstack([regression.x, equations.mix @ first.columns - equations.base, equations.s])
    fit = solved(replace(regression, x=x), start.outcome if start else None)
    beta = fit.coef[-len(z) :]
    if equations.has_last_step:
        beta = _log_ratios(fit, z)
    return SolvedSlopes(
        equations, first, fit, beta.reshape(len(equations.doses), -1), weights / weights.sum()
    )


def mean_at_fitted_doses(fit: SolvedRegression, z: Array) -> Array:
    return np.exp(fit.eta() - fit.coef[-len(z) :] @ z)


def _log_ratios(fit: SolvedRegression, z: Array) -> Array:
    """Newton's method, from the regression's own. The root minimises Σ (Y exp(−Z'β) + m Z'β)."""
    regression, beta = fit.regression, fit.coef[-len(z) :]
    y, pull = (
        regression.weights * regression.y,
        z @ (regression.weights * mean_at_fitted_doses(fit, z)),
    )
    untreated = y * np.exp(-beta @ z)
    for _ in range(MAX_ITERATIONS):
        score, information = z @ untreated - pull, gram(z, untreated)
        scale = np.sqrt(information.diagonal())
        if (step := solve_regular(information / scale / scale[:, None], score / scale)) is None:
            break
        step /= scale
        if (gain := score @ step) <= TOLERANCE * regression.null_model[2]:
            return beta + step
        move, length = -step @ z, 1.0
        while (
            length > 1e-9
            and not untreated @ np.expm1(length * move) + length * (pull @ step)
            < -0.1 * length * gain
        ):
            length /= 2
        beta, untreated = beta + length * step, untreated * np.exp(length * move)
    raise EstimationError(
        "No ratio fits these rows, as when the few events all lie on one side of their expected "
        "dose. Use scale='difference', or a modifier with fewer terms."
    )
