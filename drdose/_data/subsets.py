"""The groups of ``by``, and the labels of any column that parts the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DoseResponseError, Note
from .._types import Array
from .columns import Variable, plain_level, read
from .source import DataSource
from .text import on_gaps_in_ids

_MOST_GROUPS = 50


def label_of(value: object) -> Any:
    """The label that ``groups`` gives to this value of the column."""
    try:
        return next(iter(labels_of(DataSource({"by": pd.Series([value])}), "by", "by")[1]), value)
    except ValueError:  # ours, or that of pandas
        return value


def groups(data: Any, option: object, notes: list[Note]) -> tuple[str, dict[Any, Array]]:
    """The column's name, and the rows of each of its values."""
    table = DataSource(data)
    codes, labels = labels_of(table, "by", option)
    if not 2 <= len(labels) <= _MOST_GROUPS:
        raise DoseResponseError(
            f"by={option!r} has {len(labels):,} values, and needs from 2 to {_MOST_GROUPS}. "
            + ("Cut it into a few groups first." if len(labels) > 1 else "Leave by out.")
        )
    declared = isinstance(table.column(str(option)).dtype, pd.CategoricalDtype)
    notes += on_gaps_in_ids(labels, str(option), "group", declared)
    return str(option), {label: codes == j for j, label in enumerate(labels)}


def labels_of(table: DataSource, option: str, given: object) -> tuple[Array, list[Any]]:
    """Codes, −1 where the value is missing, and the values that they stand for."""
    name = table.find(given) if isinstance(given, str) else None
    if name is None:
        advice = table.advice(given) if isinstance(given, str) else "Pass one column's name."
        raise DoseResponseError(f"{option}={given!r:.60} is not a column of the data. {advice}")
    return labelled(*read(table.column(name), name, "label", []))


def labelled(column: Variable, missing: Array) -> tuple[Array, list[Any]]:
    codes = np.full(len(missing), -1)
    used, codes[~missing] = np.unique(column.values[~missing], return_inverse=True)
    labels = map(plain_level, used if column.levels is None else column.levels[used])
    return codes, [v if isinstance(v, str | int | float) else str(v) for v in labels]
