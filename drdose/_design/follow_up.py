"""How each row's follow-up ended: the time and the event, as users record them."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Variable, are_times
from .._data.rows import Rows
from .._errors import DoseResponseError, Note
from .._formula.factors import Factor
from .._formula.names import Expression
from .._formula.surv import SurvCall
from .._options import is_label
from .._types import Array
from .._wording import n_rows
from .events import EVENT, EventReader

# Times that differ by this share of their mean are tied, as in R's survival package.
_ROUNDING = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class FollowUp:
    """Each row's ``status``, and its ``time``; or without times, whether its outcome is known.

    ``event`` and ``time_name`` are for labels. ``competes`` says that there are other causes, and
    ``in_days`` that the time is known to count days.
    """

    status: Array
    time: Array | None = None
    event: str = ""
    time_name: str = ""
    competes: bool = False
    in_days: bool = False

    def take(self, rows: Array) -> FollowUp:
        time = None if self.time is None else self.time[rows]
        return replace(self, status=self.status[rows], time=time)

    def tied_with(self, horizon: float) -> Array:
        """The times, of which those that miss the horizon by rounding error alone become it."""
        assert self.time is not None
        near = np.abs(self.time - horizon) <= _ROUNDING * max(self.time.mean(), horizon)
        return np.where(near, horizon, self.time)


class SurvReader:
    """For any of the ``table``'s rows."""

    def __init__(
        self, call: SurvCall, expressions: Mapping[str, Expression], cause: Any, table: Rows
    ) -> None:
        self._time, self._events = expressions[call.time], None
        if call.event is not None:
            self._events = EventReader(call, expressions[call.event], cause, table)
        elif cause is not None and not (is_label(cause) and cause == 1):
            raise DoseResponseError(
                f"cause={cause!r} needs an event to choose from. Write Surv({call.time}, event)."
            )

    def read(self, rows: Rows, asked: Rows, dose: str, notes: list[Note]) -> FollowUp:
        """``rows`` are the complete ones of those that were ``asked`` for."""
        time, name, in_days = self._times(rows.columns, dose)
        status, event, competes = np.full(len(time), EVENT), "the event", False
        if self._events is not None:
            status, event, competes = self._events.read(rows, asked, notes)
        return FollowUp(status, time, event, name, competes, in_days)

    def _times(self, columns: Mapping[str, Variable], dose: str) -> tuple[Array, str, bool]:
        code, duration = self._time.code, False
        # A duration that was divided, as by 365.25, is still a duration, but not of days.
        nodes = ast.walk(ast.parse(code, mode="eval"))
        scaled = any(isinstance(node, ast.Div | ast.FloorDiv | ast.Mult) for node in nodes)

        def as_numbers(result: Any) -> Any:
            nonlocal duration
            values = pd.Index(np.asarray(result).ravel())
            if not are_times(values):
                return result
            if not values.inferred_type.startswith("timedelta"):
                raise DoseResponseError(
                    f"The time {code} holds dates, and must be a length of follow-up. Subtract the "
                    "date of entry, as in Surv(end - start, event)."
                )
            duration = True
            return np.asarray(pd.to_timedelta(values) / pd.Timedelta(days=1))

        factor = Factor(self._time, columns, dose, convert=as_numbers)
        if factor.levels is not None or factor.width != 1:
            raise DoseResponseError(
                f"The time {code} must be one column of numbers or durations. The time comes "
                "first, as in Surv(time, event); convert dates in text with pandas.to_datetime."
            )
        time = _tied(factor.values[:, 0])
        if (time < 0).any():
            raise DoseResponseError(
                f"The time {code} is negative in {n_rows(np.sum(time < 0))}, down to "
                f"{time.min():g}. Follow-up starts at 0: correct those rows, or set them to NaN."
            )
        in_days = not scaled and (duration or "day" in code.lower())
        return time, "days" if duration and in_days else code, in_days


def _tied(time: Array) -> Array:
    """Times that rounding error alone sets apart, from each other or from 0, become equal."""
    error = _ROUNDING * np.abs(time).mean()
    values, codes = np.unique(np.where(np.abs(time) <= error, 0.0, time), return_inverse=True)
    first = np.append(True, np.diff(values) > error)
    return values[first][first.cumsum() - 1][codes]
