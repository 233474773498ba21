"""Find columns in whatever holds the data, and line up other vectors with its rows."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DoseResponseError
from .._options import suggestion
from .._wording import listed, written
from .storage import as_series, is_vector


def _tidy(name: object) -> str:
    """A header without padding or byte-order mark, normalised as Python's identifiers are."""
    text = str(name).removeprefix("\ufeff").removeprefix("ï»¿")
    return unicodedata.normalize("NFKC", text).strip()


class DataSource:
    """A read-only view of a pandas, polars or Arrow table, a dict, or a structured array."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self._keys = _keys(data)
        self._by_name: dict[str, list[Any]] = {}
        for key in self._keys:
            self._by_name.setdefault(_tidy(key), []).append(key)
        self.index, self._labelled = _index(data)
        if not len(self.index):
            raise DoseResponseError("The data have no rows. Check how they were read or filtered.")

    @property
    def names(self) -> list[str]:
        return list(self._by_name)

    def find(self, name: str) -> str | None:
        """The column's own name, if there is such a column."""
        keys = self._by_name.get(_tidy(name), [])
        if not keys:
            return None
        exact = [key for key in keys if key == name] or keys
        if len(exact) > 1:
            raise DoseResponseError(
                f"The data have {len(exact)} columns called {name!r}. Rename or drop all but one."
            )
        return name if len(keys) > 1 else _tidy(name) if exact[0] != name else name

    def column(self, name: str) -> pd.Series:
        keys = self._by_name[_tidy(name)]
        return self.align(self._data[name if name in keys else keys[0]], f"Column {name!r}")

    def align(self, values: Any, what: str) -> pd.Series:
        """One value for each row: a Series by its index, anything else by position."""
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and self._labelled:
            values = self._by_index(values, what)
        too_long = isinstance(values, range) and values[len(self.index) :]
        series = None if too_long else as_series(values)
        if series is None or len(series) != len(self.index):
            shape = getattr(values, "shape", None)
            found = f"shape {shape}" if shape else f"type {type(values).__name__}"
            raise DoseResponseError(
                f"{what} has {found if series is None else f'{len(series):,} values'}, but the "
                f"data have {len(self.index):,} rows. Give one value for each row, in one column."
            )
        return series

    def _by_index(self, values: pd.Series, what: str) -> pd.Series:
        if values.index.equals(self.index):
            return values
        comparable = values.index.nlevels == self.index.nlevels
        if comparable and values.index.is_unique and self.index.is_unique:
            where = values.index.get_indexer(self.index)
            if (where >= 0).all():
                return values.iloc[where]
        raise DoseResponseError(
            f"{what} is a Series whose index does not match the data's. Make it a column of "
            "the data, or pass .to_numpy() if its rows are already in the data's order."
        )

    def advice(self, name: str) -> str:
        """What to do about a name that is not a column."""
        names = self.names
        if name in getattr(self.index, "names", ()):
            return "It is in the index: call reset_index() on the data."
        for header in names:
            for mark in ";\t|,":
                if mark in header and name in re.split(f"[{mark}\"' ]+", header):
                    return (
                        f"The header {header[:60]!r} holds several names: read the file again "
                        f"with sep={mark!r}."
                    )
        if isinstance(self._data, pd.DataFrame):
            if self._data.columns.nlevels > 1:
                return "The columns have several levels: flatten them to single names."
            for column, values in self._data.head(1000).items():
                if values.astype(str).eq(name).sum() > 1:
                    return f"It is a value of {column!r}: put it in quotes, as in {name!r}."
            if name in re.split(
                r"[\s,;'\"()\[\]]+", str(self._data.head(10).to_records().tolist())
            ):
                return (
                    "It stands in one of the first rows, so the file has lines above its header: "
                    "read it again with skiprows= or header=."
                )
        return f"The columns are {listed(names, 12)}.{suggestion(name, names)}"

    def quoting_advice(self, formula: object) -> str:
        """How to write the columns that stand bare in a formula although they are not names."""
        bare = re.sub(r"\"[^\"]*\"|'[^']*'", "", str(formula))
        return "".join(
            f" Write the column {name!r} as {written(name)}."
            for name in self._by_name
            if (keyword.iskeyword(name) or not name.isidentifier())
            and name not in ("", "0", "1")
            and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare)
        )


def _keys(data: Any) -> list[Any]:
    if isinstance(data, pd.DataFrame):
        return list(data.columns)
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    if hasattr(data, "__len__") and hasattr(data, "schema") and not hasattr(type(data), "compute"):
        return list(data.column_names if hasattr(data, "column_names") else data.columns)
    kind = type(data)
    for method in ("compute", "toPandas", "collect", "read_all", "to_table", "to_pandas", "read"):
        if hasattr(kind, method) and not (method == "read" and hasattr(kind, "seek")):
            raise DoseResponseError(
                f"data is a {kind.__module__.partition('.')[0]} {kind.__name__}, whose rows are "
                f"not in a table in memory. Pass data.{method}() instead."
            )
    raise DoseResponseError(
        f"data is a {kind.__name__}. Pass a pandas or polars DataFrame, or a dict of "
        "arrays; read a file first."
    )


def _index(data: Any) -> tuple[pd.Index, bool]:
    """The rows' labels, and whether they are the caller's own."""
    if isinstance(data, pd.DataFrame):
        return data.index, True
    if not isinstance(data, Mapping):
        return pd.RangeIndex(len(data)), False
    for values in data.values():
        if isinstance(values, pd.Series):
            return values.index, True
    lengths = [len(values) for values in data.values() if is_vector(values)]
    return pd.RangeIndex(max(lengths, key=lengths.count, default=0)), False
