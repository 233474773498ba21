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
from .._wording import listed, n_rows
from .events import EVENT, EventReader

# Times that differ by this share of their mean are tied, as in R's survival package.
_ROUNDING = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class FollowUp:
    """Each row's ``status``, and its ``time``; or without times, whether its outcome is known.

    ``event`` and ``time_name`` are for labels. ``competes`` says that there are other causes, and
    ``in_days`` that the time is known to count days. With delayed entry a row has a ``start``, and
    its times may be ``dated``: they then count days from 1970.
    """

    status: Array
    time: Array | None = None
    event: str = ""
    time_name: str = ""
    competes: bool = False
    in_days: bool = False
    start: Array | None = None
    dated: bool = False

    def take(self, rows: Array) -> FollowUp:
        time, start = (None if own is None else own[rows] for own in (self.time, self.start))
        return replace(self, status=self.status[rows], time=time, start=start)

    @property
    def entry(self) -> Array:
        return np.zeros(len(self.status)) if self.start is None else self.start

    def shown(self, time: float) -> str:
        return str(np.datetime64(int(np.floor(time)), "D")) if self.dated else f"{time:.6g}"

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
        self._start = None if call.start is None else expressions[call.start]
        if call.event is not None:
            self._events = EventReader(call, expressions[call.event], cause, table)
        elif cause is not None and not (is_label(cause) and cause == 1):
            raise DoseResponseError(
                f"cause={cause!r} needs an event to choose from. Write Surv({call.time}, event)."
            )

    def read(self, rows: Rows, asked: Rows, dose: str, notes: list[Note]) -> FollowUp:
        """``rows`` are the complete ones of those that were ``asked`` for."""
        code, start = self._time.code, None
        time, kind = self._times(self._time, rows.columns, dose)
        if self._start is not None:
            start, time = self._entered(self._start, time, kind, rows, dose)
        elif ((time := _tied(time)) < 0).any():
            raise DoseResponseError(
                f"The time {code} is negative in {n_rows(np.sum(time < 0))}, down to "
                f"{time.min():g}. Follow-up starts at 0: correct those rows, or set them to NaN."
            )
        status, event, competes = np.full(len(time), EVENT), "the event", False
        if self._events is not None:
            status, event, competes = self._events.read(rows, asked, notes)
        # A duration that was divided, as by 365.25, is still a duration, but not of days.
        nodes = ast.walk(ast.parse(code, mode="eval"))
        scaled = any(isinstance(node, ast.Div | ast.FloorDiv | ast.Mult) for node in nodes)
        in_days = not scaled and (kind != "numbers" or "day" in code.lower())
        name = "days" if kind != "numbers" and in_days else code
        return FollowUp(status, time, event, name, competes, in_days, start, kind == "dates")

    def _entered(
        self, entry: Expression, stop: Array, kind: str, rows: Rows, dose: str
    ) -> list[Array]:
        """The starts and the stops."""
        start, own = self._times(entry, rows.columns, dose)
        if own != kind and (start.any() or "dates" in (own, kind)):
            raise DoseResponseError(
                f"The start {entry.code} holds {own}, and the stop {self._time.code} holds {kind}. "
                "Put both on one time scale."
            )
        both = np.append(start, stop)
        start, stop = np.split(_tied(both, both.min()), 2)
        if (early := stop < start).any():
            raise DoseResponseError(
                f"The stop {self._time.code} is before the start {entry.code} in "
                f"{n_rows(early.sum())} (index {listed(rows.index[early], 3)}). Both are times on "
                "one scale, and the stop is not a length of follow-up. Correct those rows, or set "
                "them to NaN."
            )
        return [start, stop]

    def _times(
        self, time: Expression, columns: Mapping[str, Variable], dose: str
    ) -> tuple[Array, str]:
        """And whether they are numbers, durations or dates."""
        kind = "numbers"

        def as_numbers(result: Any) -> Any:
            nonlocal kind
            values = pd.Index(np.asarray(result).ravel())
            if not are_times(values):
                return result
            kind = "durations" if values.inferred_type.startswith("timedelta") else "dates"
            if kind == "dates" and self._start is None:
                raise DoseResponseError(
                    f"The time {time.code} holds dates, and must be a length of follow-up. "
                    "Subtract the date of entry, as in Surv(end - start, event)."
                )
            return as_days(values)

        factor = Factor(time, columns, dose, convert=as_numbers)
        if factor.levels is not None or factor.width != 1:
            raise DoseResponseError(
                f"The time {time.code} must be one column of numbers or durations. The time comes "
                "first, as in Surv(time, event); convert dates in text with pandas.to_datetime."
            )
        return factor.values[:, 0], kind


def as_days(values: pd.Index) -> Array:
    """Durations; or dates, from the start of 1970."""
    if not values.inferred_type.startswith("timedelta"):
        values = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
        values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    return np.asarray(pd.to_timedelta(values) / pd.Timedelta(days=1))


def _tied(time: Array, origin: float = 0.0) -> Array:
    """Times that rounding error alone sets apart, from each other or the origin, become equal."""
    error = _ROUNDING * (apart := np.abs(time - origin)).mean()
    values, codes = np.unique(np.where(apart <= error, origin, time), return_inverse=True)
    first = np.append(True, np.diff(values) > error)
    return values[first][first.cumsum() - 1][codes]
