"""The ``subset`` option: which of the table's rows are in the subpopulation."""

from __future__ import annotations

import ast
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import patsy

from .._data.columns import read
from .._data.source import DataSource
from .._errors import DoseResponseError, Note
from .._formula import dialects
from .._formula.comparisons import on_missing_codes
from .._formula.conditions import UNKNOWN, evaluated, truth
from .._formula.names import Scope
from .._types import Array
from .._wording import n_rows

_REMEDY = 'Pass a condition such as "age >= 40", or True or False for each row.'


def subset_rows(
    given: Any, table: DataSource, eval_env: patsy.EvalEnvironment, notes: list[Note]
) -> tuple[Array, str]:
    """A mask, and its name. A row whose condition is unknown is outside, as in R."""
    if isinstance(given, str) and table.find(given) is None:
        values, unknown = _condition(given, partial(Scope, table, eval_env), notes)
    else:
        series = table.column(given) if isinstance(given, str) else table.align(given, "subset")
        column, unknown = read(series, "subset", "number", notes)
        values = column.values if column.levels is None else np.full(len(unknown), np.nan)
    name = given if isinstance(given, str) else "array"
    if not np.isin(values[~unknown], (0, 1)).all():
        raise DoseResponseError(f"subset ({name}) is not True or False in every row. {_REMEDY}")
    inside = ~unknown & (values == 1)
    if not inside.any():
        why = [note.text for note in notes if note.topic.startswith("term ")]
        advice = " ".join(why) or "Check it against the data's values."
        raise DoseResponseError(f"subset ({name}) holds no row. {advice}")
    if unknown.any():
        text = f"It is not known whether {n_rows(unknown.sum())} are in the subset, so they are"
        notes.append(Note(f"{text} left out of it."))
    return inside, name


def _condition(code: str, scope: Callable[[], Scope], notes: list[Note]) -> tuple[Array, Array]:
    """Its values, and where they are unknown."""
    try:
        ast.parse(code := code.strip(), mode="eval")
        regrouped = dialects.regrouped(code)
    except SyntaxError as error:
        raise DoseResponseError(
            f"subset={code!r} cannot be read ({error.msg}). {_REMEDY}"
        ) from None
    values, unknown = evaluated(regrouped, whole := scope(), notes)
    if unknown.any() and (found := truth(regrouped, scope)) is not None:
        values, unknown = found, found == UNKNOWN
    for name, (column, _) in whole.read([], [], []).items():
        inside = column.take(values == 1)
        notes += on_missing_codes(code, name, inside, "such rows are in the subset")
    return values, unknown
