"""The fitted treatment model: its parameters, its likelihood, and whether it fits the doses."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design import Design
from .._errors import CalibrationWarning, Note
from .._linalg import chunks, solve
from .._moments import effective_size
from .._sampling import Sampling
from .._treatment.base import Distribution, FittedDoses, TreatmentInfluence, TreatmentModel
from .._treatment.panel_masses import panel_fit
from .._treatment.pgps import ObservedDoses
from .._treatment.truncated import Truncated
from .._treatment.two_part import TwoPartDistribution
from .._types import Array
from .._wording import written

_BINS, _STEPS = 20, 5
# A misfit must be large enough to matter, and beyond the 0.1% point of Kolmogorov's test.
_LEAST_DISTANCE = 0.05
_CHANCE = 1.95


@dataclass(frozen=True)
class TreatmentRecord:
    """The fitted treatment model.

    Attributes
    ----------
    names, value, std_err
        Its parameters: first the ``n_mean`` coefficients of the treatment formula, then those of
        spread and shape, then the ``n_mass`` of the point masses' logistic model. A user's own
        model has only the last.
    llf : float
        The log-likelihood on the dose's own scale.
    pit : (20,)
        The share of rows in each twentieth of the probability integral transform.
    pit_distance, pit_limit : float
        Its Kolmogorov distance from uniform, and the distance above which the fit warns.
    lone_terms
        Columns that fit a single row exactly, so that the coefficients give away its dose.
    missing
        The share of each parameter's variance that lies between imputations.
    """

    names: tuple[str, ...]
    n_mean: int
    n_mass: int
    value: Array
    std_err: Array
    llf: float
    pit: Array
    pit_distance: float
    pit_limit: float
    lone_terms: tuple[str, ...]
    missing: Array | None = None


def treatment_record(
    design: Design,
    observed: ObservedDoses,
    model: TreatmentModel,
    fit: FittedDoses,
    parameters: TreatmentInfluence,
    better: Callable[[], str],
) -> tuple[TreatmentRecord, list[Note]]:
    """``better`` gives the advice to take another family, if there is one that fits."""
    notes, distribution, response = [], fit.distribution, observed.response
    weights, log_density = design.weights, observed.log_jacobian
    if isinstance(distribution, TwoPartDistribution):
        # The transform is of the other doses, under the family that describes them.
        part = (design.dose[:, None] == design.masses) @ np.arange(1, len(design.masses) + 1)
        by_part = np.log(distribution.parts[part, np.arange(len(part))])
        distribution, weights = distribution.rest, weights * (part == 0)
        if isinstance(distribution, Truncated):
            text = f"A point mass ends the range of {design.dose_name}, so the {observed.family}"
            notes.append(Note(f"{text} family of the other doses is truncated there."))
        log_density = by_part + np.where(part == 0, log_density + distribution.logpdf(response), 0)
    else:
        log_density = log_density + distribution.logpdf(response)
    llf = float(design.weights @ log_density)
    below, distance, limit = calibration(observed, weights, distribution, design.sampling)
    if distance > limit:
        notes.append(
            Note.warning(
                CalibrationWarning,
                f"The {observed.family} treatment model does not fit the distribution of "
                f"{design.dose_name}: its probability integral transform is up to {distance:.3f} "
                f"from uniform (limit {limit:.3f}), so the estimates depend on the outcome model. "
                f"{_remedy(design, observed, better())}. See plot_diagnostics().",
                "calibration",
            )
        )
    names, value, std_err = _parameters(design, model, fit, parameters)
    n_mass = len(design.masses) * len(design.treatment.names)
    n_mean = len(design.treatment.names) if len(names) > n_mass else 0
    lone = _lone_terms(design) if n_mean else ()
    if design.treatment_effects is not None and not design.treatment_effects.random:
        intercepts = [0, *range(len(names) - n_mass, len(names), n_mean)]  # which are absorbed
        names = tuple(name for j, name in enumerate(names) if j not in intercepts)
        value, std_err = np.delete(value, intercepts), np.delete(std_err, intercepts)
        n_mean, n_mass = n_mean - 1, n_mass - len(design.masses)
    pit = np.diff(below[::_STEPS])
    return TreatmentRecord(
        names, n_mean, n_mass, value, std_err, llf, pit, distance, limit, lone
    ), notes


def calibration(
    observed: ObservedDoses, weights: Array, distribution: Distribution, sampling: Sampling
) -> tuple[Array, float, float]:
    """The transform's distribution function, its distance from uniform, and the limit on that."""
    levels = np.linspace(0, 1, _BINS * _STEPS + 1)
    below = _share_below(observed, weights, distribution, levels)
    inflation = _design_effect(weights, sampling.resampled, observed.response, distribution)
    limit = max(_LEAST_DISTANCE, _CHANCE / math.sqrt(effective_size(weights) / inflation))
    return below, float(np.abs(below - levels).max()), limit


