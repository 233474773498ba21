"""What a sensitivity analysis needs from the rows, so that a saved file can answer it.

A confounder U that is linear in the dose's normal score z, and explains the share r of its
variance, has the mean √r z given the dose. So the bias is in proportion to the estimate's response
to adding z to the outcome's linear predictor.

Effects on that predictor have one unit, ``_outcome_scale``: a confounder with the effect γ for
each SD explains the share (γ / unit)² of the outcome's residual variance. The bound and the
benchmarks both use it, so a benchmark's bias does not depend on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from .._apo.predict import Predictor
from .._design import Design, DesignMatrix
from .._effects import UnitEffects
from .._errors import EstimationError
from .._linalg import chunks, gram, independent
from .._moments import rank_spans
from .._outcome.fitted import SolvedRegression
from .._outcome.links import Link
from .._outcome.methods.base import solved
from .._outcome.panel import SharedSums, SolvedPanel
from .._outcome.regression import Regression
from .._outcome.sample import Transformation
from .._treatment.base import Distribution
from .._treatment.pgps import TreatmentSpec
from .._treatment.two_part import TwoPartDistribution
from .._types import Array

_TAIL = 1e-14
_LINEAR = Link("identity")


@dataclass(frozen=True)
class Confounding:
    """The bias is ``scale`` × √(r2_outcome r2_dose / (1 − r2_dose)).

    That is of a curve's coefficients, of a policy's estimates, or of a slope.
    ``r2_dose`` and ``r2_outcome`` are the partial R² of the outcome formula's covariates.
    ``signed`` says that an outcome is known to be negative, which rules out an E-value.
    ``outdated`` marks a fit with a link by drdose 0.2.0, whose benchmarks can be far too weak, and
    whose ``scale`` is that of plain residuals even with the log link.
    """

    scale: Array
    variables: tuple[str, ...]
    r2_dose: Array
    r2_outcome: Array
    signed: bool
    outdated: bool


def confounder_factors(r2_dose: Array, r2_outcome: Array) -> tuple[Array, Array]:
    """What a confounder of this strength multiplies ``scale`` by, and an interval's half-width."""
    # Adjusting for the confounder could widen the interval. It could narrow it too, but only for
    # someone who had measured it.
    widening = np.maximum(np.sqrt((1 - r2_outcome) / (1 - r2_dose)), 1)
    return np.sqrt(r2_outcome * r2_dose / (1 - r2_dose)), widening


def confounder_shape(
    design: Design, fitted: Predictor, treatment: TreatmentSpec
) -> tuple[Array, Confounding]:
    """How far each row's mean moves if its predictor gains z residual scales; and the benchmarks.

    Their ``scale`` waits for the curve's response to that change in the outcomes. All is given the
    covariates and the unit effects of both formulas.
    """
    weights, response = design.weights, fitted.sample.treatment.response
    matrix, effects = _all_covariates(design), _all_effects(design)
    size = partial(_size, weights=weights)

    # A benchmark needs the dose on a scale where the covariates shift it.
    ranked = bool(design.masses.size) or not (fitted.treatment is None or treatment.location_scale)
    dose = _rank_scores(design.dose, weights) if ranked else response
    # Both regressions on the covariates use the same cross-products.
    cross = gram(matrix.rows, weights)
    on_covariates = Regression(matrix.rows, dose, weights, None, _LINEAR, None, cross, effects)
    shared = SharedSums.of(on_covariates, weights) if effects else None
    dose_fit = solved(on_covariates, None, shared)
    if fitted.treatment is None:
        scores, spread = dose_fit.residual_and_slope()[0], 1.0
    else:
        scores = _normal_scores(fitted.treatment.distribution, design, response, treatment.discrete)
        spread = size(scores)
        if matrix is not design.treatment or effects is not design.treatment_effects:
            scores = solved(replace(on_covariates, y=scores), None, shared).residual_and_slope()[0]
    outcome = _formula_alone(fitted)
    unit = _outcome_scale(design, fitted.sample.transformation, outcome)
    by_outcome = {}
    if not fitted.problem.estimator.column_names:
        by_outcome = _partial_r2(outcome, design.outcome, unit)
    found = _benchmarks(design, dose_fit, matrix, by_outcome)
    if ranked:  # Ties shrink the scores' variance, and any R² with it.
        found = replace(found, r2_dose=np.minimum(found.r2_dose / size(dose) ** 2, 0.99))
    return unit * _true_slope(outcome) * scores * (spread / size(scores)), found


