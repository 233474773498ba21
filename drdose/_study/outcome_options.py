"""What was asked of an outcome that may be censored or missing, and what is made of it."""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._censoring.at_risk import TimeAtRisk
from .._censoring.missing import MissingTransformation
from .._censoring.times import (
    TimeTransformation,
)
from .._design import Design
from .._errors import DoseResponseError, Note
from .._options import Default, numbers, one_of
from .._outcome.families import OutcomeFamily
from .._record.records import FollowUpRecord

_MEASURES = ("risk", "survival", "rmst", "time_lost", "hazard")
_MOST_HORIZONS = 50


@dataclass(frozen=True)
class FollowUpOptions:
    """``horizons`` rise. They count days if they were ``durations``.

    ``free_family`` and ``free_measure`` say that the user named none. ``straight`` says that the
    question takes the dose's effect as a line.
    """

    horizons: tuple[float, ...]
    durations: bool
    measure: str
    has_cause: bool
    free_family: bool
    formula: str | None
    free_measure: bool
    has_censoring: bool
    straight: bool = False

    @classmethod
    def checked(
        cls, horizon: object, measure: object, cause: object, family: object, censoring: Any
    ) -> FollowUpOptions:
        horizons = ((), False) if horizon is None else _horizons(horizon)
        name, free = str(one_of("measure", measure, _MEASURES)), isinstance(measure, Default)
        formula, asked = (
            None if isinstance(censoring, bool) else censoring,
            censoring is not None and censoring is not False,
        )
        return cls(*horizons, name, cause is not None, family is None, formula, free, asked)


def _horizons(horizon: Any) -> tuple[tuple[float, ...], bool]:
    several = isinstance(horizon, Iterable) and getattr(horizon, "ndim", 1) != 0
    given = list(islice(horizon, _MOST_HORIZONS + 1)) if several else [horizon]
    durations = bool(given) and all(
        isinstance(h, datetime.timedelta | np.timedelta64) for h in given
    )
    if durations:
        try:
            horizon = [pd.Timedelta(h) / pd.Timedelta(days=1) for h in given]
        except (ValueError, OverflowError):
            raise DoseResponseError(
                f"horizon={given[0]!r} is no fixed number of days. Pass pd.Timedelta(days=...)."
            ) from None
    found = numbers("horizon", horizon) if len(given) <= _MOST_HORIZONS else np.zeros(1)
    if found.min() <= 0:
        raise DoseResponseError(
            f"horizon must be a time above 0, or a list of up to {_MOST_HORIZONS} of them."
        )
    # np.arange(0.1, 0.5, 0.1) holds 0.30000000000000004, which was meant as 0.3.
    typed = np.array([float(f"{h:.9g}") for h in found])
    found = np.where(np.abs(typed - found) < 1e-13 * found, typed, found)
    return tuple(np.unique(found).tolist()), durations


@dataclass(frozen=True)
class Completed:
    """A design with its transformed outcome, and the family that suits it."""

    design: Design
    family: OutcomeFamily
    transformation: TimeTransformation | MissingTransformation | None = None
    record: FollowUpRecord | None = None
    notes: tuple[Note, ...] = ()
    at_risk: TimeAtRisk | None = None

    @property
    def has_models(self) -> bool:
        """Whether the outcome depends on the design's columns."""
        return self.transformation is not None or self.at_risk is not None
