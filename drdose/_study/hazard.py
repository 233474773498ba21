"""From a design of pieces of person-time to one whose outcome is a rate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._censoring.at_risk import TimeAtRisk
from .._design import Design
from .._design.added import every_column
from .._design.person_time import PersonTime
from .._errors import DoseResponseError, EstimationError, InferenceWarning, Note
from .._moments import standardised
from .._outcome.families import OutcomeFamily, outcome_family
from .._record.records import FEW_EVENTS
from .._splines import COVARIATE_KNOTS, NaturalSpline
from .._types import Array
from .outcome_options import Completed, FollowUpOptions


def as_rates(
    design: Design, pieces: PersonTime, family: OutcomeFamily, options: FollowUpOptions
) -> Completed:
    """Each piece's events over its time at risk, by which it is also weighted."""
    _check_hazard(design, pieces, family, options)
    x = every_column(design).rows
    # If the dose moves with time, the baseline would take up any effect of it that x lacks.
    more = [] if design.outcome.moves.any() else [design.dose]
    if not options.straight:
        spells = design.dose[pieces.counted], pieces.weights[pieces.counted]
        more = NaturalSpline.of(*spells, COVARIATE_KNOTS).columns(design.dose)
    x = np.vstack([x, *(standardised(column, pieces.weights) for column in more)])
    found, y, weights = on_clock(pieces, x)
    design = replace(design, y=y, weights=weights)
    text = (
        f"There are only {pieces.totals.n_events} events. With so few, the estimates are erratic, "
        "and their intervals and tests unreliable."
    )
    notes = (Note.warning(InferenceWarning, text, "few events"),) * (
        pieces.totals.n_events < FEW_EVENTS
    )
    return Completed(design, outcome_family("poisson"), notes=notes, at_risk=found)


def on_clock(pieces: PersonTime, x: Array) -> tuple[TimeAtRisk, Array, Array]:
    """That of a Cox model with these columns; and by it, the pieces' rates and their weights."""
    rest = pieces.happened, pieces.weights, pieces.band, pieces.length
    found = TimeAtRisk.of(x, pieces.start, pieces.stop, *rest)
    if not found.time.min() > 0:
        raise EstimationError(
            "The covariates predict the events all but perfectly, so the baseline hazard cannot be "
            "estimated. Remove any that follow from the event, or simplify the formulas."
        )
    weights = found.fit.weights * found.time
    return found, pieces.happened / found.time, weights / weights.mean()


def _check_hazard(
    design: Design, pieces: PersonTime, family: OutcomeFamily, options: FollowUpOptions
) -> None:
    if pieces.totals.delayed and (
        options.horizons or not (options.free_measure or options.measure == "hazard")
    ):
        raise DoseResponseError(
            "Surv(start, stop, event) gives a hazard, and has no horizon or other measure. A risk "
            "needs each person followed from time 0, at the dose that they had then. Leave horizon "
            "and measure out; or keep one row for each person, and write Surv(stop - start, event)."
        )
    if options.horizons:
        raise DoseResponseError(
            "measure='hazard' takes all of follow-up. Leave out horizon; or for the risk by that "
            "time, leave out measure."
        )
    if design.offset is not None or design.exposure is not None or options.has_censoring:
        raise DoseResponseError(
            "A hazard takes no offset, exposure or censoring. Surv() has the time at risk already, "
            "and censoring needs no model if it depends only on the dose and covariates. Leave "
            "them out, and put any confounder that predicts censoring into the formulas."
        )
    if not options.free_family and (family.name, family.link.name) != ("Poisson", "log"):
        raise DoseResponseError(
            "A hazard is always log-linear, as in a Cox model. Leave family out."
        )
