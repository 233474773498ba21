"""Choose the rows of the fit, by one joint drop over everything that the fit uses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DoseResponseError, Note
from .._types import Array
from .columns import LONG, Variable, holds_long_integers, read
from .names import Scope
from .table import DataSource
from .wording import VALUE_LABELS, listed, n_rows

FEWEST_ROWS = 10
_MOST_INCOMPLETE = 0.1
# Marks the extras that are labels of groups, other than the first cluster.
GROUP = "group:"


@dataclass(frozen=True)
class CompleteRows:
    """The kept rows, in the caller's order. ``extras`` are weights, cluster, offset, exposure.

    ``source`` holds their places in the table.
    """

    columns: dict[str, Variable]
    extras: dict[str, Array]
    labels: dict[str, str]
    index: pd.Index
    source: Array
    n_missing: int
    n_zero_weight: int

    def take(self, keep: Array) -> CompleteRows:
        columns = {name: column.take(keep) for name, column in self.columns.items()}
        extras = {option: values[keep] for option, values in self.extras.items()}
        return replace(
            self, columns=columns, extras=extras, index=self.index[keep], source=self.source[keep]
        )


def select(
    scope: Scope,
    dose: str,
    outcome: list[str],
    options: dict[str, Any],
    missing: str,
    notes: list[Note],
    among: Array | None = None,
) -> CompleteRows:
    """Read the variables of ``scope`` and the options; ``outcome`` is the outcome's variables."""
    columns, extras, labels, gaps = {}, {}, {}, {}
    for name, series in scope.series.items():
        use = "number" if name == dose else _use(scope, name, name in outcome)
        columns[name], gaps[name] = read(series, name, use, notes, name not in scope.encoded)
        if name in scope.filled and gaps[name].any():
            raise DoseResponseError(
                f"The term {scope.filled[name]} handles missing values of {name!r}, but rows "
                "with missing values are dropped first. Compute it as a column of the data."
            )
    for option, given in options.items():
        if given is not None:
            labels[option], series = _option(scope.table, _public(option), given)
            name = labels[option] if isinstance(given, str) else _public(option)
            extras[option], gap = _extra(series, _public(option), name, notes)
            gaps[name] = gaps.get(name, False) | gap

    index = scope.table.index
    keep = np.ones(len(index), dtype=bool) if among is None else among.copy()
    gaps, n_all = {name: gap & keep for name, gap in gaps.items()}, int(keep.sum())
    counts = {name: int(np.count_nonzero(gap)) for name, gap in gaps.items() if gap.any()}
    where = ", ".join(f"{name!r} ({n_rows(count)})" for name, count in counts.items())
    if counts and missing == "raise":
        raise DoseResponseError(
            f"Values are missing in {where}. Fill them in, or pass missing='drop'."
        )
    for name in counts:
        keep &= ~gaps[name]
    n_complete = int(keep.sum())
    if "weights" in extras:
        keep &= extras["weights"] != 0
    n = int(keep.sum())
    if n < FEWEST_ROWS:
        raise DoseResponseError(
            f"Too few rows: {n} of {n_all:,} can be used, and a fit needs at least "
            f"{FEWEST_ROWS}. "
            + (f"Values are missing in {where}. " if counts else "")
            + (f"The weight is 0 in {n_rows(n_complete - n)}. " if n < n_complete else "")
            + "Supply more complete rows."
        )
    rows = CompleteRows(
        columns, extras, labels, index, np.arange(len(index)), n_all - n_complete, n_complete - n
    )
    rows = rows.take(keep) if n < len(index) else rows
    if rows.n_missing > _MOST_INCOMPLETE * n_all:
        notes.append(
            Note(
                f"{rows.n_missing / n_all:.0%} of rows were dropped as incomplete, in {where}. "
                "Unless they are missing completely at random, that can bias the estimates. To "
                "keep them, impute them several times and pass the list of frames as data."
            )
        )
    _check_values(rows)
    _check_totals(rows)
    return rows


def _use(scope: Scope, name: str, in_outcome: bool) -> str:
    series = scope.series[name]
    # Within a term's code a category is its labels, or else its numbers if the code needs them.
    in_code = isinstance(series.dtype, pd.CategoricalDtype) and name not in scope.alone
    if name not in scope.valued or in_code:
        return "label"
    if name in scope.grouping and holds_long_integers(series):
        distinct = series.dropna().drop_duplicates()
        if pd.to_numeric(distinct, errors="coerce").astype(float).dropna().duplicated().any():
            raise DoseResponseError(
                f"Column {name!r} is used both as labels and as numbers, and its integers are too "
                "long to stay distinct as numbers. Use a copy of the column for one of the two."
            )
    return "number" if in_outcome else "either"


def _public(option: str) -> str:
    return "cluster" if option.startswith(GROUP) else option


def _option(table: DataSource, option: str, given: Any) -> tuple[str, pd.Series]:
    if not isinstance(given, str):
        label = getattr(given, "name", None)
        return label if label and isinstance(label, str) else "array", table.align(given, option)
    name = table.find(given)
    if name is None:
        raise DoseResponseError(
            f"{option}={given!r} is not a column of the data. {table.advice(given)}"
        )
    return name, table.column(name)


def _extra(series: pd.Series, option: str, name: str, notes: list[Note]) -> tuple[Array, Array]:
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


def _check_values(rows: CompleteRows) -> None:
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
        elif option == "cluster" and (values == values[0]).all():
            raise DoseResponseError(
                f"{what} puts all rows in one cluster. At least 2 are needed: leave it out, "
                "or cluster at a finer level."
            )


def _check_totals(rows: CompleteRows) -> None:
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