def slope_confounding(
    design: Design,
    doses: Array,
    outcome: SolvedRegression,
    transformation: Transformation | None,
    by_y: Array,
) -> list[Confounding]:
    """For each of the ``doses``, as the slopes take them: of a confounder that is linear in it.

    ``outcome`` is the regression on the design's outcome columns and then the doses, and ``by_y``
    each slope's derivative by its outcomes.
    """
    unit, weights = _outcome_scale(design, transformation, outcome), outcome.regression.weights
    by_outcome, found = _partial_r2(outcome, design.outcome, unit), []
    for k, dose in enumerate(design.doses):
        own = replace(design, treatment=dose.matrix, treatment_effects=dose.effects)
        matrix = _all_covariates(own)
        x = np.vstack([matrix.rows, np.delete(doses, k, axis=0)]) if len(doses) > 1 else matrix.rows
        fit = solved(
            Regression(x, doses[k], weights, None, _LINEAR, effects=_all_effects(own)), None
        )
        scores = fit.residual_and_slope()[0]
        change = unit * _true_slope(outcome) * scores / _size(scores, weights)
        benchmarks = _benchmarks(design, fit, matrix, by_outcome)
        found.append(replace(benchmarks, scale=np.array([by_y[k] @ change])))
    return found


def _size(values: Array, weights: Array) -> float:
    return float(np.sqrt(weights @ values**2 / weights.sum()))


def _benchmarks(
    design: Design, dose_fit: SolvedRegression, matrix: DesignMatrix, by_outcome: dict[str, float]
) -> Confounding:
    """Of the variables that both regressions have. The ``scale`` is left empty."""
    spread = _size(dose_fit.residual_and_slope()[0], dose_fit.regression.weights)
    by_dose = _partial_r2(dose_fit, matrix, spread)
    both = tuple(sorted(by_dose.keys() & by_outcome.keys()))
    r2_dose, r2_outcome = (
        np.array([found[name] for name in both], dtype=float) for found in (by_dose, by_outcome)
    )
    signed = bool(design.known_y.min() < 0)
    return Confounding(np.empty(0), both, r2_dose, r2_outcome, signed, outdated=False)


def kept_by_policy(fitted: Predictor, change: Array) -> float:
    """The part of that change which the units take to their new doses, and so is no bias."""
    sample, link = fitted.sample, fitted.problem.link
    change = change if sample.exposure is None else change / sample.exposure
    if link.identity:
        return float(sample.share @ change)
    _, eta, mu = next(fitted.predictions(slice(None)))
    own = fitted.fit.parts[0].eta() - (0 if sample.exposure is None else np.log(sample.exposure))
    ratio = link.slope(eta[0], mu[0]) / link.slope(own, link.inverse(own))
    return float(sample.share @ (change * np.where(np.isfinite(ratio), ratio, 1)))


def _formula_alone(fitted: Predictor) -> SolvedRegression:
    """Without the columns that a method adds, which would take a covariate's share."""
    problem, reported, p = fitted.problem, fitted.fit.reported, len(fitted.sample.x)
    if problem.estimator.column_names or len(reported.coef) == p:
        return reported
    try:
        start = replace(reported, coef=reported.coef[:p])
        return solved(fitted.sample.regression(problem.link), start)
    except EstimationError:
        return reported


def _all_covariates(design: Design) -> DesignMatrix:
    """The treatment formula's columns, and those that the outcome formula's covariates add."""
    treatment, outcome = design.treatment, design.outcome
    new = np.flatnonzero(~outcome.moves & ~np.isin(outcome.names, treatment.names))
    extra = outcome.from_raw[:, new].T @ outcome.rows
    extra -= extra.mean(axis=1, keepdims=True)
    extra /= np.maximum(extra.std(axis=1, keepdims=True), 1e-150)
    along = extra @ treatment.rows.T / extra.shape[1]
    useful = independent(extra @ extra.T / extra.shape[1] - along @ along.T, 1e-8)
    if not useful.any():
        return treatment
    return replace(
        treatment,
        rows=np.vstack([treatment.rows, extra[useful]]),
        names=(*treatment.names, *(outcome.names[j] for j in new[useful])),
        to_raw=block_diag(treatment.to_raw, np.eye(useful.sum())),
        variables=(*treatment.variables, *(outcome.variables[j] for j in new[useful])),
    )


def _all_effects(design: Design) -> UnitEffects | None:
    treatment, outcome = design.treatment_effects, design.outcome_effects
    if treatment is None or (
        outcome
        and not outcome.random
        and (treatment.random or outcome.n_levels > treatment.n_levels)
    ):
        return outcome
    return treatment


def _rank_scores(dose: Array, weights: Array) -> Array:
    codes, edges = rank_spans(dose, weights)
    return _mean_scores(edges[:-1], edges[1:])[codes]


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
    return _mean_scores(lower, upper)


def _mean_scores(lower: Array, upper: Array) -> Array:
    """The mean of a standard normal between these probabilities."""
    low, high = (ndtri(np.clip(side, _TAIL, 1 - _TAIL)) for side in (lower, upper))
    wide = upper - lower > 1e-7
    mean = (np.exp(-0.5 * low**2) - np.exp(-0.5 * high**2)) / np.sqrt(2 * np.pi)
    return np.where(wide, mean / np.where(wide, upper - lower, 1), (low + high) / 2)


