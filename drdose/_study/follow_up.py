"""From a design whose outcomes are censored or missing to one with an outcome in every row."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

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
from .._errors import DoseResponseError, FormulaWarning, InferenceWarning, Note
from .._outcome.families import OutcomeFamily, outcome_family
from .._outcome.links import Link
from .._outcome.regression import Regression, total_offset
from .._record.records import FEW_EVENTS, FollowUpRecord
from .._types import Array
from .hazard import as_rates
from .outcome_options import Completed, FollowUpOptions


def completed(
    design: Design, family: OutcomeFamily, options: FollowUpOptions, horizon: float | None = None
) -> Completed:
    """At this horizon, or at the last. The design may have been completed before."""
    if design.person_time is not None:
        return as_rates(design, design.person_time, family, options)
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
