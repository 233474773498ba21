"""What the rows of each category hold, and whether that is enough for an estimate."""

from __future__ import annotations

import numpy as np

from ..._design import Design
from ..._design.events import EVENT
from ..._diagnostics.data import median_dose
from ..._errors import DoseResponseError, InferenceWarning, Note
from ..._record.records import FEW_EVENTS, CategoryCounts
from ..._strata.categories import Categories
from ..._strata.edges import LEAST_IN_GROUP
from ..._study.models import Models
from ..._types import Array
from .question import counted_doses


def counts_of(models: Models, categories: Categories) -> CategoryCounts:
    design, count = models.design, len(categories.names)
    doses, events, time = _rows(models)
    codes = categories.codes(doses)
    n = np.bincount(codes, minlength=count)
    _check_rows(design, categories, n)
    events, time = (
        np.empty(0) if values is None else np.bincount(codes, values, count)
        for values in (events, time)
    )
    if events.size and not events.all():
        raise refused(design, categories, int(events.argmin()), "has no events", "its ratios")
    doses, weights = counted_doses(design)
    parts = (categories.codes(doses) == k for k in range(count))
    medians = np.array([median_dose(doses[k], weights[k], design.masses) for k in parts])
    return CategoryCounts(n, events.round().astype(int), time, medians)


def _rows(models: Models) -> tuple[Array, Array | None, Array | None]:
    """The doses, events and person-time of the caller's rows, where the outcome has those."""
    design, spec = models.design, models.spec
    if design.person_time is not None:
        rows = design.person_time.rows
        return rows.dose, rows.events, rows.time
    if (follow_up := design.follow_up) and spec.follow_up and (horizon := spec.follow_up.horizon):
        events = (follow_up.status == EVENT) & (follow_up.tied_with(horizon) <= horizon)
        return design.dose, events, None
    y = design.y if design.recorded is None else np.nan_to_num(design.recorded)
    counted = spec.binary or (design.exposure is not None and (y == np.abs(y).round()).all())
    return design.dose, y if counted else None, design.exposure


def _check_rows(design: Design, categories: Categories, n: Array) -> None:
    if len(n) < 2:
        raise DoseResponseError(
            f"Nearly all rows have the same {design.dose_name}, so it has no quantile groups."
        )
    if n.min() < LEAST_IN_GROUP:
        fault = f"has only {n.min()} of the {LEAST_IN_GROUP} rows that it needs"
        raise refused(design, categories, int(n.argmin()), fault if n.min() else "is empty")


def refused(
    design: Design, categories: Categories, k: int, fault: str, lost: str = "its mean"
) -> DoseResponseError:
    """With the edges that would merge the k-th category with a neighbour."""
    edges = np.unique(np.delete(categories.edges, min(k, len(categories.edges) - 1)))
    remedy = "Move the edge, so that both sides have enough."
    if categories.quantiles:
        remedy = "Ask for fewer groups, or pass edges that merge it with a neighbour."
    elif edges.size:
        ends = " Edges lie between categories, so the doses' ends need none."
        remedy = f"To merge it with a neighbour, pass the edges {[float(e) for e in edges]}."
        remedy += ends * (fault == "is empty" and k in (0, len(categories.edges)))
    return DoseResponseError(
        f"The category {_called(design, categories, k)} {fault}, so {lost} cannot be estimated. "
        f"{remedy}"
    )


def _called(design: Design, categories: Categories, k: int) -> str:
    name, span = categories.names[k], categories.ranges()[k]
    span = f"{design.dose_name} {'' if span[0] in '<>' else 'of '}{span}"
    return span if span.endswith(name) else f"{name!r} ({span})"


def event_notes(design: Design, categories: Categories, counts: CategoryCounts) -> list[Note]:
    if not counts.events.size or counts.events.min() >= FEW_EVENTS:
        return []
    k = int(counts.events.argmin())
    text = (
        f"The category {_called(design, categories, k)} has only {counts.events[k]} of the events. "
        "With so few, its estimate is erratic and its interval unreliable. Merge it with a "
        "neighbour, or use the curve, which borrows from the doses around."
    )
    return [Note.warning(InferenceWarning, text, "few events")]
