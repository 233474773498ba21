"""What a sensitivity analysis needs from the rows, so that a saved file can answer it.

A confounder U that explains the share r of the dose's residual variance has the mean √r z given
the dose, where z is the dose's normal score. So the bias is in proportion to the estimate's
response to adding z to the outcome's linear predictor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._apo.estimate import ApoFit
from .._apo.problem import EstimationProblem
from .._design import Design, DesignMatrix
from .._outcome.fitted import RegressionFit
from .._outcome.links import Link
from .._outcome.methods.base import solved
from .._outcome.regression import Regression
from .._treatment.base import Distribution
from .._treatment.two_part import TwoPartDistribution
from .._types import Array

_TAIL = 1e-14


@dataclass(frozen=True)
class Confounding:
    """The bias of the curve's coefficients is ``scale`` × √(r2_outcome r2_dose / (1 − r2_dose)).

    ``r2_dose`` and ``r2_outcome`` are the partial R² of the variables that both formulas hold.
    """

    scale: Array
    variables: tuple[str, ...]
    r2_dose: Array
    r2_outcome: Array


@dataclass(frozen=True)
class ConfounderShape:
    """``change`` is each row's σ z, spread over the rows as the link spreads any covariate."""

    change: Array
    variables: tuple[str, ...]
    r2_dose: Array
    r2_outcome: Array

    def record(self, scale: Array) -> Confounding:
        return Confounding(scale, self.variables, self.r2_dose, self.r2_outcome)


def confounder_shape(
    design: Design, problem: EstimationProblem, fitted: ApoFit, discrete: bool
) -> ConfounderShape:
    weights, response, outcome = design.weights, problem.sample.treatment.response, fitted.outcome
    effects = design.treatment_effects
    if effects is None and design.panel is not None and "treatment" in design.panel.terms:
        effects = design.outcome_effects  # the method fits no treatment model
    dose = design.dose if design.masses.size else response
    linear = Regression(
        design.treatment.rows, dose, weights, None, Link("identity"), effects=effects
    )
    dose_fit = solved(linear, None)

    def size(values: Array) -> float:
        return float(np.sqrt(weights @ values**2 / weights.sum()))

    if fitted.treatment is None:
        scores = (scores := dose_fit.residual_and_slope()[0]) / size(scores)
    else:
        scores = _normal_scores(fitted.treatment.distribution, design, response, discrete)
    residual, slope = outcome.reported.residual_and_slope()
    by_dose = _partial_r2(dose_fit, design.treatment)
    by_outcome = (
        {} if problem.estimator.column_names else _partial_r2(outcome.reported, design.outcome)
    )
    both = tuple(sorted(by_dose.keys() & by_outcome.keys()))
    shares = (
        np.array([found[name] for name in both], dtype=float) for found in (by_dose, by_outcome)
    )
    return ConfounderShape(
        size(residual) * scores * slope / size(slope), both, next(shares), next(shares)
    )


def _normal_scores(
    distribution: Distribution, design: Design, response: Array, discrete: bool
) -> Array:
    """For a count or a point mass, the mean score over the probabilities that the dose spans."""
    two_part = isinstance(distribution, TwoPartDistribution)
    rest = distribution.rest if isinstance(distribution, TwoPartDistribution) else distribution
    upper = rest.cdf(response)
    if not (discrete or two_part):
        return ndtri(np.clip(upper, _TAIL, 1 - _TAIL))
    lower = rest.cdf(response - 1) if discrete else upper
    if isinstance(distribution, TwoPartDistribution):
        dose, off_mass, parts = design.dose, design.off_mass, distribution.parts
        # A mass lies, on the family's scale, just past the highest other dose below it.
        others, scaled = dose[off_mass], response[off_mass]
        for mass in design.masses:
            place = np.searchsorted(others, mass)
            share = (
                rest.cdf(np.full(len(dose), scaled[place - 1]))
                if 0 < place < len(others)
                else float(place > 0)
            )
            lower, upper = (np.where(dose == mass, share, side) for side in (lower, upper))
        lower = parts[0] * lower + (parts[1:] * (design.masses[:, None] < dose)).sum(axis=0)
        upper = parts[0] * upper + (parts[1:] * (design.masses[:, None] <= dose)).sum(axis=0)
    low, high = (ndtri(np.clip(side, _TAIL, 1 - _TAIL)) for side in (lower, upper))
    wide = upper - lower > 1e-7
    mean = (np.exp(-0.5 * low**2) - np.exp(-0.5 * high**2)) / np.sqrt(2 * np.pi)
    return np.where(wide, mean / np.where(wide, upper - lower, 1), (low + high) / 2)


def _partial_r2(fit: RegressionFit, matrix: DesignMatrix) -> dict[str, float]:
    """For each variable, of all its columns together; with a link, in the working regression."""
    residual, slope = fit.residual_and_slope()
    rest = fit.regression.weights @ (residual**2 / np.maximum(np.abs(slope), 1e-300))
    p = len(matrix.names)
    columns: dict[str, list[int]] = {}
    coef, bread = matrix.to_raw @ fit.coef[:p], fit.bread(slope)[:p, :p] * np.sign(slope.sum())
    cov = matrix.to_raw @ bread @ matrix.to_raw.T
    spread = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    for j, names in enumerate(matrix.variables):
        for name in names:
            columns.setdefault(name, []).append(j)
    found = {}
    for name, own in columns.items():
        z, correlation = (
            (coef / spread)[own],
            cov[np.ix_(own, own)] / np.outer(spread[own], spread[own]),
        )
        explained = z @ np.linalg.lstsq(correlation, z, rcond=1e-12)[0]
        found[name] = float(explained / max(explained + rest, 1e-300))
    return found
