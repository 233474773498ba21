"""Narrow floats that a formula meets outside the data, read as the data's are."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._decimals import as_decimals, narrow_type


def widened(value: Any) -> Any:
    """A narrow scalar, array or Series as decimals; anything else as it is."""
    narrow = narrow_type(getattr(value, "dtype", None))
    if narrow is None:
        return value
    if isinstance(value, pd.Series):
        wide = as_decimals(value.to_numpy(dtype=narrow, na_value=np.nan))
        return pd.Series(wide, value.index, name=value.name)
    return as_decimals(value)[()]
