"""Whose the rows of a hazard are: which of them follow each other, and which overlap or repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.rows import Rows
from .._errors import DoseResponseError, FormulaWarning, Note
from .._types import Array
from .._wording import listed, n_rows
from .events import EVENT
from .follow_up import FollowUp
from .units import combined

# Rows look like repeated people if this share of them start where another stops; and that is no
# chance, because they are neighbours, or because nearly all stops can be told apart.
_FOLLOWING, _NEARLY_ALL = 0.25, 0.95
_SHORT_GAP = 0.05  # of a row's length
_LEAST_CASES = 10  # before nearly all of them say anything


@dataclass(frozen=True)
class Owners:
    """Each row's cluster or PSU, if it has one, and the option's ``name``."""

    codes: Array | None
    name: str
    is_survey: bool = False
    can_be_named: bool = True


def n_people(rows: Rows, follow_up: FollowUp, owners: Owners, notes: list[Note]) -> int | None:
    """None if it cannot be told."""
    start, stop, codes = follow_up.start, follow_up.time, owners.codes
    assert stop is not None
    if codes is not None and _are_people(rows, follow_up, codes, owners.name, notes):
        return int(codes.max()) + 1
    if codes is not None and not owners.is_survey:
        return None
    if start is None or not _look_repeated(rows, start, stop):
        return len(stop)
    if codes is None and owners.can_be_named:
        text = (
            "Many rows start just where another stops, so they seem to be repeated rows of the "
            "same people, who are taken as independent. Name the person's column with cluster=, "
            "or as the psu of a Survey."
        )
        notes.append(Note.warning(FormulaWarning, text, "repeated people"))
    return None


def continuing(start: Array, stop: Array, *shared: Array) -> Array:
    """Marks the rows that start where one stops which has the same ``shared`` values."""
    begins, ends = _keys(start, stop, *shared)
    return np.isin(begins, ends)


def _keys(start: Array, stop: Array, *shared: Array) -> list[Array]:
    return np.split(combined(np.append(start, stop), *(np.tile(own, 2) for own in shared)), 2)


def _are_people(
    rows: Rows, follow_up: FollowUp, codes: Array, name: str, notes: list[Note]
) -> bool:
    """Rows that overlap are different people of one cluster, unless most meet end to end, or the
    events come only at the very end of their clusters' time, as a death does.
    """
    assert follow_up.time is not None
    order = np.lexsort([follow_up.time, follow_up.entry, codes])
    start, stop, codes = follow_up.entry[order], follow_up.time[order], codes[order]
    same, events = np.diff(codes) == 0, follow_up.status[order] == EVENT
    overlaps = same & (start[1:] < stop[:-1])
    if not overlaps.any():
        notes += _on_copied_events(events, codes)
        return True
    copies = overlaps & (start[1:] == start[:-1]) & (stop[1:] == stop[:-1])
    for column in rows.columns.values():
        copies &= np.diff(column.values[order]) == 0
    ends = np.maximum.reduceat(stop, np.flatnonzero(np.append(True, ~same)))[codes]
    final = (stop == ends)[events & np.isin(codes, codes[1:][overlaps])]
    if np.sum(overlaps & ~copies) > np.sum(same & (start[1:] == stop[:-1])) and not _nearly_all(
        final
    ):
        text = (
            f"Rows with the same {name} overlap in time, so they are taken as different people in "
            "one cluster. If they are one person's, each must start where the last one stops."
        )
        notes += [Note(text, topic="overlapping rows")] * (follow_up.start is not None)
        return False
    bad, fault, remedy = copies, "repeats another row", "Drop the copies"
    if not copies.any():
        bad, fault = overlaps, "starts before another row stops"
        remedy = (
            "In Surv(start, stop, event), each row must stop where the next one starts, and only "
            "the row that ends in an event has it"
        )
    pair = listed(rows.index[order[bad.argmax() + np.arange(2)]])
    raise DoseResponseError(
        f"Within a person of {name}, a row {fault} ({n_rows(bad.sum())}, such as those with the "
        f"index {pair}). That time would count twice. {remedy}."
    )


def _nearly_all(found: Array) -> bool:
    return bool(len(found) >= _LEAST_CASES and found.mean() > _NEARLY_ALL)


def _on_copied_events(events: Array, codes: Array) -> list[Note]:
    counts, sizes = np.bincount(codes, events), np.bincount(codes)
    if not _nearly_all((counts == sizes)[(counts > 0) & (sizes > 1)]):
        return []
    text = (
        "Nearly everyone with an event has one in each of their rows, and each of those counts. If "
        "it is one event, keep it in the person's last row alone."
    )
    return [Note.warning(FormulaWarning, text, "copied events")]


def _look_repeated(rows: Rows, start: Array, stop: Array) -> bool:
    gaps, short = (
        (start[1:] - stop[:-1], start[:-1] - stop[1:]),
        _SHORT_GAP * np.median(stop - start),
    )
    if np.ptp([np.mean((gap >= 0) & (gap <= short)) for gap in gaps]) > _FOLLOWING:
        return True
    if np.mean(np.isin(start, stop)) < _FOLLOWING:
        return False
    for shared in ([], *([column.values] for column in rows.columns.values())):
        begins, ends = _keys(start, stop, *shared)
        distinct = len(np.unique(ends)) > _NEARLY_ALL * len(ends)
        if distinct and np.mean(np.isin(begins, ends)) > _FOLLOWING:
            return True
    return False