def _remedy(design: Design, observed: ObservedDoses, better: str) -> str:
    """``better`` is the advice to take a family that fits, if there is one."""
    dose, name = design.dose[design.off_mass], design.dose_name
    values, counts = np.unique(dose, return_counts=True)
    beside = np.pad(counts, 1)
    heaps = (counts >= _LEAST_DISTANCE * len(dose)) & (counts > beside[:-2] + beside[2:])
    if heaps.any() and (masses := observed.to_add_masses(values[heaps])):
        return f"{better}; or try {masses}" if better else f"Try {masses}"
    if better:
        return better
    # A kernel follows any smooth shape, which leaves a steep edge, a varying spread, or humps.
    remedies = ["add to the treatment formula whatever parts the doses into narrow groups"]
    if design.scale is None and not observed.family.startswith(("custom", "poisson")):
        remedies.insert(0, "pass treatment_scale if their spread varies")
    skewed = values[0] >= 0 and dose.mean() > 1.2 * np.median(dose)
    if skewed and design.dose_expression is None and not (observed.discrete or observed.bounded):
        kernel = " with treatment_family='kernel'" * (observed.family != "kernel")
        remedies.insert(0, f"model np.cbrt({written(name)}){kernel}")
    return f"No other family does better: {'; or '.join(remedies)}"


def _lone_terms(design: Design) -> tuple[str, ...]:
    """For each row whose leverage is 1, the column that does most to set it apart."""
    matrix = design.treatment
    rows = matrix.rows[:, design.off_mass]
    inverse = np.eye(len(rows)) / len(design.y)
    if design.masses.size:
        inverse = solve(rows @ rows.T, np.eye(len(rows)))
    leverage = np.concatenate(
        [
            np.einsum("pi,pi->i", inverse @ rows[:, part], rows[:, part])
            for part in chunks(rows.shape[1])
        ]
    )
    # Each column's part in a row's indicator; only the intercept has no spread.
    alone = np.abs(matrix.to_raw @ inverse @ rows[:, leverage > 1 - 1e-8])
    spread = matrix.raw().std(axis=1)[:, None] if alone.size else 0.0
    return tuple(dict.fromkeys(matrix.names[j] for j in (alone * spread).argmax(axis=0)))


def _design_effect(
    weights: Array, sampling: Sampling, response: Array, distribution: Distribution
) -> float:
    """How much clustering inflates the noise in the transform's centre or its spread."""
    if not sampling.factors:
        return 1.0
    pit = distribution.cdf(response)
    terms = np.array([pit, np.abs(pit - 0.5)])
    terms = weights * (terms - np.average(terms, axis=1, weights=weights)[:, None])
    return float(max(1.0, *(sampling.covariance(terms).diagonal() / (terms**2).sum(axis=1))))


def _share_below(
    observed: ObservedDoses, weights: Array, distribution: Distribution, levels: Array
) -> Array:
    """The distribution function of the transform. A rounded dose spreads over its interval."""
    share = weights / weights.sum()
    if observed.rounding is None:
        pit = distribution.cdf(observed.response)
        return np.cumsum([0.0, *np.histogram(np.clip(pit, 0, 1), levels, weights=share)[0]])
    center, half = observed.rounding.center, observed.rounding.half
    lower, upper = (
        distribution.cdf(np.clip(end, *distribution.limits))
        for end in (center - half, center + half)
    )
    width = np.maximum(upper - lower, 1e-12)
    inner = [share @ np.clip((level - lower) / width, 0, 1) for level in levels[1:-1]]
    return np.array([0.0, *inner, 1.0])


def _parameters(
    design: Design, model: TreatmentModel, fit: FittedDoses, parameters: TreatmentInfluence
) -> tuple[tuple[str, ...], Array, Array]:
    """Coefficients of the named columns, then the constants as users know them."""
    cov = design.sampling.covariance(parameters.influence(slice(None)))
    errors = (panel.errors if (panel := panel_fit(fit)) else fit).distribution
    constants, nudged = model.constants(errors), errors.nudged(1e-6)
    names, values, variances, first = [], [], [], 0
    for j, coef in enumerate(fit.coef):
        mass = j - (len(fit.coef) - len(design.masses))
        basis = design.treatment if mass >= 0 else (design.treatment, design.scale, None)[j]
        if basis is None:
            name = list(constants)[j - 1]
            moved, step = nudged[j]
            jacobian = np.array([[(model.constants(moved)[name] - constants[name]) / step]])
            names.append(name)
            values.append(constants[name])
        else:
            jacobian = basis.to_raw
            prefix = f"logit_at({design.masses[mass]:.12g}):" if mass >= 0 else "log_spread:" * j
            names += [prefix + name for name in basis.names]
            values += list(jacobian @ coef)
        place = slice(first, first + len(coef))
        first += len(coef)
        variances += list(np.diag(jacobian @ cov[place, place] @ jacobian.T))
    return tuple(names), np.array(values), np.sqrt(np.abs(variances))
