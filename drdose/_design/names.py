"""Work out what each name in a formula's code stands for: a column, or something of the caller."""

from __future__ import annotations

import ast
import builtins
import math
from dataclasses import dataclass
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._errors import DoseResponseError
from .table import DataSource, is_vector

_MATH = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan", "floor")
_PROVIDED: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(np, name) for name in _MATH},
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "factor": patsy.builtins.C,
    "np": np,
    "numpy": np,
    "pd": pd,
    "patsy": patsy,
}
_SPLINE = "Write cr(d, df=4) for a natural cubic spline, or bs(d, df=4) for a B-spline."
_FROM_R = {
    "poly": "Write d + I(d**2) for poly(d, 2).",
    **dict.fromkeys(("ns", "s", "rcs", "pspline"), _SPLINE),
    "Surv": "Censoring is not supported. For a rate, use family='poisson' with exposure=.",
    "offset": "Pass offset= or exposure= instead of a term.",
    "cbind": "Use the proportion as the outcome and the number of trials as weights.",
    "relevel": 'Write C(g, Treatment("a")) to choose the reference level.',
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "cut": "Write pd.cut(x, [0, 10, 20]).",
    "c": "Write C(g) for a factor, or [1, 2] for a list.",
    "TRUE": "Write True.",
    "FALSE": "Write False.",
}
_LABEL_METHODS = {"str", "dt", "cat", "isin", "map", "replace"}
_LOOKUP_METHODS = {"isin", "map", "replace"}
_SETTINGS = {"knots", "levels", "bins", "labels", "contrast", "constraints"}
_FILLERS = {"fillna", "ffill", "bfill", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_ABSENT = object()


@dataclass(frozen=True)
class Expression:
    """A factor's code, with a placeholder for each name.

    Attributes
    ----------
    variables : dict
        For each placeholder that has a value per row, the variable's name.
    constants : dict
        The other placeholders' values.
    compiled : code or None
        None if the factor is just one variable.
    """

    code: str
    variables: dict[str, str]
    constants: dict[str, Any]
    compiled: CodeType | None

    @property
    def names(self) -> list[str]:
        return list(self.variables.values())


class Scope:
    """Binds code to the table and the caller's names, and records the variables that it uses.

    Attributes
    ----------
    series : dict
        Each variable, lined up with the table's rows.
    valued : set
        The variables that are used, at least once, as more than labels.
    filled : dict
        For the variables whose missing values some term looks at, that term.
    """

    def __init__(self, table: DataSource, eval_env: patsy.EvalEnvironment) -> None:
        self.table = table
        self.caller = eval_env.namespace
        self.series: dict[str, pd.Series] = {}
        self.valued: set[str] = set()
        self.filled: dict[str, str] = {}

    def bind(self, code: str) -> Expression:
        binder = _Binder(self, code)
        tree = binder.visit(ast.parse(code, mode="eval"))
        if not binder.variables:
            raise DoseResponseError(
                f"The term {code} uses no column of the data, and is not a vector with a value "
                f"for each of its {len(self.table.index):,} rows. {self.table.advice(code)}"
            )
        compiled = None
        if not isinstance(tree.body, ast.Name):
            compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        variables = {placeholder: name for name, placeholder in binder.variables.items()}
        return Expression(code, variables, binder.constants, compiled)

    def outside(self, name: str, called: bool) -> Any:
        """The caller's value for a name, or else ours."""
        value = self.caller.get(name, _ABSENT)
        unusable = called and (not callable(value) or value is getattr(math, name, None))
        return _PROVIDED.get(name, _ABSENT) if value is _ABSENT or unusable else value


class _Binder(ast.NodeTransformer):
    """Tells columns from functions by where they stand, so that a column may be called C."""

    def __init__(self, scope: Scope, code: str) -> None:
        self.scope, self.table, self.code = scope, scope.table, code
        self.variables: dict[str, str] = {}
        self.constants: dict[str, Any] = {}
        self.labels: set[ast.AST] = set()
        self.settings: set[ast.AST] = set()
        self.filled: set[ast.AST] = set()

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node in self.settings and self.scope.outside(node.id, False) is not _ABSENT:
            return self._constant(self._outside(node.id))
        return self._column(node, node.id) or self._callers(node, self._outside(node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        name = getattr(function, "id", None) or getattr(function, "attr", "")
        if name == "Q" and isinstance(function, ast.Name):
            return self._quoted(node)
        self.settings.update(word.value for word in node.keywords if word.arg in _SETTINGS)
        if name in ("C", "factor"):
            self.labels.update(node.args[:1])
            self.settings.update(node.args[1:])
        elif name in _LOOKUP_METHODS:
            self.settings.update(node.args[-1:])
        elif name in _FILLERS:
            self.filled.update([getattr(function, "value", function), *node.args[:1]])
        if isinstance(function, ast.Name):
            node.func = self._constant(self._outside(name, called=True))
        else:
            node.func = self.visit(function)
            self._forget_state(node.func)
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(word) for word in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr in _LABEL_METHODS:
            self.labels.add(node.value)
        return self._column(node, ast.unparse(node)) or self._member(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self._member(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if any(isinstance(getattr(side, "value", None), str) for side in sides):
            self.labels.update(sides)
        return self.generic_visit(node)

    def _forget_state(self, function: ast.AST) -> None:
        """As in patsy, a transform remembers the data only when called by its bare name."""
        value: Any = self.constants.get(getattr(function, "id", ""))
        if hasattr(value, "__patsy_stateful_transform__") and isinstance(function, ast.Name):
            self.constants[function.id] = value.__call__

    def _member(self, node: ast.Attribute | ast.Subscript) -> ast.AST:
        value = self._reach(node)
        return self.generic_visit(node) if value is _ABSENT else self._callers(node, value)

    def _reach(self, node: ast.AST) -> Any:
        """The value of a path into the caller's objects, such as np.log or other["x"]."""
        if isinstance(node, ast.Name):
            value = self.scope.outside(node.id, False)
            is_column = self.table.find(node.id) is not None
            return _ABSENT if is_column and not isinstance(value, ModuleType) else value
        if isinstance(node, ast.Attribute | ast.Subscript):
            owner = self._reach(node.value)
            if owner is _ABSENT or self._has_rows(owner, node.value, ndim=1):
                return _ABSENT
            if isinstance(node, ast.Attribute):
                return getattr(owner, node.attr, _ABSENT)
            if isinstance(node.slice, ast.Constant):
                try:
                    return owner[node.slice.value]
                except (LookupError, TypeError, ValueError):
                    pass
        return _ABSENT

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
        if value is not _ABSENT:
            return value
        where = "" if name == self.code else f" in the term {self.code}"
        if called or name in ("TRUE", "FALSE"):
            advice = _FROM_R.get(name, "Define or import it, or use numpy's, as in np.log(x).")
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
        if node not in self.labels:
            self.scope.valued.add(name)
        if node in self.filled:
            self.scope.filled[name] = self.code
        return ast.Name(self.variables.setdefault(name, f"v{len(self.variables)}"), ast.Load())

    def _constant(self, value: Any) -> ast.Name:
        placeholder = f"c{len(self.constants)}"
        self.constants[placeholder] = value
        return ast.Name(placeholder, ast.Load())
