"""Read every column that a fit uses, and choose its rows by one joint drop over them all."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DoseResponseError, Note
from .._types import Array
from .._wording import VALUE_LABELS, listed, n_rows
from .columns import LONG, Variable, read
from .source import DataSource
from .text import on_gaps_in_ids

FEWEST_ROWS = 10
MOST_INCOMPLETE = 0.1
# Marks the extras that are labels of groups, other than the first cluster.
GROUP = "group:"


@dataclass(frozen=True)
class Rows:
    """Rows in the caller's order. ``extras`` are weights, cluster, offset, exposure.

    ``source`` holds their places in the table, and ``gaps`` marks each column's missing values.
    ``lost`` marks the rows that lack the outcome, if those are to be kept.
    """

    columns: dict[str, Variable]
    extras: dict[str, Array]
    labels: dict[str, str]
    gaps: dict[str, Array]
    index: pd.Index
    source: Array
    n_missing: int = 0
    n_zero_weight: int = 0
    lost: Array | None = None

    @classmethod
    def read(
        cls,
        table: DataSource,
        variables: dict[str, tuple[Variable, Array]],
        options: dict[str, Any],
        notes: list[Note],
    ) -> Rows:
        """All of the table's, with the formulas' ``variables`` and the options' columns."""
        columns = {name: column for name, (column, _) in variables.items()}
        gaps = {name: gap for name, (_, gap) in variables.items()}
        extras, labels = {}, {}
        for option, given in options.items():
            if given is not None:
                labels[option], series = named_column(table, _public(option), given)
                name = labels[option] if isinstance(given, str) else _public(option)
                extras[option], gap = extra_column(series, _public(option), name, notes)
                gaps[name] = gaps.get(name, False) | gap
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        return cls(columns, extras, labels, gaps, table.index, np.arange(len(table.index)))

    @property
    def ids(self) -> list[str]:
        """The names of the clusters and of the factors of unit effects."""
        return [name for option, name in self.labels.items() if _public(option) == "cluster"]

    @property
    def weighted(self) -> Array:
        """Marks the rows whose weight is neither 0 nor missing."""
        weights = self.extras.get("weights", np.ones(len(self.source)))
        return np.asarray((weights != 0) & ~np.isnan(weights))

    def lacking(self, names: Iterable[str]) -> Array:
        """Marks the rows that lack any of these."""
        gaps = [self.gaps[name] for name in names if name in self.gaps]
        return np.any([np.zeros(len(self.source), dtype=bool), *gaps], axis=0)

    def keeping(self, outcome: list[str]) -> Rows:
        """Such that a row may lack these variables."""
        others = {name: gap for name, gap in self.gaps.items() if name not in outcome}
        return replace(self, gaps=others, lost=self.lacking(outcome))

    def take(self, keep: Array) -> Rows:
        return replace(
            self,
            columns={name: column.take(keep) for name, column in self.columns.items()},
            extras={option: values[keep] for option, values in self.extras.items()},
            gaps={name: gap[keep] for name, gap in self.gaps.items()},
            index=self.index[keep],
            source=self.source[keep],
            lost=None if self.lost is None else self.lost[keep],
        )

    def complete(self, missing: str, outcome: list[str], notes: list[Note]) -> Rows:
        """Those without a missing value or a weight of 0. ``outcome`` is as for ``keeping``."""
        n_all = len(self.index)
        counts = {name: int(gap.sum()) for name, gap in self.gaps.items() if gap.any()}
        where = ", ".join(f"{name!r} ({n_rows(count)})" for name, count in counts.items())
        if counts and missing == "raise":
            raise DoseResponseError(
                f"Values are missing in {where}. Fill them in, or pass missing='drop'."
            )
        keep = ~self.lacking(self.gaps)
        n_complete = int(keep.sum())
        keep &= self.weighted
        n = int(keep.sum())
        if n < FEWEST_ROWS:
            raise DoseResponseError(
                f"Too few rows: {n} of {n_all:,} can be used, and a fit needs at least "
                f"{FEWEST_ROWS}. "
                + (f"Values are missing in {where}. " if counts else "")
                + (f"The weight is 0 in {n_rows(n_complete - n)}. " if n < n_complete else "")
                + "Supply more complete rows."
            )
        rows = replace(self, n_missing=n_all - n_complete, n_zero_weight=n_complete - n)
        rows = rows.take(keep) if n < n_all else rows
        if rows.n_missing > MOST_INCOMPLETE * n_all:
            other = "; or for a missing outcome, pass censoring=" if counts.keys() & outcome else ""
            text = (
                f"{rows.n_missing / n_all:.0%} of rows were dropped as incomplete, in {where}. "
                "Unless they are missing completely at random, that can bias the estimates. To "
                "keep them, impute them several times and pass the list of frames as data"
                f"{other}."
            )
            notes.append(Note(text, topic="incomplete rows"))
        _check_values(rows)
        _check_totals(rows)
        return rows


