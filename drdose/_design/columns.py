"""Reduce every dtype to one of three: floats, booleans, or labels."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DoseResponseError, Note
from .._types import Array
from .wording import listed

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_TIMES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DRESSED_NUMBER = re.compile(r"['(]?[-+−–$€£¥\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-%$€£¥)\s]*")
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\u200b\ufeff]")

# Whole numbers written as text are taken for codes up to this many distinct values.
MOST_CODES = 20


@dataclass(frozen=True)
class Variable:
    """Floats or booleans; or, if there are ``levels``, positions in them."""

    values: Array
    levels: pd.Index | None = None
    categorical: bool = False
    ordered: bool = False

    def take(self, rows: Array) -> Variable:
        return Variable(self.values[rows], self.levels, self.categorical, self.ordered)

    def series(self) -> pd.Series:
        """A copy for a formula's code, which may well change its argument."""
        if self.levels is None:
            return pd.Series(self.values, copy=True)
        labels = pd.Categorical.from_codes(self.values.copy(), self.levels, ordered=self.ordered)
        if self.categorical:
            return pd.Series(labels.remove_unused_categories())
        return pd.Series(self.levels.take(self.values))


def read(series: pd.Series, name: str, use: str, notes: list[Note]) -> tuple[Variable, Array]:
    """A column, and which of its rows are missing.

    ``use`` settles what the values leave open: "number" for a dose or an outcome, "label" for
    a cluster or what stands in ``C()``, and "either" for other covariates.
    """
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        return Variable(codes, series.cat.categories, True, bool(series.cat.ordered)), codes < 0
    kind = series.dtype.kind
    if kind == "f" or (kind in "iu" and not _too_long_for_float(series)):
        return _floats(series)
    missing = series.isna().to_numpy()
    if kind == "b":
        return Variable(series.to_numpy(dtype=bool, na_value=False)), missing
    codes, levels = factorize(series, name)
    inferred = pd.api.types.infer_dtype(levels.to_numpy(dtype=object))
    if inferred == "boolean":
        return Variable(np.array([*levels, False], dtype=bool)[codes]), missing
    if use != "label":
        if inferred in _NUMBERS:
            return _floats(pd.Series(np.array([*levels, np.nan], dtype=float)[codes]))
        if inferred in _TIMES:
            raise DoseResponseError(
                f"Column {name!r} holds dates or times, which would get a dummy for every value. "
                "Convert it to a number, such as the days since a start date."
            )
        if inferred == "complex":
            raise DoseResponseError(f"Column {name!r} holds complex numbers. Pass real ones.")
    return _text(codes, levels, name, use, notes)


def factorize(values: Any, name: str) -> tuple[Array, pd.Index]:
    """Codes, -1 where missing, into levels whose order does not depend on that of the rows."""
    try:
        codes, found = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DoseResponseError(
            f"{name!r} holds lists or other values that cannot be labels. "
            "Give one number or label for each row."
        ) from None
    levels = pd.Index(found, tupleize_cols=False)
    try:
        order = levels.argsort()
    except TypeError:
        order = np.argsort([repr(level) for level in levels])
    return np.append(np.argsort(order), -1)[codes], levels.take(order)


def _too_long_for_float(series: pd.Series) -> bool:
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return bool((np.abs(values) >= 2.0**53).any())


def _floats(series: pd.Series) -> tuple[Variable, Array]:
    if isinstance(series.dtype, np.dtype):
        values = np.asarray(series, dtype=float)
    else:
        values = series.to_numpy(dtype=float, na_value=np.nan)
    return Variable(values), np.isnan(values)


def _text(
    codes: Array, levels: pd.Index, name: str, use: str, notes: list[Note]
) -> tuple[Variable, Array]:
    if levels.dtype.kind in "iumM":
        return Variable(codes, levels), codes < 0
    texts = [str(level).strip() for level in levels]
    codes = np.where(np.array([not text for text in texts] + [True])[codes], -1, codes)
    if use != "label" and _are_numbers(codes, texts, name, use, notes):
        return _floats(pd.Series(np.array([float(text or "nan") for text in [*texts, ""]])[codes]))
    spellings: dict[str, list[Any]] = {}
    for text, level in zip(texts, levels, strict=True):
        if text:
            spellings.setdefault(_as_seen(text), []).append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            raise DoseResponseError(
                f"Column {name!r} has labels that differ only in spacing, case or encoding: "
                f"{listed(alike)}. Unify them, as with .astype('string').str.strip().str.lower(); "
                "if they do differ, say so with .astype('category')."
            )
    return Variable(codes, levels), codes < 0


def _as_seen(text: str) -> str:
    """A label without the differences that are hard to see: case, spacing, accents' encoding."""
    visible = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    return " ".join(visible.casefold().split())


def _are_numbers(codes: Array, texts: list[str], name: str, use: str, notes: list[Note]) -> bool:
    """Whether text is numbers; an error if it is so only in part, or could as well be codes."""
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))
    filled = [text for text in texts if text]
    offending = [text for text in filled if not _NUMBER.fullmatch(text)]
    if offending:
        alike = np.array(
            [bool(_NUMBER.fullmatch(text) or _DRESSED_NUMBER.fullmatch(text)) for text in texts]
        )
        if 2 * alike.sum() > len(filled) or 2 * counts[alike].sum() > counts.sum():
            raise DoseResponseError(
                f"Column {name!r} holds numbers as text, and some are not plain numbers: "
                f"{listed(offending)}. Read the file again with na_values=, decimal= or "
                "thousands=, or correct these values."
                + (f" If they are labels, write C({name})." if use == "either" else "")
            )
        return False
    if use == "number" or not all(text.lstrip("+-").isdigit() for text in filled):
        return True
    if len(filled) > MOST_CODES:
        raise DoseResponseError(
            f"Column {name!r} holds {len(filled):,} different whole numbers as text, such as "
            f"{listed(filled[:3])}. Convert it with pandas.to_numeric if they are amounts, "
            f"or write C({name}) if they are labels."
        )
    if len(filled) > 2:
        notes.append(Note(f"Column {name!r} holds digits as text, which were taken as labels."))
    return False
