"""Tell labels from numbers that are stored as text, and refuse text that is neither."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from .._errors import DoseResponseError, FormulaWarning, Note
from .._types import Array
from .._wording import VALUE_LABELS, listed, written

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(\.0*)?")
_DRESSED_NUMBER = re.compile(r"['(]?[-+−–$€£¥\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-%$€£¥)\s]*")
_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{1,4}([ T].*)?|\d\d?[- ]?[a-z]{3}[- ]?\d{2,4}", re.I)
_MISSING_CODE = re.compile(r"\.[a-z_]?", re.IGNORECASE)
_MISSING_WORDS = {"na", "n/a", "#n/a", "nan", "<na>", "null"}
# What a missing id becomes besides, when a column is converted to text.
_MISSING_IDS = {"none", "nat", "<null>", "missing", "\\n", "?"}
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\u200b\ufeff]")

# Whole numbers written as text are taken for codes up to this many distinct values.
MOST_CODES = 20


def decoded(value: bytes) -> str:
    """UTF-8, or else Latin-1, which is SAS's usual encoding and keeps all bytes distinct."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def check_spellings(levels: Iterable[Any], name: str, category: bool, notes: list[Note]) -> None:
    """Refuse labels that look alike. A category's may differ in case, since it was declared."""
    spellings: dict[str, list[Any]] = {}
    for level in levels:
        if str(level).strip():
            spellings.setdefault(as_seen(level).casefold(), []).append(level)
    groups = [alike for alike in spellings.values() if len(alike) > 1]
    for alike in groups:
        by_case = len(set(map(as_seen, alike))) == len(alike)
        if not (category and by_case):
            raise DoseResponseError(
                f"Column {name!r} has labels that differ only in spacing, case or encoding: "
                f"{listed(alike)}. Unify them, as with .astype('string').str.strip().str.lower(); "
                "if they do differ, "
                + ("say so with .astype('category')." if by_case else "rename them.")
            )
    if groups:
        notes.append(Note(f"Categories of {name!r} that differ only in case: {listed(groups[0])}."))
    _check_numbers(spellings, name, category, notes)


def _check_numbers(
    spellings: dict[str, list[Any]], name: str, category: bool, notes: list[Note]
) -> None:
    """Files that were read in different ways and then joined may spell one id as 1, 01 and 1.0."""
    by_number: dict[str, list[Any]] = {}
    for text, alike in spellings.items():
        if found := _WHOLE_NUMBER.fullmatch(text):
            by_number.setdefault(found[1], []).append(alike[0])
    if twice := next((alike for alike in by_number.values() if len(alike) > 1), None):
        text = (
            f"Column {name!r} has labels that spell one number in different ways, such as "
            f"{listed(twice)}, and they count as different. If they are the same, convert the "
            "column with pandas.to_numeric."
        )
        note = Note(text) if category else Note.warning(FormulaWarning, text)
        notes += [note] * (note not in notes)


def as_seen(level: object) -> str:
    """A label without the differences that are hard to see: spacing, and accents' encoding."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", str(level))).split())


def are_numbers(
    counts: Array, texts: list[str], name: str, use: str, category: bool, notes: list[Note]
) -> bool:
    """Whether text is numbers; an error if it is so only in part, or could as well be codes.

    A covariate that was declared a category stays one, unless it is numbers with gaps marked
    in them, or many numbers of which a few have labels.
    """
    filled = [text for text in texts if text]
    offending = [text for text in filled if not NUMBER.fullmatch(text)]
    declared, many = category and use == "either", len(filled) > MOST_CODES
    if offending:
        alike = np.array([bool(NUMBER.fullmatch(t) or _DRESSED_NUMBER.fullmatch(t)) for t in texts])
        if 2 * alike.sum() <= len(filled) and 2 * counts[alike].sum() <= counts.sum():
            return False
        if not declared or many or any(map(marks_a_gap, offending)):
            raise DoseResponseError(_partly_numbers(offending, name, use, category))
    if declared:
        if many or (offending and len(offending) < len(filled)):
            notes.append(
                Note(
                    f"Column {name!r} is a category, so each of its {len(filled):,} values, such "
                    f"as {listed(filled[:3])}, was taken as a label and not as an amount."
                )
            )
        return False
    if use == "number" or not all(text.lstrip("+-").isdigit() for text in filled):
        return True
    if many:
        raise DoseResponseError(
            f"Column {name!r} holds {len(filled):,} different whole numbers as text, such as "
            f"{listed(filled[:3])}. Convert it with pandas.to_numeric if they are amounts, "
            f"or write C({written(name)}) if they are labels."
        )
    if len(filled) > 2:
        notes.append(Note(f"Column {name!r} holds digits as text, which were taken as labels."))
    return False


def marks_a_gap(text: str) -> bool:
    return bool(_MISSING_CODE.fullmatch(text)) or text.casefold() in _MISSING_WORDS


def on_gaps_in_ids(levels: Iterable[Any], name: str, noun: str, category: bool) -> list[Note]:
    """Ids such as "." and "NA", whose rows would make one ``noun`` although they may lack an id.

    A word may be a label, as NA is for Namibia, so it is refused only among numbers. A group is
    never refused, since it changes no other.
    """
    texts = {level: level.strip() for level in levels if isinstance(level, str) and level.strip()}
    gaps = [
        level
        for level, text in texts.items()
        if marks_a_gap(text) or text.casefold() in _MISSING_IDS
    ]
    if not gaps:
        return []
    numbers = all(NUMBER.fullmatch(text) for level, text in texts.items() if level not in gaps)
    certain = numbers or any(_MISSING_CODE.fullmatch(texts[level]) for level in gaps)
    text = (
        f"Column {name!r} holds {listed(gaps)}, and all rows with such a label count as one "
        f"{noun}. If it marks a missing value, set it to NaN, as with .mask(lambda s: "
        f"s.isin({gaps!r})). If it is a real label, "
        + ("rename it." if certain or category else "say so with .astype('category').")
    )
    if certain and noun != "group":
        raise DoseResponseError(text.replace(" count as ", " would count as "))
    return [Note(text) if category and not certain else Note.warning(FormulaWarning, text)]


def on_dates(labels: Iterable[Any], name: str) -> str:
    """What to do if most of a column's labels are dates; otherwise nothing."""
    some = [str(label).strip() for label in islice(labels, 100)]
    dates = [text for text in some if _DATE.fullmatch(text)]
    if 2 * len(dates) <= len(some):
        return ""
    return (
        f"Column {name!r} holds dates as text, such as {dates[0]!r}. Convert it with "
        "pandas.to_datetime, and give its format= so that days and months are not confused."
    )


def _partly_numbers(offending: list[str], name: str, use: str, category: bool) -> str:
    if dates := on_dates(offending, name):
        return dates
    if all(map(_MISSING_CODE.fullmatch, offending)):
        remedy = (
            "These are Stata's or SAS's codes for missing values: read the file again with "
            f"na_values={offending!r}, or convert the column with "
            "pandas.to_numeric(..., errors='coerce')."
        )
    else:
        remedy = (
            "Read the file again with na_values=, decimal= or thousands=, or correct these values."
        )
        if category:
            remedy = f"{VALUE_LABELS} Otherwise {remedy[0].lower()}{remedy[1:]}"
    return (
        f"Column {name!r} holds numbers as {'categories' if category else 'text'}, and some are "
        f"not plain numbers: {listed(offending)}. {remedy}"
        + (f" For a dummy for every value, write C({written(name)})." if use == "either" else "")
    )
