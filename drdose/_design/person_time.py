"""Follow-up as pieces of person-time, each within one band of the time scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._errors import DoseResponseError
from .._moments import quantiles
from .._types import Array
from .events import COMPETING, EVENT
from .follow_up import FollowUp

BAND = "time band"
_BANDS = 4
_MOST_PIECES = 2.5  # to a row, on average
_LEAST_EVENTS = 20  # in a band with a term of its own


@dataclass(frozen=True)
class FollowUpTotals:
    """Of the rows before they were split, without weights. ``event`` and ``time`` are names.

    Attributes
    ----------
    n_rows, n_empty
        The rows that were used, and those that stop when they start.
    n_people, n_competing
        None if people cannot be told apart, or if there are no other causes.
    delayed
        Whether rows have a start of their own.
    edges
        Between the bands that have terms in the models, in words.
    """

    event: str
    time: str
    n_rows: int
    n_empty: int
    n_people: int | None
    n_events: int
    n_competing: int | None
    person_time: float
    delayed: bool
    edges: tuple[str, ...]


@dataclass(frozen=True)
class FollowedRows:
    """The caller's rows that have time at risk. ``first`` marks one of each spell at a dose."""

    dose: Array
    weights: Array
    time: Array
    events: Array
    first: Array


@dataclass(frozen=True)
class PersonTime:
    """The pieces in which some event of the cohort happens. Any other says nothing of a ratio.

    Attributes
    ----------
    key
        Tells a piece from all others, and is the same in a group as in the whole population.
    start, stop, happened
        A piece is at risk in (start, stop], and may end in the event.
    band
        Its band among those that have terms in the models.
    length, weights
        Its time, stretched so that each band keeps all of its own; and its sampling weight.
    counted
        Marks one piece of each spell that a person spends at a dose.
    """

    key: Array
    start: Array
    stop: Array
    happened: Array
    band: Array
    length: Array
    weights: Array
    counted: Array
    totals: FollowUpTotals
    rows: FollowedRows

    def take(self, rows: Array) -> PersonTime:
        names = vars(self).keys() - {"totals", "rows"}
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


def cuts_of(follow_up: FollowUp, weights: Array) -> Array:
    """The quartiles of the events' times; or fewer cuts, if those would make too many pieces."""
    assert follow_up.time is not None
    events, origin = follow_up.status == EVENT, follow_up.entry.min()
    times = follow_up.time[events]
    for count in range(_BANDS, 1, -1) if len(np.unique(times)) > 1 else ():
        found = quantiles(times, weights[events], np.arange(1, count) / count)
        gaps = np.diff(found, prepend=origin)
        found = np.unique([_rounded(*pair) for pair in zip(found, gaps, strict=True) if pair[1]])
        crossed = np.searchsorted(found, follow_up.time) - np.searchsorted(
            found, follow_up.entry, "right"
        )
        if 1 + np.average(crossed, weights=weights) <= _MOST_PIECES:
            return found[found > origin]
    return np.empty(0)


def _rounded(time: float, gap: float) -> float:
    """To two digits of the gap before it, so that a saved file holds no row's time."""
    return round(float(time), 1 - math.floor(math.log10(gap)))


def split(
    follow_up: FollowUp,
    dose: Array,
    weights: Array,
    source: Array,
    cuts: Array,
    window: tuple[float, float],
    spells: Array,
) -> tuple[Array, PersonTime]:
    """Each piece's row, and the pieces, of the time within ``window``.

    ``source`` are the rows' places in the table, and ``spells`` numbers their spells at a dose.
    """
    assert follow_up.time is not None
    begins = np.full(len(source), -np.inf) if follow_up.start is None else follow_up.start
    first = np.searchsorted(cuts, np.maximum(begins, window[0]), "right")
    last = np.searchsorted(cuts, np.minimum(follow_up.time, window[1]))
    counts = np.maximum(last - first + 1, 0) * (begins < follow_up.time)
    row = np.repeat(np.arange(len(source)), counts)
    cut = (first - (np.cumsum(counts) - counts))[row] + np.arange(len(row))
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    start, stop = (
        np.maximum(begins[row], edges[cut]),
        np.minimum(follow_up.time[row], edges[cut + 1]),
    )
    ended = np.where(stop == follow_up.time[row], follow_up.status[row], -1)
    length, happened = stop - np.maximum(start, follow_up.entry[row]), ended == EVENT
    if not (happened.any() and length.any()):
        lacks = "time at risk" if happened.any() else f"events ({follow_up.event})"
        raise DoseResponseError(
            f"The rows used have no {lacks}, so there is no hazard to estimate."
        )

    starts = _merged(np.bincount(cut[happened], minlength=len(cuts) + 1))
    band = np.searchsorted(starts, cut, "right")
    totals = FollowUpTotals(
        follow_up.event,
        follow_up.time_name,
        int(np.count_nonzero(counts)),
        int(np.sum(begins == follow_up.time)),
        None,
        int(happened.sum()),
        int(np.sum(ended == COMPETING)) if follow_up.competes else None,
        float(length.sum()),
        follow_up.start is not None,
        tuple(map(follow_up.shown, cuts[starts - 1])),
    )
    used = counts > 0
    time, events = (np.bincount(row, values, len(used))[used] for values in (length, happened))
    followed = FollowedRows(dose[used], weights[used], time, events, _firsts(spells[used]))
    times = np.unique(stop[happened])
    kept = np.searchsorted(times, stop, "right") > np.searchsorted(times, start, "right")
    whole, seen = (np.bincount(band, length * weights[row] * part) for part in (1, kept))
    length *= (whole / np.maximum(seen, 1e-300))[band]
    key = source[row] * (len(cuts) + 1) + cut
    arrays = key, start, stop, happened, band, length, weights[row], kept
    pieces = PersonTime(*arrays, totals, followed).take(kept)
    return row[kept], replace(pieces, counted=_firsts(spells[row[kept]]))


def _firsts(codes: Array) -> Array:
    found = np.zeros(len(codes), dtype=bool)
    found[np.unique(codes, return_index=True)[1]] = True
    return found


def _merged(events: Array) -> Array:
    """The bands after the first that start a new term. One with few events joins a neighbour."""
    starts, before, total = [], 0, np.cumsum(events)
    for band in range(1, len(events)):
        if min(total[band - 1] - before, total[-1] - total[band - 1]) >= _LEAST_EVENTS:
            starts.append(band)
            before = total[band - 1]
    return np.array(starts, dtype=int)
