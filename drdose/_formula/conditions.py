"""Conditions on columns that may be missing, with R's logic of true, false and unknown."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np

from .._data.columns import Variable
from .._errors import DoseResponseError, Note
from .._types import Array
from . import dialects
from .factors import Factor
from .names import Expression, Scope

UNKNOWN = 0.5  # between False and True


def evaluated(code: str, scope: Scope, notes: list[Note]) -> tuple[Array, Array]:
    """Its values in the table's rows, NaN if they are no numbers; and where a column is missing."""
    expression = scope.bind(code)
    variables = scope.read([], [], notes)
    unknown = np.any([gap for _, gap in variables.values()], axis=0)
    columns = {name: column.take(~unknown) for name, (column, _) in variables.items()}
    factor, values = Factor(expression, columns, expression.names[0]), np.full(len(unknown), np.nan)
    if factor.is_boolean or (factor.levels is None and factor.width == 1):
        values[~unknown] = factor.values.ravel()
    return values, unknown


def truth(code: str, scope: Callable[[], Scope]) -> Array | None:
    """0, 1 or UNKNOWN for each row; None unless the code joins conditions by "and" or "or".

    "True or unknown" is true, and "false and unknown" is false.
    """
    with suppress(DoseResponseError):  # A part may not be able to stand alone.
        if _joins(node := ast.parse(code, mode="eval").body):
            found = _by_parts(node, scope)
            return None if np.isnan(found).any() else found
    return None


def excuse_gaps(
    variables: dict[str, tuple[Variable, Array]],
    expressions: Collection[Expression],
    dose: str,
    scope: Callable[[], Scope],
) -> set[str]:
    """Unmark the missing values that no expression needs, and name the variables that had any.

    A condition that its other parts decide has the same value whatever stands in their place. One
    in the dose may need them at another dose.
    """
    needed: dict[str, Array] = {}
    for expression in expressions:
        lacking = [name for name in expression.names if variables[name][1].any()]
        joins = lacking and len(expression.names) > 1 and dose not in expression.names
        condition = _condition_on(lacking, expression.code) if joins else None
        found = truth(condition, scope) if condition else None
        for name in lacking:
            gap = variables[name][1] & (found is None or found == UNKNOWN)
            needed[name] = needed.get(name, gap) | gap
    excused = {name for name, gap in needed.items() if (gap != variables[name][1]).any()}
    variables.update({name: (variables[name][0], needed[name]) for name in excused})
    return excused


def _joins(node: ast.AST) -> bool:
    return isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def _condition_on(names: list[str], code: str) -> str | None:
    """The one condition in the code that holds these variables, if it is safe to evaluate with
    their missing values. A call on them, such as ``np.median(x)``, may not be.
    """
    with suppress(SyntaxError, StopIteration):
        tree = ast.parse(dialects.regrouped(code), mode="eval")
        found = next(filter(_joins, ast.walk(tree)))
        calls = [node for node in ast.walk(found) if isinstance(node, ast.Call)]
        texts = [
            ast.unparse(c) for c in calls if not re.search(r"^Q$|\.isin$", ast.unparse(c.func))
        ]
        texts.append(ast.unparse(tree).replace(ast.unparse(found), ""))
        named = "|".join(rf"(?<![\w.]){re.escape(name)}(?!\w)" for name in names)
        return None if re.search(named, "\n".join(texts)) else ast.unparse(found)
    return None


def _by_parts(node: ast.expr, scope: Callable[[], Scope]) -> Array:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        join = np.minimum if isinstance(node.op, ast.BitAnd) else np.maximum
        return join(_by_parts(node.left, scope), _by_parts(node.right, scope))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return 1 - _by_parts(node.operand, scope)
    values, unknown = evaluated(ast.unparse(node), scope(), [])
    return np.where(unknown, UNKNOWN, np.where(np.isin(values, (0, 1)), values, np.nan))
