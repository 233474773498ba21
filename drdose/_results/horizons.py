"""The fits at several horizons, side by side."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd

from .._errors import DoseResponseError, DoseResponseWarning
from .._record.records import AnyRecord

T = TypeVar("T")


class NoSuchHorizonError(DoseResponseError, KeyError):
    """A horizon was asked for that was not fitted."""

    def __str__(self) -> str:
        return str(self.args[0])


class HorizonMap(dict[float, T]):
    def __missing__(self, horizon: Any) -> T:
        for known, found in self.items() if isinstance(horizon, float) else ():
            if abs(known - horizon) < 1e-12 * known:
                return found
        listed = ", ".join(f"{known:g}" for known in self)
        raise NoSuchHorizonError(f"horizon={horizon!r} was not fitted. The horizons are {listed}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def by_horizon(record: AnyRecord) -> dict[float, Any]:
    """Each horizon's record. The last is the given one, which holds the others."""
    found = {r.spec.follow_up and r.spec.follow_up.horizon: r for r in (*record.earlier, record)}
    if None in found:
        raise DoseResponseError(
            "These results have no horizons. Those are for an outcome written as Surv(time, event)."
        )
    return found  # type: ignore[return-value]


def stacked(record: AnyRecord, table: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """Each horizon's table, under the column ``horizon``. They share doses, so only one warns."""
    *earlier, last = (records := by_horizon(record)).values()
    parts = [table(last)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DoseResponseWarning)
        parts[:0] = map(table, earlier)
    found = pd.concat(parts, keys=list(records), names=["horizon"])
    return found.reset_index(level=0).reset_index(drop=True)
