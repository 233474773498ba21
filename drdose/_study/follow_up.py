"""From a design whose outcomes are censored or missing to one with an outcome in every row."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._censoring.at_risk import TimeAtRisk
from .._censoring.missing import MissingTransformation
from .._censoring.times import (
    FittedTimeline,
    TimeTransformation,
    largest_weight,
    timeline,
)
from .._design import Design
from .._design.added import every_column
from .._design.events import COMPETING, EVENT, LOST
from .._design.follow_up import FollowUp
from .._design.person_time import PersonTime
from .._errors import DoseResponseError, EstimationError, FormulaWarning, InferenceWarning, Note
from .._moments import standardised
from .._options import Default, numbers, one_of
from .._outcome.families import OutcomeFamily, outcome_family
from .._outcome.links import Link
from .._outcome.regression import Regression, total_offset
from .._record.records import FEW_EVENTS, FollowUpRecord
from .._splines import COVARIATE_KNOTS, NaturalSpline
from .._types import Array

_MEASURES = ("risk", "survival", "rmst", "time_lost", "hazard")
_MOST_HORIZONS = 50


@dataclass(frozen=True)
class FollowUpOptions:
    """``horizons`` rise. They count days if they were ``durations``.

    ``free_family`` and ``free_measure`` say that the user named none. ``straight`` says that the
    question takes the dose's effect as a line.
    """

    horizons: tuple[float, ...]
    durations: bool
    measure: str
    has_cause: bool
    free_family: bool
    formula: str | None
    free_measure: bool
    has_censoring: bool
    straight: bool = False

    @classmethod
    def checked(
        cls, horizon: object, measure: object, cause: object, family: object, censoring: Any
    ) -> FollowUpOptions:
        horizons = ((), False) if horizon is None else _horizons(horizon)
        name, free = str(one_of("measure", measure, _MEASURES)), isinstance(measure, Default)
        formula, asked = (
            None if isinstance(censoring, bool) else censoring,
            censoring is not None and censoring is not False,
        )
        return cls(*horizons, name, cause is not None, family is None, formula, free, asked)


def _horizons(horizon: Any) -> tuple[tuple[float, ...], bool]:
    several = isinstance(horizon, Iterable) and getattr(horizon, "ndim", 1) != 0
    given = list(islice(horizon, _MOST_HORIZONS + 1)) if several else [horizon]
    durations = bool(given) and all(
        isinstance(h, datetime.timedelta | np.timedelta64) for h in given
    )
    if durations:
        try:
            horizon = [pd.Timedelta(h) / pd.Timedelta(days=1) for h in given]
        except (ValueError, OverflowError):
            raise DoseResponseError(
                f"horizon={given[0]!r} is no fixed number of days. Pass pd.Timedelta(days=...)."
            ) from None
    found = numbers("horizon", horizon) if len(given) <= _MOST_HORIZONS else np.zeros(1)
    if found.min() <= 0:
        raise DoseResponseError(
            f"horizon must be a time above 0, or a list of up to {_MOST_HORIZONS} of them."
        )
    # np.arange(0.1, 0.5, 0.1) holds 0.30000000000000004, which was meant as 0.3.
    typed = np.array([float(f"{h:.9g}") for h in found])
    found = np.where(np.abs(typed - found) < 1e-13 * found, typed, found)
    return tuple(np.unique(found).tolist()), durations


@dataclass(frozen=True)
class Completed:
    """A design with its transformed outcome, and the family that suits it."""

    design: Design
    family: OutcomeFamily
    transformation: TimeTransformation | MissingTransformation | None = None
    record: FollowUpRecord | None = None
    notes: tuple[Note, ...] = ()
    at_risk: TimeAtRisk | None = None

    @property
    def has_models(self) -> bool:
        """Whether the outcome depends on the design's columns."""
        return self.transformation is not None or self.at_risk is not None


