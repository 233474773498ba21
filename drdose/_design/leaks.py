"""Find predictors that are the outcome under another name."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._data.columns import Variable
from .._data.text import MOST_CODES
from .._errors import FormulaWarning, Note
from .._types import Array
from .events import EVENT, LOST
from .follow_up import FollowUp
from .roles import NO_COVARIATE, NO_DROPOUT, Roles

_SAMPLE = 200  # rows, on which nearly every column is cleared
_LEAST_ROWS = 5  # for each value of a code, or the match could be chance


def on_leaks(
    columns: Mapping[str, Variable], roles: Roles, y: Array, follow_up: FollowUp | None
) -> list[Note]:
    """A recoding, a change of units or a rounding of the outcome, the time or the event."""
    every, notes = np.arange(len(y)), []
    targets = {"the outcome": (y, every)}
    if follow_up is not None:
        lost = 1.0 * (follow_up.status == LOST)
        targets = {"the outcome": (y, every[lost == 0]), "whose outcome is missing": (lost, every)}
        if follow_up.time is not None:
            targets = {
                "the time of follow-up": (y, every),
                "who had the event": (1.0 * (follow_up.status == EVENT), every),
                "who was censored": (lost, every),
            }
        if follow_up.start is not None:  # Whatever moves with the start moves with the stop.
            del targets["the time of follow-up"]
    for name in sorted(roles.predictors & columns.keys()):
        values = columns[name].values
        for what, (target, rows) in targets.items():
            some = rows[:: max(len(rows) // _SAMPLE, 1)]
            if _related(values[some], target[some], 0) and _related(
                values[rows], target[rows], _LEAST_ROWS
            ):
                why = NO_DROPOUT if name in roles.dropout else NO_COVARIATE
                text = (
                    f"The predictor {name!r} seems to be a copy of {what}: one follows from the "
                    f"other in every row. If so, the estimates are wrong. Remove it: {why}."
                )
                notes.append(Note.warning(FormulaWarning, text, f"column {name}"))
                break
    return notes


def _related(first: Array, second: Array, least: int) -> bool:
    first = first.astype(float)
    return _follows(first, second, least) or _follows(second, first, least)


def _follows(result: Array, source: Array, least: int) -> bool:
    """Whether ``result`` is a function of ``source`` that keeps its order, or recodes a few values.

    At least ``least`` rows must differ from the result's commonest value.
    """
    order = np.argsort(source)
    steps, changes = np.diff(source[order]) > 0, np.diff(result[order])
    if changes[~steps].any():
        return False
    recodes = steps.sum() < MOST_CODES and least * (steps.sum() + 1) <= len(source)
    if not (recodes or (changes >= 0).all() or (changes <= 0).all()):
        return False
    return bool(len(result) - np.unique(result, return_counts=True)[1].max() >= least)
