"""What the rows of each category hold, and whether that is enough for an estimate."""

from __future__ import annotations

import numpy as np

from ..._design import Design
from ..._design.events import EVENT
from ..._diagnostics.data import median_dose
from ..._errors import DoseResponseError, InferenceWarning, Note
from ..._record.records import FEW_EVENTS, CategoryCounts
from ..._strata.categories import Categories, roundest
from ..._strata.edges import LEAST_IN_GROUP
from ..._study.models import Models
from ..._types import Array


def counted_doses(design: Design) -> tuple[Array, Array]:
    """With their weights. A hazard has one for each spell that a person spends at a dose."""
    if design.person_time is None:
        return design.dose, design.weights
    rows = design.person_time.rows
    return rows.dose[rows.first], rows.weights[rows.first]


def counts_of(models: Models, categories: Categories) -> CategoryCounts:
    n, events, time = checked_totals(models, categories)
    doses, weights = counted_doses(models.design)
    parts = categories.codes(doses) == np.arange(len(n))[:, None]
    medians = np.array([median_dose(doses[k], weights[k], models.design.masses) for k in parts])
    return CategoryCounts(n, events.round().astype(int), time, medians)


def checked_totals(models: Models, categories: Categories) -> tuple[Array, Array, Array]:
    """Each category's rows, events and person-time. An error if one has too little."""
    (doses, events, time), count = _rows(models), len(categories.names)
    codes = categories.codes(doses)
    n = np.bincount(codes, minlength=count)
    events, time = (
        np.empty(0) if values is None else np.bincount(codes, values, count)
        for values in (events, time)
    )
    _check(models.design, categories, doses, n, events)
    return n, events, time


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


def _check(design: Design, categories: Categories, doses: Array, n: Array, events: Array) -> None:
    if len(n) < 2:
        raise DoseResponseError(
            f"Nearly all rows have the same {design.dose_name}, so it has no quantile groups."
        )
    if not n[0] and np.sum(doses == categories.edges[0]) >= LEAST_IN_GROUP:
        raise DoseResponseError(
            f"The category {_called(design, categories, 0)} is empty, since a category includes "
            "its lower edge. To give the lowest dose a category of its own, pass closed='right'."
        )
    events_or_rows = events if events.size else n
    if (lacking := (n < LEAST_IN_GROUP) | (events_or_rows == 0)).any():
        k = int(lacking.argmax())
        fault = (
            f"has only {n[k]} of the {LEAST_IN_GROUP} rows that it needs" if n[k] else "is empty"
        )
        fault = "has no events" if n[k] >= LEAST_IN_GROUP else fault
        raise refused(design, categories, k, fault, _kept_edges(n, events_or_rows))


def _kept_edges(n: Array, events: Array) -> list[int]:
    """The places of edges that leave enough rows, and an event, on each side."""
    kept, first = [], 0
    for j in range(1, len(n)):
        if all(n[s].sum() >= LEAST_IN_GROUP and events[s].any() for s in np.s_[first:j, j:]):
            kept.append(j - 1)
            first = j
    return kept


def refused(
    design: Design, categories: Categories, k: int, fault: str, kept: list[int] | None = None
) -> DoseResponseError:
    """The remedy is to keep only these edges; by default, all but one of the k-th category's."""
    if kept is None:
        kept = [j for j in range(len(categories.edges)) if j != min(k, len(categories.edges) - 1)]
    edges, sides = categories.edges[kept].tolist(), categories.upward[kept]
    if sides.any() and not sides.all():  # A point mass lies between two of them.
        cuts = categories.codes(design.dose).searchsorted(kept, "right")
        edges = [roundest(design.dose[cut - 1], design.dose[cut], True) for cut in cuts]
    remedy = "No edge here leaves enough on both sides: choose one nearer to the median dose."
    if edges:
        closed = " with closed='right'" * (not sides.any())
        remedy = f"To merge it with a neighbour, pass the edges {edges}{closed}."
        remedy += " The lowest and highest category need no outer edge." * (
            fault == "is empty" and k in (0, len(categories.edges))
        )
    return DoseResponseError(
        f"The category {_called(design, categories, k)} {fault}, so it cannot be compared with the "
        f"others. {remedy}"
    )


def _called(design: Design, categories: Categories, k: int) -> str:
    name, span = categories.names[k], categories.ranges()[k]
    span = f"{design.dose_name} {'' if span[0] in '<>' else 'of '}{span}"
    return span if span.endswith(name) else f"{name!r} ({span})"


def event_notes(design: Design, categories: Categories, counts: CategoryCounts) -> list[Note]:
    if not counts.events.size or counts.events.min() >= FEW_EVENTS:
        return []
    k = int(counts.events.argmin())
    events = f"{counts.events[k]} event{'s' * int(counts.events[k] != 1)}"
    text = (
        f"The category {_called(design, categories, k)} has only {events}. "
        "With so few, its estimate is erratic and its interval unreliable. Merge it with a "
        "neighbour, or use the curve, which borrows from the doses around."
    )
    return [Note.warning(InferenceWarning, text, "few events")]
