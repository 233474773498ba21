"""Runs the checks of the two fitted models that a curve's strata call for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._apo.predict import Predictor
from .._design import Design
from .._errors import Note
from .._strata import Strata
from .._types import Array
from .balance import Balance, balance
from .calibration import TreatmentRecord
from .confounding import Confounding
from .overlap import (
    MOST_UNREACHED,
    Allowance,
    Overlap,
    least_variance,
    overlap,
    stratum_weights,
    weight_notes,
)
from .separation import range_notes, separated_strata, separating_term_notes, strata_out_of_range
from .specification import Imbalance, SpecificationCheck


@dataclass(frozen=True)
class ModelChecks:
    """All but the first two and the last two are a curve's.

    ``separated`` has an entry for each of all strata.

    ``least_variance`` is a floor under the APOs', and ``change`` is that in the outcomes which a
    confounder would make.
    """

    treatment: TreatmentRecord | None
    notes: list[Note]
    separated: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    overlap: Overlap | None = None
    balance: Balance | None = None
    allowance: Allowance | None = None
    least_variance: Array | float = 0.0
    change: Array | None = None
    confounding: Confounding | None = None
    imbalance: Imbalance | None = None
    specification: SpecificationCheck | None = None


def check_strata(
    checks: ModelChecks,
    design: Design,
    strata: Strata,
    central: Array,
    fitted: Predictor,
    apo: Array,
    limits: tuple[float, float],
    has_spread: bool,
    reach: Array | None,
    smoothed: bool,
) -> ModelChecks:
    """Adds to ``checks``. ``limits`` are the outcome's, and ``has_spread`` the dose's family's.

    ``reach`` is each stratum's largest weight, if the method has weights, and ``smoothed`` whether
    the curve will be.
    """
    sample, link, estimator = fitted.sample, fitted.problem.link, fitted.problem.estimator
    notes, outcome = range_notes(apo, limits, design.outcome_name, link), fitted.fit
    separated = np.zeros(len(apo), dtype=bool)
    y = design.y if design.recorded is None else design.recorded
    on_limit, (low, high) = np.isinf(link(y)) | np.isin(y, limits), link.ends
    if on_limit.any() and estimator.corrects_strata and design.known_y.min() >= low:
        separated, more = separated_strata(design, strata, outcome.parts, y, on_limit, smoothed)
        notes += more
    if (design.y.min() < low or design.y.max() > high) and estimator.corrects_strata:
        separated, more = strata_out_of_range(design, strata, outcome.parts, separated, smoothed)
        notes += more
    if on_limit.any() and estimator.column_names is None:
        notes += separating_term_notes(design, outcome.reported)
    checks = replace(checks, notes=notes + checks.notes, separated=separated)
    if reach is None:
        return checks

    columns = sample.columns(fitted.kappa)
    rest = reach, strata.support, design.source if design.person_time else None
    measured, allowance = stratum_weights(fitted, columns[0], 0, *rest), None
    first, central, notes = measured[:], central[strata.slide == 0], []
    judged = np.ones(len(first), dtype=bool)
    if estimator.doubly_robust:
        # The slid strata are much like the first, so they are measured only if those are poor.
        if any(s.faults() or s.unreached > MOST_UNREACHED / 2 for s in measured):
            for slide in range(1, len(columns)):
                measured += stratum_weights(fitted, columns[slide], slide, *rest)
        spread = _residual_spread(fitted, apo, limits)
        allowance = Allowance.of(measured, spread)
        checks = replace(checks, least_variance=least_variance(measured, spread))
        notes += allowance.notes(strata, design.dose_name)
        # Weights are always uneven in the tails, which matters only where they fall far short.
        judged = central | allowance.unsupported[: len(first)]
    by_stratum, more = overlap(first, judged, design.dose_name, strata.labels(), fitted.problem)
    notes = more + notes
    notes += weight_notes(outcome.reported.regression.weights, design.weights)
    by_covariate, on_balance = balance(
        design, sample.cuts[0], columns[0].values, central, has_spread
    )
    notes = [*checks.notes, *notes, *on_balance]
    return replace(
        checks, notes=notes, overlap=by_stratum, balance=by_covariate, allowance=allowance
    )


def _residual_spread(fitted: Predictor, apo: Array, limits: tuple[float, float]) -> Array:
    """The residuals' SD, but for each APO no more than its distance from the outcome's limits."""
    residual, sample = fitted.fit.reported.residual_and_slope()[0], fitted.sample
    per_unit = residual if sample.exposure is None else residual / sample.exposure
    nearest = np.abs(np.minimum(apo - limits[0], limits[1] - apo))
    return np.minimum(np.sqrt(sample.share @ per_unit**2), nearest)
