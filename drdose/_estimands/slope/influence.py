"""The influence of each row on the slopes, with all their equations stacked.

It is worked backwards: from the last equation to the outcome regression, from that to any pilot,
and from all of those to the regressions of the doses.
"""

from __future__ import annotations

import numpy as np

from ..._inference.sandwich import Sums
from ..._linalg import gram
from ..._outcome.fitted import SolvedRegression
from ..._outcome.methods.base import RegressionInfluence
from ..._sampling import Sampling
from ..._types import Array
from .equations import SolvedSlopes, mean_at_fitted_doses


def sums(solution: SolvedSlopes, sampling: Sampling, for_bootstrap: bool) -> tuple[Sums, Array]:
    """With HC2 residuals, but for a survey; and the values' derivative by the regression's y."""
    influence, by_y, outcome = derivatives(solution)
    averaged, count = _as_members(solution), len(solution.beta)
    removed = None
    if sampling.unsampled is not None and len(influence) > count:
        removed = np.zeros_like(influence)
        removed[:count] = averaged * (1 - sampling.unsampled)
        influence -= removed

    def with_residuals(power: float) -> Array:
        return influence + by_y * (outcome.residuals(power, sampling) - outcome.residual)

    plain = np.zeros(len(influence))
    if for_bootstrap:
        plain = sampling.resampled.covariance(with_residuals(0)).diagonal()
    size = 1 / (by_y**2 @ (1 / solution.equations.weights))
    found = with_residuals(0 if sampling.is_survey else 0.5)
    return Sums(found, plain, np.zeros(len(found)), size, removed), by_y


def _as_members(solution: SolvedSlopes) -> Array:
    """(K, n): each row's influence on the average slopes, as one of the rows averaged over."""
    units = np.array([dose.unit for dose in solution.equations.doses])
    own = (units[:, None] * solution.beta) @ solution.equations.modifier
    return (own - (own @ solution.share)[:, None]) * solution.share


def derivatives(solution: SolvedSlopes) -> tuple[Array, Array, RegressionInfluence]:
    """Of the values, (r, n): by each row's log weight, and by the outcome regression's y."""
    equations, first, fit, to_values = (
        solution.equations,
        solution.first,
        solution.outcome,
        solution.to_values,
    )
    regression, modifier, (count, m) = fit.regression, equations.modifier, solution.beta.shape
    p, q, z = len(equations.outcome.x), len(equations.mix), first.z
    fitted, plain = first.columns[: len(z)], Sampling(z.shape[1])
    # How the fitted doses move the values: see ``by_dose``.
    moves: list[tuple[Array, Array]] = []
    turns: list[tuple[Array, Array]] = []

    gradient = np.zeros((len(to_values), len(regression.x)))
    by_eta: Array | float = 0.0
    if equations.has_last_step:
        beta, mean = solution.beta.ravel(), mean_at_fitted_doses(fit, z)
        factor = regression.weights * np.exp(-beta @ z)
        inverse = to_values @ np.linalg.inv(gram(z, factor * regression.y))
        direction, residual = inverse @ z, factor * regression.y - regression.weights * mean
        by_eta = -direction * (regression.weights * mean)
        gradient = np.hstack([by_eta @ regression.x[: p + q].T, by_eta @ fitted.T])
        outcome = _through(fit, gradient, by_eta)
        influence = direction * residual + outcome.influence(0, plain)
        by_y = direction * factor + outcome.implied_weights
        turns.append((-inverse, residual))
        moves += [(direction * (factor * regression.y), beta), (by_eta, fit.coef[p + q :])]
    else:
        gradient[:, p + q :] = to_values
        outcome = RegressionInfluence(fit, gradient, None)
        influence, by_y = outcome.influence(0, plain), outcome.implied_weights

    if q:
        turn, residual = (
            outcome.direction[:, p : p + q] @ equations.mix,
            regression.weights * outcome.residual,
        )
        move, coef = (
            by_eta - outcome.implied_weights * outcome.slope,
            fit.coef[p : p + q] @ equations.mix,
        )
        turns.append((turn[:, : len(z)], residual))
        moves.append((move, coef[: len(z)]))
        if first.pilot is not None:
            by_pilot = (turn[:, -1:] * residual + move * coef[-1]) * first.pilot_slope
            gradient = np.hstack([by_pilot @ equations.outcome.x.T, by_pilot @ fitted.T])
            pilot = RegressionInfluence(first.pilot, gradient, None)
            influence += pilot.influence(0, plain)
            by_y = by_y + pilot.implied_weights / equations.per_exposure(np.ones(z.shape[1]))
            moves.append((by_pilot, first.pilot.coef[p:]))

    def by_dose(k: int) -> Array:
        """The dose's columns enter equations against residuals, and predictors with a coef."""
        own = slice(k * m, (k + 1) * m)
        total = sum((turn[:, own] @ modifier) * residual for turn, residual in turns)
        return np.asarray(total + sum(move * (coef[own] @ modifier) for move, coef in moves))

    for k, (dose, own) in (
        enumerate(zip(equations.doses, first.doses, strict=True)) if turns else ()
    ):
        by_mean = by_dose(k) * (own.residual_and_slope()[1] / dose.spread)
        influence += _through(own, by_mean @ own.regression.x.T, by_mean).influence(0, plain)
    if equations.transformation is not None:
        influence += equations.transformation.influence(equations.per_exposure(by_y))
    if len(to_values) > count:
        influence[:count] += _as_members(solution)
    if equations.clock is not None:
        influence += equations.clock.influence(influence, by_y, regression.y)
    return influence, by_y, outcome


def _through(fit: SolvedRegression, gradient: Array, by_eta: Array) -> RegressionInfluence:
    effects = fit.regression.effects
    return RegressionInfluence(fit, gradient, None if effects is None else effects.sums(by_eta))
