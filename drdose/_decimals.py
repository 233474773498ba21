"""Read single- and half-precision numbers as the decimals that they print as.

Merely widened, a float32 0.3 is 0.30000001192, which is above a threshold of 0.3.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._types import Array

_POWERS = np.array([float(10**k) for k in range(23)])  # Those that a double holds exactly.
_TINY = 1e-13  # Nine digits of a smaller number may need a higher power.
_BLOCK = 2**14  # Values that stay in cache.


def narrow_type(dtype: Any) -> np.dtype | None:
    """float32 or float16, if that is what a numpy, nullable or sparse dtype holds."""
    plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    narrow = isinstance(plain, np.dtype) and plain.kind == "f" and plain.itemsize < 8
    return plain.newbyteorder("=") if narrow else None


def as_decimals(values: Any) -> Array:
    """Doubles. A narrower float becomes the shortest decimal that rounds to it, unless whole."""
    array = np.asarray(values)
    if narrow_type(array.dtype) is None:
        return np.asarray(values, dtype=float)
    flat = array.ravel()
    wide = np.empty(len(flat))
    with np.errstate(all="ignore"):
        for start in range(0, len(flat), _BLOCK):
            wide[start : start + _BLOCK] = _shortest(flat[start : start + _BLOCK])
    return wide.reshape(array.shape)


def _shortest(narrow: Array) -> Array:
    wide = narrow.astype(float)
    size = np.abs(wide)
    fraction = size > np.floor(size)
    half = narrow.itemsize == 2
    tiny = fraction & (size < _TINY)
    if tiny.any():
        distinct, where = np.unique(narrow[tiny], return_inverse=True)
        wide[tiny] = distinct.astype("S").astype(float)[where]
    todo = np.flatnonzero(fraction & ~tiny)
    leading = np.floor(np.log10(size[todo])).astype(np.intp)
    # A decimal of up to six digits survives float32, so rounding to six finds shorter ones too.
    for digits in range(1, 6) if half else range(6, 10):
        scale = _POWERS.take(digits - 1 - leading, mode="clip")
        exact = wide[todo]
        rounded = np.rint(exact * scale) / scale
        missed = rounded.astype(narrow.dtype) != narrow[todo]
        wide[todo] = np.where(missed, exact, rounded)
        left = np.flatnonzero(missed)
        todo, leading = todo[left], leading[left]
    return wide