def _outcome_scale(
    design: Design, transformation: Transformation | None, fit: SolvedRegression
) -> float:
    """The SD of a term in the linear predictor that would explain all the residual variance.

    With the log link that is the variance of Pearson's residuals, (y − μ) / √μ. The means may span
    orders of magnitude, and a few of the largest would make up the variance of y − μ.
    """
    weights, (residual, slope) = fit.regression.weights, fit.residual_and_slope()
    known = weights
    if transformation is not None:
        # A transformed outcome varies more than the outcome itself, whose share is asked about.
        assert design.recorded is not None
        residual = residual + np.nan_to_num(design.recorded - design.y)
        known = weights * transformation.known_weights
    if fit.regression.link.name == "log":
        root = np.sqrt(np.maximum(slope, 1e-300))
        residual, slope = residual / root, root
    return float(np.sqrt(np.average(residual**2, 0, known) / np.average(slope**2, 0, weights)))


def _true_slope(fit: SolvedRegression) -> Array:
    """dμ/dη, moved from the fitted mean to the outcome to first order: y itself, for the log link.

    The estimate does not rest on the outcome formula's means, and so its bias must not either.
    """
    link, eta, (residual, slope) = fit.regression.link, fit.eta(), fit.residual_and_slope()
    if link.identity:
        return slope
    step = 1e-5 * (1.0 if link.everywhere else np.abs(eta))
    above, below = (link.slope(end, link.inverse(end)) for end in (eta + step, eta - step))
    by_mean = (above - below) / (step * (above + below))
    return slope + np.where(np.isfinite(by_mean), by_mean, 0.0) * residual


def _partial_r2(fit: SolvedRegression, matrix: DesignMatrix, unit: float) -> dict[str, float]:
    """For each variable, of all its columns together. ``unit`` is the residuals' scale.

    A variable's term is the part of the linear predictor that the other columns cannot reproduce.
    """
    regression, p, slope = fit.regression, len(matrix.names), fit.residual_and_slope()[1]
    weights, linear = regression.weights, _without_link(fit, slope)
    bread = linear.bread(np.ones_like(slope))[:, :p] @ matrix.to_raw.T
    coef, cov = matrix.to_raw @ fit.coef[:p], matrix.to_raw @ bread[:p]
    spread = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    columns: dict[str, list[int]] = {}
    for place, names in enumerate(matrix.variables):
        for name in names:
            columns.setdefault(name, []).append(place)
    squares, terms = np.empty(len(columns)), np.empty((len(columns), len(bread)))
    for k, j in enumerate(columns.values()):
        z, correlation = (coef / spread)[j], cov[np.ix_(j, j)] / np.outer(spread[j], spread[j])
        solution = np.linalg.lstsq(correlation, z, rcond=1e-12)[0]
        squares[k], terms[k] = z @ solution, bread[:, j] @ (solution / spread[j])
    if not regression.link.identity:
        squares = _through_link(fit, linear, terms, slope) ** 2 / np.maximum(squares, 1e-300)
    rest = weights.sum() * unit**2
    return dict(zip(columns, (squares / np.maximum(squares + rest, 1e-300)).tolist(), strict=True))


def _without_link(fit: SolvedRegression, slope: Array) -> SolvedRegression:
    """The same columns and effects under the sampling weights alone, as in the dose's model."""
    weights = fit.regression.weights
    if fit.regression.link.identity:
        return fit
    fit = replace(fit, regression=replace(fit.regression, link=_LINEAR))
    if isinstance(fit, SolvedPanel):  # so that a random intercept shrinks about as much
        return replace(fit, ratio=fit.ratio * float(np.average(slope, weights=weights)))
    return fit


def _through_link(
    fit: SolvedRegression, linear: SolvedRegression, terms: Array, slope: Array
) -> Array:
    """For each term c, Σ w (c − c̄)(μ − μ without c), over the mean of dμ/dη.

    For a normal term that is Σ w c², by Stein's lemma. A skewed one, such as a rare category's,
    moves the mean by more or less than its variance says, and so would a confounder like it.
    c̄ is weighted by dμ/dη without c, since c may be correlated with an exposure or an offset.
    """
    weights, link, eta = fit.regression.weights, fit.regression.link, fit.eta()
    sums = np.zeros((2, 2, len(terms)))
    for rows in chunks(len(eta)):
        term = terms @ linear.design(rows)
        without = link.inverse(eta[rows] - term)
        moved, base = link.inverse(eta[rows]) - without, link.slope(eta[rows] - term, without)
        inside = np.isfinite(without)  # the link's domain
        both = np.where(inside, moved, term * slope[rows]), np.where(inside, base, slope[rows])
        sums += [[part @ weights[rows], (part * term) @ weights[rows]] for part in both]
    (moved, product), (base, centre) = sums
    return (product - moved * centre / base) / np.average(slope, weights=weights)
