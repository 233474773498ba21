"""Rewrite a factor's code, with a placeholder for each column and each value of the caller's."""

from __future__ import annotations

import ast
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.columns import LONG
from .._data.storage import is_vector
from .._errors import DoseResponseError
from . import arithmetic, dialects
from .constants import widened

if TYPE_CHECKING:
    from .names import Scope

_LABEL_METHODS = {"str", "cat", "isin", "map", "replace"}
_LOOKUP_METHODS = {"isin", "map", "replace"}
_SETTINGS = {"knots", "levels", "bins", "labels", "contrast", "constraints"}
_FILLERS = {"fillna", "ffill", "bfill", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_MOST_COMPARED = 20
ABSENT = object()


class Binder(ast.NodeTransformer):
    """Tells columns from functions by where they stand, so that a column may be called C."""

    def __init__(self, scope: Scope, code: str) -> None:
        self.scope, self.table, self.code = scope, scope.table, code
        self.variables: dict[str, str] = {}
        self.constants: dict[str, Any] = {}
        self.labels: set[ast.AST] = set()
        self.settings: set[ast.AST] = set()
        self.filled: set[ast.AST] = set()
        self.masks: set[ast.AST] = set()
        self.encoded: set[ast.AST] = set()

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return self._constant(node.value) if isinstance(node.value, float | bytes) else node

    def visit_BinOp(self, node: ast.BinOp | ast.UnaryOp) -> ast.AST:
        function, operands = arithmetic.unchain(node, node in self.masks)
        if node in self.masks:
            self.masks.update(operands)
        return self._call(function, *map(self.visit, operands))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self.visit_BinOp(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node in self.settings and self.scope.outside(node.id, False) is not ABSENT:
            return self._constant(self._outside(node.id))
        return self._column(node, node.id) or self._callers(node, self._outside(node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        name = getattr(function, "id", None) or getattr(function, "attr", "")
        if name == "Q" and isinstance(function, ast.Name):
            return self._quoted(node)
        self._mark_arguments(node, name)
        if isinstance(function, ast.Name):
            node.func = self._constant(self._outside(name, called=True))
        else:
            node.func = self.visit(function)
            self._forget_state(node.func)
        if isinstance(node.func, ast.Name) and node.func.id in self.constants:
            self.constants[node.func.id] = arithmetic.counting(self.constants[node.func.id])
        elif isinstance(node.func, ast.Attribute) and name in arithmetic.METHODS:
            node.func.value = self._call(arithmetic.counted, node.func.value)
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(word) for word in node.keywords]
        if name == "isin" and isinstance(node.func, ast.Attribute) and len(node.args) == 1:
            self._compare(node.func.value, node.args[0])
        return self._call(widened, node)

    def _mark_arguments(self, node: ast.Call, name: str) -> None:
        owner = getattr(node.func, "value", node.func)
        self.settings.update(word.value for word in node.keywords if word.arg in _SETTINGS)
        if name in ("C", "factor"):
            self.labels.update(node.args[:1])
            self.settings.update(node.args[1:])
        elif name in _LOOKUP_METHODS:
            self.settings.update(node.args[-1:])
        elif name in _FILLERS:
            self.filled.update([owner, *node.args[:1]])
        elif name == "groupby":
            self.labels.update(key for arg in node.args[:1] for key in getattr(arg, "elts", [arg]))
        elif name in ("where", "mask") and self._reach(owner) is not np:
            self.masks.update(node.args[:1])
        elif name == "select":
            self.masks.update(mask for arg in node.args[:1] for mask in getattr(arg, "elts", []))
        elif name == "decode":
            self.encoded.add(getattr(owner, "value", owner))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr in _LABEL_METHODS:
            self.labels.add(node.value)
        if not isinstance(node.value, ast.Name | ast.Attribute):
            return self._member(node)
        column = self._column(node, ast.unparse(node))
        if column is None and isinstance(node.value, ast.Name):
            self._check_prefix(node, node.value.id)
        return column or self._member(node)

    def _check_prefix(self, node: ast.Attribute, prefix: str) -> None:
        hint = dialects.prefix_hint(prefix, node.attr)
        if not hint or self._reach(node) is not ABSENT or self.table.find(node.attr) is None:
            return
        has_rows = self.table.find(prefix) or is_vector(self.scope.outside(prefix, False))
        if not (has_rows and hasattr(pd.Series, node.attr)):
            raise DoseResponseError(f"{prefix}.{node.attr} is Stata's notation. {hint}")

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.masks.add(node.slice)
        bound = self._member(node)
        return self._call(widened, bound) if isinstance(bound, ast.Subscript) else bound

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        values = [side.value for side in sides if isinstance(side, ast.Constant)]
        if any(isinstance(v, str | bytes) or (isinstance(v, int) and v >= LONG) for v in values):
            self.labels.update(sides)
        self.generic_visit(node)
        if isinstance(node.ops[0], ast.Eq | ast.NotEq):
            self._compare(node.left, node.comparators[0])
            self._compare(node.comparators[0], node.left)
        return node

    def _compare(self, column: ast.AST, other: ast.AST) -> None:
        """Both are bound already. ``other`` may be a list of values."""
        names = [name for name, key in self.variables.items() if key == getattr(column, "id", "")]
        for item in getattr(other, "elts", [other]) if names else ():
            held = self.constants.get(getattr(item, "id", ""))
            held = item.value if isinstance(item, ast.Constant) else held
            values = list(held)[:_MOST_COMPARED] if isinstance(held, list | tuple | set) else [held]
            self.scope.compared += [(self.code, names[0], value) for value in values]

    def _forget_state(self, function: ast.AST) -> None:
        """As in patsy, a transform remembers the data only when called by its bare name."""
        value: Any = self.constants.get(getattr(function, "id", ""))
        if hasattr(value, "__patsy_stateful_transform__") and isinstance(function, ast.Name):
            self.constants[function.id] = value.__call__

    def _member(self, node: ast.Attribute | ast.Subscript) -> ast.AST:
        value = self._reach(node)
        return self.generic_visit(node) if value is ABSENT else self._callers(node, value)

    def _reach(self, node: ast.AST) -> Any:
        """The value of a path into the caller's objects, such as np.log or other["x"]."""
        if isinstance(node, ast.Name):
            value = self.scope.outside(node.id, False)
            is_column = self.table.find(node.id) is not None
            return ABSENT if is_column and not isinstance(value, ModuleType) else value
        if isinstance(node, ast.Attribute | ast.Subscript):
            owner = self._reach(node.value)
            if owner is ABSENT or self._has_rows(owner, node.value, ndim=1):
                return ABSENT
            if isinstance(node, ast.Attribute):
                return getattr(owner, node.attr, ABSENT)
            if isinstance(node.slice, ast.Constant):
                try:
                    return owner[node.slice.value]
                except (LookupError, TypeError, ValueError):
                    pass
        return ABSENT

    def _quoted(self, node: ast.Call) -> ast.AST:
        argument = node.args[0] if len(node.args) == 1 else None
        name = argument and (
            argument.value if isinstance(argument, ast.Constant) else self._reach(argument)
        )
        if not isinstance(name, str):
            raise DoseResponseError(f'In the term {self.code}, write Q("name"), with quotes.')
        return self._column(node, name) or self._callers(node, self._outside(name))

    def _outside(self, name: str, called: bool = False) -> Any:
        value = self.scope.outside(name, called)
        if value is not ABSENT:
            return value
        where = "" if name == self.code else f" in the term {self.code}"
        if called or name in ("TRUE", "FALSE"):
            advice = dialects.NAMES.get(
                name, "Define or import it, or use numpy's, as in np.log(x)."
            )
            raise DoseResponseError(f"{name!r}{where} is not a known function or value. {advice}")
        raise DoseResponseError(
            f"{name!r}{where} is not a column of the data. {self.table.advice(name)}"
        )

    def _column(self, node: ast.AST, written: str) -> ast.AST | None:
        name = self.table.find(written)
        if name is None:
            return None
        if name not in self.scope.series:
            self.scope.series[name] = self.table.column(name)
        return self._variable(node, name)

    def _has_rows(self, value: Any, node: ast.AST, ndim: int | None = None) -> bool:
        if node in self.settings or isinstance(value, type) or not is_vector(value):
            return False
        if ndim is not None and len(getattr(value, "shape", [0])) != ndim:
            return False
        return isinstance(value, pd.Series) or len(value) == len(self.table.index)

    def _callers(self, node: ast.AST, value: Any) -> ast.AST:
        """A vector of the caller's is dropped and sorted with the rows, like a column."""
        if not self._has_rows(value, node):
            return self._constant(value)
        name = ast.unparse(node)
        what = f"{name!r} is not a column of the data, and your variable of that name"
        self.scope.series[name] = self.table.align(value, what)
        return self._variable(node, name)

    def _variable(self, node: ast.AST, name: str) -> ast.AST:
        (self.scope.grouping if node in self.labels else self.scope.valued).add(name)
        if node in self.encoded:
            self.scope.encoded.add(name)
        if node in self.filled:
            self.scope.filled[name] = self.code
        return ast.Name(self.variables.setdefault(name, f"v{len(self.variables)}"), ast.Load())

    def _call(self, function: Any, *args: Any) -> ast.Call:
        return ast.Call(self._constant(function), list(args), [])

    def _constant(self, value: Any) -> ast.Name:
        placeholder = f"c{len(self.constants)}"
        self.constants[placeholder] = value
        return ast.Name(placeholder, ast.Load())
