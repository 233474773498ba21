"""Runs the checks of the two fitted models that the method has a use for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._apo.estimate import ApoFit
from .._apo.problem import EstimationProblem
from .._design import Design
from .._errors import Note
from .._strata import Strata
from .._treatment.base import TreatmentInfluence
from .._treatment.pgps import ObservedDoses
from .._types import Array
from .balance import Balance, balance
from .calibration import TreatmentRecord, treatment_record
from .overlap import Overlap, overlap, weight_notes
from .separation import negative_strata, range_notes, separated_strata, separating_term_notes


@dataclass(frozen=True)
class ModelChecks:
    """``separated`` has an entry for each of all strata."""

    separated: Array
    notes: list[Note]
    treatment: TreatmentRecord | None = None
    overlap: Overlap | None = None
    balance: Balance | None = None


def check_models(
    design: Design,
    strata: Strata,
    problem: EstimationProblem,
    fitted: ApoFit,
    limits: tuple[float, float],
    observed: ObservedDoses | None,
    influence: TreatmentInfluence | None,
) -> ModelChecks:
    """``limits`` are those of the outcome's mean."""
    sample, estimator, outcome = problem.sample, problem.estimator, fitted.outcome
    notes = range_notes(fitted.apo, limits, design.outcome_name, problem.link)
    separated = np.zeros(len(fitted.apo), dtype=bool)
    on_limit = np.isinf(problem.link(design.y)) | np.isin(design.y, limits)
    if problem.link.name == "log" and design.y.min() < 0 and estimator.corrects_strata:
        separated, more = negative_strata(design, strata, outcome.parts)
        notes += more
    elif on_limit.any() and estimator.corrects_strata:
        separated, more = separated_strata(design, strata, outcome.parts, on_limit)
        notes += more
    if on_limit.any() and estimator.column_names is None:
        notes += separating_term_notes(design, outcome.reported)
    model, fit = problem.treatment, fitted.treatment
    if model is None or fit is None or observed is None or influence is None:
        return ModelChecks(separated, notes)

    treatment, on_calibration = treatment_record(design, observed, model, fit, influence)
    by_stratum, on_overlap = overlap(
        sample, problem.nodes, fit.distribution, fitted.kappa, design.dose_name, strata.labels()
    )
    on_weights = weight_notes(outcome.reported.regression.weights, design.weights)
    by_covariate, on_balance = balance(design, sample.cuts[0], fitted.kappa)
    notes += [*on_calibration, *on_overlap, *on_weights, *on_balance]
    return ModelChecks(separated, notes, treatment, by_stratum, by_covariate)
