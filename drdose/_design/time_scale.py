"""The time scale of a hazard: where rows are split, the groups of ``by``, and the models' terms."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Variable, are_times
from .._data.rows import Rows
from .._errors import DoseResponseError, FormulaWarning, Note
from .._formula.factors import Factor
from .._formula.names import Expression
from .._options import numbers
from .._types import Array
from .._wording import n_rows
from .events import EVENT
from .follow_up import FollowUp, as_days
from .matrix import Piece, Product
from .people import Owners, continuing, n_people
from .person_time import BAND, PersonTime, cuts_of, split
from .units import combined

Window = tuple[float, float]
ALWAYS: Window = -np.inf, np.inf
_MOST_EDGES = 19


def names_bands(by: object) -> bool:
    return isinstance(by, Real | list | tuple | range | np.ndarray | pd.Index)


class TimeScale:
    """The first rows that it splits settle the cuts, for groups and imputations too.

    Attributes
    ----------
    windows, name
        By its label, each band that ``by`` asks for; and what the groups' column is called.
    """

    def __init__(self, by: object) -> None:
        self._by = by
        self._cuts: Array | None = None
        self.windows: dict[str, Window] = {}
        self.name = "time"

    def split(
        self,
        rows: Rows,
        follow_up: FollowUp,
        dose: Array,
        owners: Owners,
        sample: Array | None,
        window: Window,
        notes: list[Note],
    ) -> tuple[Array, PersonTime]:
        """Each piece's row, and the pieces.

        ``sample`` is one imputation's rows, if these may hold several.
        """
        assert follow_up.time is not None
        weights = rows.extras.get("weights", np.ones(len(dose)))
        if self._cuts is None:
            self._cuts = np.union1d(cuts_of(follow_up, weights), self._asked(follow_up))
        spells, codes = np.arange(len(dose)), owners.codes
        if follow_up.start is not None and codes is not None:
            # Of a person's rows that meet end to end at one dose, only the first counts.
            same = combined(codes, dose)
            order = np.lexsort([follow_up.start, same])
            spells[order] = np.cumsum(~continuing(follow_up.start, follow_up.time, same)[order])
        row, pieces = split(follow_up, dose, weights, rows.source, self._cuts, window, spells)
        notes += _on_empty_rows(follow_up)
        used = np.ones(len(dose), dtype=bool) if sample is None else np.isin(rows.source, sample)
        used &= (follow_up.time > window[0]) & (follow_up.entry < window[1])
        if follow_up.start is not None:
            used &= follow_up.start < follow_up.time
        owners = replace(owners, codes=None if codes is None else combined(codes[used]))
        count = n_people(rows.take(used), follow_up.take(used), owners, notes)
        return row, replace(pieces, totals=replace(pieces.totals, n_people=count))

    def _asked(self, follow_up: FollowUp) -> Array:
        if not names_bands(self._by):
            return np.empty(0)
        assert follow_up.time is not None
        edges = np.unique(numbers("by", _as_numbers(self._by, follow_up.dated)))
        low, high = follow_up.entry.min(), follow_up.time.max()
        if len(edges) > _MOST_EDGES or not low < edges[0] <= edges[-1] < high:
            raise DoseResponseError(
                f"by= takes a column's name, or up to {_MOST_EDGES} times at which to cut the time "
                f"scale. Those must lie within follow-up, from {follow_up.shown(low)} to "
                f"{follow_up.shown(high)}."
            )
        shown = list(map(follow_up.shown, edges))
        labels = [f"up to {shown[0]}", *map(" to ".join, pairwise(shown)), f"after {shown[-1]}"]
        self.windows = dict(zip(labels, pairwise([-np.inf, *edges, np.inf]), strict=True))
        if follow_up.time_name.isidentifier() and not follow_up.dated:
            self.name = follow_up.time_name
        return edges


def _as_numbers(given: Any, dated: bool) -> Any:
    try:
        values = pd.Index(given := [given] if isinstance(given, Real) else list(given))
        if dated and values.inferred_type not in ("integer", "floating"):
            return as_days(pd.to_datetime(values, utc=True))
        if not dated and not (are_times(values) and "timedelta" not in values.inferred_type):
            return as_days(values) if are_times(values) else given
    except (ValueError, TypeError):
        pass
    kind = "dates, as in by=['2010-01-01']" if dated else "numbers in its unit, as in by=[5, 10]"
    raise DoseResponseError(f"To cut this time scale into bands, pass {kind}.")


def _on_empty_rows(follow_up: FollowUp) -> list[Note]:
    if follow_up.start is None or not (empty := follow_up.start == follow_up.time).any():
        return []
    text = f"The stop equals the start in {n_rows(empty.sum())}, which have no time at risk."
    if lost := int(np.sum(empty & (follow_up.status == EVENT))):
        text += (
            f" They were dropped, with {lost:,} of the events. To keep those, add a little to the "
            "stop, such as half a day."
        )
        return [Note.warning(FormulaWarning, text, "no time at risk")]
    return [Note(f"{text} They were dropped.", topic="no time at risk")]


def with_bands(products: list[Product], band: Array, dose: str, values: Variable) -> list[Product]:
    """A formula's columns, with a level for each band. ``values`` are the dose's."""
    found = [Product("Intercept", ())] * all(product.pieces for product in products) + products
    for j in range(1, band.max() + 1):
        name, columns = f"{BAND} {j + 1}", {dose: values, BAND: Variable(1.0 * (band == j))}
        factor = Factor(Expression(name, {"x": BAND}, {}, None), columns, dose)
        found.append(Product(name, (Piece(factor, 0),)))
    return found
