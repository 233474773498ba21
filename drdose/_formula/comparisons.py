"""What a condition compares a column with, where that cannot be what was meant."""

from __future__ import annotations

import difflib
import re
from typing import Any

import numpy as np

from .._data.columns import Variable
from .._data.text import MOST_CODES, as_seen, decoded, marks_a_gap
from .._errors import FormulaWarning, Note
from .._wording import listed

_NO_ANSWER = {"missing", "unknown", "refused", "don't know", "dont know", "?"}
# Questionnaires give these to refusals and the like, far from the answers' own codes.
_NO_ANSWER_CODE = re.compile(r"-[78]|-?(77+|88+|9+|9+[78])")


def on_comparison(code: str, name: str, column: Variable, value: Any) -> list[Note]:
    """``code`` asks whether the column equals ``value``, which it may never be able to."""
    value = decoded(value) if isinstance(value, bytes) and column.was_bytes else value
    if column.holds_times or not isinstance(value, str | int | float | np.number):
        return []
    levels = [] if column.levels is None else column.levels.tolist()
    labels = [level for level in levels if isinstance(level, str)]
    if value in levels or not (labels or isinstance(value, str)):
        return []
    text = f"In {code}, {name!r} is compared with {value!r}, which no row can equal: it holds "
    if not labels:
        if levels and not all(isinstance(level, int | float) for level in levels):
            return []  # such as intervals, which may well compare with text
        text += "numbers or True and False, not text. Leave out the quotes."
    elif not isinstance(value, str):
        text += f"the labels {listed(labels)}, not numbers. Compare it with a label, in quotes."
    else:
        by_form = {as_seen(label).casefold(): label for label in labels}
        form = as_seen(value).casefold()
        # Labels that differ in a digit, such as site1 and site2, are no slips of the pen.
        alike = [f for f in by_form if re.findall(r"\d+", f) == re.findall(r"\d+", form)]
        if not (close := difflib.get_close_matches(form, alike[:1000], 1, 0.85)):
            return [Note(f"{text}{listed(labels)}.", topic=f"term {code}")]
        text += f"{by_form[close[0]]!r}. Spell the label as the data do."
    return [Note.warning(FormulaWarning, text, f"term {code}")]


def missing_codes(column: Variable) -> list[Any]:
    """The values in these rows that seem to stand for no answer."""
    if column.levels is not None:
        found = column.levels[np.unique(column.values[column.values >= 0])].tolist()
    elif len(np.unique(column.values[:1000])) > MOST_CODES:
        return []
    else:
        found = np.unique(column.values[~np.isnan(column.values)]).tolist()
    if texts := [value for value in found if isinstance(value, str)]:
        return [t for t in texts if marks_a_gap(t.strip()) or t.strip().casefold() in _NO_ANSWER]
    if len(found) > MOST_CODES or not all(isinstance(v, int | float) and v % 1 == 0 for v in found):
        return []
    odd = [int(value) for value in found if _NO_ANSWER_CODE.fullmatch(str(int(value)))]
    others = [abs(value) for value in found if value not in odd]
    return [value for value in odd if len(others) > 1 and abs(value) > 2 * max(others)]


def on_missing_codes(code: str, name: str, column: Variable, effect: str) -> list[Note]:
    """Those that the ``code`` does not name. ``effect`` says what becomes of their rows."""
    found = [
        value
        for value in missing_codes(column)
        if not re.search(rf"(?<![\w.-])['\"]?{re.escape(str(value))}['\"]?(?![\w.])", code)
    ]
    if not found:
        return []
    text = (
        f"{name!r} holds {listed(found)}, which {code} takes for an ordinary value, so that "
        f"{effect}. If it marks a missing value, set it to NaN, as with .mask(lambda s: "
        f"s.isin({found!r})); otherwise recode it."
    )
    return [Note.warning(FormulaWarning, text, f"codes of {name}")]
