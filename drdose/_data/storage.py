"""Turn any library's vector into a pandas Series, losing no digit, null or time zone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

_LONG_INTEGERS = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}


def is_vector(value: object) -> bool:
    if isinstance(value, list | tuple | range):
        return True
    if not (hasattr(value, "__array__") and hasattr(value, "__len__")):
        return False
    # np.ndim would convert these, which is slow and fails for some types.
    if _is_arrow(value) or type(value).__module__.startswith("polars"):
        return True
    return np.ndim(value) > 0  # type: ignore[arg-type]


def _is_arrow(values: object) -> bool:
    return type(values).__module__.startswith("pyarrow") and hasattr(values, "type")


def as_series(values: Any) -> pd.Series | None:
    """None if the values are not one column."""
    if isinstance(values, pd.MultiIndex):
        return pd.Series(values.to_flat_index())
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        series = values if isinstance(values, pd.Series) else pd.Series(values)
        if isinstance(series.dtype, pd.ArrowDtype):
            return _from_arrow(series.array.__arrow_array__()).set_axis(series.index)
        return series
    if isinstance(values, list | tuple | range):
        return _from_list(values)
    if _is_arrow(values):
        return _from_arrow(values)
    if not is_vector(values):
        return None
    if type(values).__module__.startswith("polars"):
        if hasattr(values, "to_series"):
            return _from_polars(values.to_series()) if values.width == 1 else None
        return _from_polars(values)
    return _from_numpy(np.asanyarray(values))


def _from_list(values: Any) -> pd.Series:
    try:
        series = pd.Series(values)
    except OverflowError:  # pandas 2, with an integer too long for a float
        return pd.Series(values, dtype=object)
    # Beside a None, pandas would round long integers and widen float32.
    if series.dtype == float and set(map(type, values)) - {float, np.float64, type(None)}:
        return pd.Series(values, dtype=object)
    return series


def _from_numpy(array: Any) -> pd.Series | None:
    masked = isinstance(array, np.ma.MaskedArray)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0] if masked else np.asarray(array)[:, 0]
    if array.ndim != 1:
        return None
    if array.dtype.kind in "ST":
        array = array.astype(object)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if masked and array.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(array.data, np.ma.getmaskarray(array)))
    return pd.Series(array, copy=False)


def _from_arrow(values: Any) -> pd.Series:
    if not hasattr(values.type, "index_type"):
        return values.to_pandas(types_mapper=lambda kind: _LONG_INTEGERS.get(str(kind)))
    # Unlike pandas' categories, a dictionary may hold nulls and repeats, and differ by chunk.
    whole = values.combine_chunks() if hasattr(values, "chunks") else values
    entries = _from_arrow(whole.dictionary)
    if entries.dtype == np.float16:
        return _from_arrow(whole.dictionary_decode())
    codes, levels = pd.factorize(entries)
    indices = whole.indices.cast("int64").fill_null(-1).to_numpy()
    codes = np.append(codes, -1)[indices]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=values.type.ordered))


def _from_polars(values: Any) -> pd.Series | None:
    if str(values.dtype) in ("Int128", "UInt128"):
        return pd.Series(values.to_list(), dtype=object)
    if values.dtype.is_integer() and values.null_count():
        filled, nulls = values.fill_null(0).to_numpy(), values.is_null().to_numpy()
        return _from_numpy(np.ma.MaskedArray(filled, nulls))
    series = _from_numpy(np.asarray(values))
    zone = getattr(values.dtype, "time_zone", None)
    if zone and series is not None:
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series
