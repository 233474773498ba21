"""Whose the rows of a hazard are: which of them follow each other, and which overlap or repeat."""

from __future__ import annotations

import numpy as np

from .._data.rows import Rows
from .._errors import DoseResponseError, FormulaWarning, Note
from .._types import Array
from .._wording import listed, n_rows
from .follow_up import FollowUp
from .units import combined

# Rows look like repeated people if this share of them start where another stops; and that is no
# chance, because they are neighbours, or because nearly all stops can be told apart.
_FOLLOWING, _NEARLY_ALL = 0.25, 0.95


def n_people(
    rows: Rows, follow_up: FollowUp, codes: Array | None, name: str, notes: list[Note]
) -> int | None:
    """None if it cannot be told. ``codes`` are the rows' clusters, and ``name`` their option."""
    start, stop = follow_up.start, follow_up.time
    assert stop is not None
    if start is None:
        return len(stop)
    if codes is not None and _are_people(rows, start, stop, codes, name, notes):
        return int(codes.max()) + 1
    if not _look_repeated(rows, start, stop):
        return len(stop)
    if codes is None:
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
    rows: Rows, start: Array, stop: Array, codes: Array, name: str, notes: list[Note]
) -> bool:
    """Rows that overlap are a fault if most meet end to end, and otherwise are different people."""
    order = np.lexsort([stop, start, codes])
    start, stop, same = start[order], stop[order], np.diff(codes[order]) == 0
    overlaps = same & (start[1:] < stop[:-1])
    if not overlaps.any():
        return True
    copies = overlaps & (start[1:] == start[:-1]) & (stop[1:] == stop[:-1])
    meet = np.sum(same & (start[1:] == stop[:-1]))
    for column in rows.columns.values():
        copies &= np.diff(column.values[order]) == 0
    if np.sum(overlaps & ~copies) > meet:
        text = (
            f"Rows with the same {name} overlap in time, so they are taken as different people in "
            "one cluster. If they are one person's, each must start where the last one stops."
        )
        notes.append(Note(text, topic="overlapping rows"))
        return False
    bad = copies if copies.any() else overlaps
    pair = listed(rows.index[order[bad.argmax() + np.arange(2)]])
    fault = "repeats another row" if copies.any() else "starts before another row stops"
    remedy = (
        "Drop the copies" if copies.any() else "Correct the times, so that rows meet end to end"
    )
    raise DoseResponseError(
        f"Within a person of {name}, a row {fault} ({n_rows(bad.sum())}, such as those with the "
        f"index {pair}). That time would count twice. {remedy}."
    )


def _look_repeated(rows: Rows, start: Array, stop: Array) -> bool:
    if np.mean(np.isin(start, stop)) < _FOLLOWING:
        return False
    if abs(np.mean(start[1:] == stop[:-1]) - np.mean(start[:-1] == stop[1:])) > _FOLLOWING:
        return True
    for shared in ([], *([column.values] for column in rows.columns.values())):
        begins, ends = _keys(start, stop, *shared)
        distinct = len(np.unique(ends)) > _NEARLY_ALL * len(ends)
        if distinct and np.mean(np.isin(begins, ends)) > _FOLLOWING:
            return True
    return False