def completed(
    design: Design, family: OutcomeFamily, options: FollowUpOptions, horizon: float | None = None
) -> Completed:
    """At this horizon, or at the last. The design may have been completed before."""
    if design.person_time is not None:
        return _as_rates(design, design.person_time, family, options)
    follow_up = design.follow_up
    if follow_up is None or follow_up.time is None:
        if options.horizons or options.has_cause or options.measure != "risk":
            raise DoseResponseError(
                "horizon, cause and measure are for a time to an event, and the outcome is "
                f"{design.outcome_name}. Write it as Surv(time, event), or leave them out."
            )
        if follow_up is None:
            family.check(design.y, design.outcome_name, design.exposure is not None)
            return Completed(design, family)
    if design.outcome_effects is not None:
        raise DoseResponseError(
            "An outcome that is censored or missing cannot have unit effects in its formula. Keep "
            "them in the treatment formula alone, or write C(unit) if the units are few."
        )
    if follow_up.time is None:
        return _with_missing(design, follow_up, family, options)
    return _with_times(design, follow_up, family, options, horizon)


def _as_rates(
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
    rest = pieces.happened, pieces.weights, pieces.band, pieces.length
    found = TimeAtRisk.of(x, pieces.start, pieces.stop, *rest)
    if not found.time.min() > 0:
        raise EstimationError(
            "The covariates predict the events all but perfectly, so the baseline hazard cannot be "
            "estimated. Remove any that follow from the event, or simplify the formulas."
        )
    weights = found.fit.weights * found.time
    design = replace(design, y=pieces.happened / found.time, weights=weights / weights.mean())
    text = (
        f"There are only {pieces.totals.n_events} events. With so few, the estimates are erratic, "
        "and their intervals and tests unreliable."
    )
    notes = (Note.warning(InferenceWarning, text, "few events"),) * (
        pieces.totals.n_events < FEW_EVENTS
    )
    return Completed(design, outcome_family("poisson"), notes=notes, at_risk=found)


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


def _with_missing(
    design: Design, follow_up: FollowUp, family: OutcomeFamily, options: FollowUpOptions
) -> Completed:
    known, y = follow_up.status == EVENT, design.y if design.recorded is None else design.recorded
    family.check(y[known], design.outcome_name, design.exposure is not None)
    design, found = replace(design, recorded=np.where(known, y, np.nan)), None
    if not known.all():
        x = every_column(design).rows
        offset, weights = total_offset(design.offset, design.exposure), design.weights
        of_chance = x if design.censoring is None else design.censoring.rows
        chance = Regression(of_chance, 1.0 * known, weights, None, Link("logit"))
        mean = Regression(x, np.where(known, y, 0), weights, offset, family.link)
        found = MissingTransformation.of(chance, mean, largest_weight(design.n_independent))
        design = replace(design, y=found.y)
    least = float(found.chances.min()) if found else 1.0
    record = FollowUpRecord(None, "", "", "", options.formula, 0, None, int(np.sum(~known)), least)
    return Completed(design, family, found, record)


def _with_times(
    design: Design,
    follow_up: FollowUp,
    family: OutcomeFamily,
    options: FollowUpOptions,
    horizon: float | None,
) -> Completed:
    status, measure = follow_up.status, _measure(design, follow_up, options)
    horizon = horizon or max(options.horizons, default=None)
    time = follow_up.tied_with(horizon or 0.0)
    horizon = _checked_horizon(follow_up, time, horizon, options.durations)
    lost, within = (status == LOST) & (time < horizon), time <= horizon
    kinds = [lost, within & (status == EVENT), within & (status == COMPETING)]
    in_time, left = measure in ("rmst", "time_lost"), measure in ("survival", "rmst")
    level, sign = ((horizon if in_time else 1.0) if left else 0.0), -1.0 if left else 1.0
    y, found = level + sign * kinds[1] * (horizon - time if in_time else 1.0), None
    if options.free_family:
        family = (
            outcome_family("binomial").up_to(horizon) if in_time else outcome_family("binomial")
        )
    if y[~lost].min() == y[~lost].max():
        raise DoseResponseError(
            f"Every unit that was followed has had the event by horizon={horizon:g}, so there is "
            "no response to estimate. Choose another horizon."
        )
    family.check(y[~lost], design.outcome_name, False)
    design = replace(design, y=y, recorded=np.where(lost, np.nan, y))
    if lost.any():
        rows = np.argsort(time, kind="stable")
        x = every_column(design).rows.take(rows, axis=1)
        columns = x if design.censoring is None else design.censoring.rows.take(rows, axis=1), x
        present, weights = [kind[rows] for kind in kinds if kind.any()], design.weights[rows]
        line = timeline(
            time[rows], present, horizon, in_time, columns, weights, design.n_independent
        )
        found = TimeTransformation(FittedTimeline.of(line, weights), rows, level, sign)
        design = replace(design, y=found.y)
    n_lost, n_events, n_competing = (int(kind.sum()) for kind in kinds)
    names = measure, follow_up.event, follow_up.time_name, options.formula
    counts = n_events, n_competing if follow_up.competes else None, n_lost
    least = float(found.chances.min()) if found else 1.0
    remarks = _on_few_events(time[status == EVENT], horizon)
    if options.durations and not follow_up.in_days:
        remarks += (Note.warning(FormulaWarning, _read_as_days(follow_up), "horizon"),)
    record = FollowUpRecord(horizon, *names, *counts, least)
    return Completed(design, family, found, record, remarks)


def _read_as_days(follow_up: FollowUp) -> str:
    return (
        f"The horizon is a duration, and was counted in days, but the unit of "
        f"{follow_up.time_name} is not known. Pass horizon= as a number in that unit."
    )


def _on_few_events(times: Array, horizon: float) -> tuple[Note, ...]:
    """``times`` are those of the events."""
    if (count := int(np.sum(times <= horizon))) >= FEW_EVENTS:
        return ()
    remedy = "The data hold too few events for a longer horizon to help."
    if len(times) >= FEW_EVENTS:
        tenth = np.sort(times)[FEW_EVENTS - 1]
        step = 10.0 ** (math.floor(math.log10(tenth)) - 1)
        remedy = f"There are {FEW_EVENTS} by horizon={math.ceil(tenth / step) * step:g}."
    text = (
        f"Only {count} had the event by horizon={horizon:g}. With so few, the estimates are "
        f"erratic, and their intervals and tests unreliable. {remedy}"
    )
    return (Note.warning(InferenceWarning, text, "few events"),)


def _measure(design: Design, follow_up: FollowUp, options: FollowUpOptions) -> str:
    if design.offset is not None or design.exposure is not None:
        raise DoseResponseError(
            "offset and exposure cannot go with Surv(time, event), which has the time of follow-up "
            "already. Leave them out."
        )
    if follow_up.competes and options.measure == "survival":
        raise DoseResponseError(
            "With competing risks there is no survival from one cause alone. Use measure='risk' "
            "for its cumulative incidence; or for survival from all causes, make any of them the "
            "event."
        )
    return "time_lost" if follow_up.competes and options.measure == "rmst" else options.measure


def _checked_horizon(
    follow_up: FollowUp, time: Array, horizon: float | None, duration: bool
) -> float:
    span = f"Follow-up ({follow_up.time_name}) has a median of {np.median(time):.4g}"
    span += f", and the longest is {time.max():.6g}"
    if horizon is None:
        raise DoseResponseError(
            "Surv(time, event) needs horizon=, the time by which the risk is wanted; or "
            f"measure='hazard', for hazard ratios over all of follow-up. {span}."
        )
    if horizon > time.max():
        raise DoseResponseError(
            f"horizon={horizon:g} is past the end of follow-up. {span}. Choose an earlier horizon, "
            "in the same unit."
            + f" {_read_as_days(follow_up)}"
            * (duration and not follow_up.in_days)
        )
    events = time[follow_up.status == EVENT]
    if not (events <= horizon).any():
        later = (
            f"The first is at {events.min():g}: choose a later one."
            if events.size
            else "There is none later either."
        )
        raise DoseResponseError(
            f"There are no events ({follow_up.event}) by horizon={horizon:g}. {later}"
        )
    return horizon