def _public(option: str) -> str:
    return "cluster" if option.startswith(GROUP) else option


def named_column(table: DataSource, option: str, given: Any) -> tuple[str, pd.Series]:
    if not isinstance(given, str):
        label = getattr(given, "name", None)
        return label if label and isinstance(label, str) else "array", table.align(given, option)
    name = table.find(given)
    if name is None:
        raise DoseResponseError(
            f"{option}={given!r} is not a column of the data. {table.advice(given)}"
        )
    return name, table.column(name)


def extra_column(
    series: pd.Series, option: str, name: str, notes: list[Note]
) -> tuple[Array, Array]:
    column, gap = read(series, name, "label" if option == "cluster" else "number", notes)
    if option == "cluster":
        exact = LONG if column.narrow is None else 2 ** (np.finfo(column.narrow).nmant + 1)
        if column.levels is None and (np.abs(column.values) > exact).any():
            notes.append(
                Note(
                    f"The cluster ids in {name!r} are floats above {exact:,}, so different ids "
                    "may have been rounded to one. Read them as integers or text."
                )
            )
        if column.levels is not None and not column.holds_times:
            found = on_gaps_in_ids(column.levels, name, "unit or cluster", column.categorical)
            notes += [note for note in found if note not in notes]
        return column.values, gap
    if column.holds_times:
        raise DoseResponseError(
            f"{option} must be numbers, but {name!r} holds dates or times. Convert it, as with "
            ".dt.total_seconds() / 86400 for a duration in days."
        )
    if column.levels is not None:
        raise DoseResponseError(
            f"{option} must be numbers, but {name!r} holds labels: {listed(column.levels)}. "
            f"Replace them with amounts. {VALUE_LABELS}"
        )
    return column.values.astype(float, copy=False), gap


def _check_values(rows: Rows) -> None:
    def refuse(bad: Array, what: str, fault: str, remedy: str) -> None:
        if bad.any():
            raise DoseResponseError(
                f"{what} is {fault} in {n_rows(bad.sum())} (index {listed(rows.index[bad], 3)}). "
                + remedy
            )

    finite = "Correct these values, or set them to NaN to drop the rows."
    for name, column in rows.columns.items():
        refuse(np.isinf(column.values), f"Column {name!r}", "infinite", finite)
    for option, values in rows.extras.items():
        what = f"{option} ({rows.labels[option]})"
        refuse(np.isinf(values), what, "infinite", finite)
        if option == "weights":
            refuse(values < 0, what, "negative", "Sampling weights must be 0 or more.")
        elif option == "exposure":
            refuse(values <= 0, what, "0 or negative", "It must be positive: drop these rows.")


def _check_totals(rows: Rows) -> None:
    """Refuse a spreadsheet's row of totals, which would pass for an extreme observation."""
    numbers = {name: c.values for name, c in rows.columns.items() if c.values.dtype.kind == "f"}
    for row in (0, -1):
        if len(numbers) > 1 and all(
            abs(values.sum() - 2 * values[row]) < 1e-5 * abs(values[row])
            for values in numbers.values()
        ):
            raise DoseResponseError(
                f"The row with index {listed([rows.index[row]])} holds the totals of the other "
                f"rows in {listed(numbers)}. Drop it from the data."
            )
