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

from .._data.columns import LONG, Variable, holds_long_integers, read
from .._data.source import DataSource
from .._data.storage import is_vector
from .._errors import DoseResponseError, Note
from .._types import Array
from . import arithmetic, dialects
from .comparisons import on_comparison
from .constants import widened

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
_LABEL_METHODS = {"str", "cat", "isin", "map", "replace"}
_LOOKUP_METHODS = {"isin", "map", "replace"}
_SETTINGS = {"knots", "levels", "bins", "labels", "contrast", "constraints"}
_FILLERS = {"fillna", "ffill", "bfill", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_MOST_COMPARED = 20
ABSENT = object()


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
    alone, grouping : set
        Those that are a factor by themselves, and those that are used at least once as labels.
    encoded : set
        Those whose bytes a term decodes for itself.
    filled : dict
        For the variables whose missing values some term looks at, that term.
    compared : list
        A term, a variable of it, and a value that it asks that variable to equal.
    """

    def __init__(self, table: DataSource, eval_env: patsy.EvalEnvironment) -> None:
        self.table = table
        self.caller = eval_env.namespace
        self.series: dict[str, pd.Series] = {}
        self.valued: set[str] = set()
        self.alone: set[str] = set()
        self.grouping: set[str] = set()
        self.encoded: set[str] = set()
        self.filled: dict[str, str] = {}
        self.compared: list[tuple[str, str, Any]] = []

    def bind(self, code: str) -> Expression:
        binder = Binder(self, code)
        tree = binder.visit(ast.parse(code, mode="eval"))
        if not binder.variables:
            raise DoseResponseError(
                f"The term {code} uses no column of the data, and is not a vector with a value "
                f"for each of its {len(self.table.index):,} rows. {self.table.advice(code)}"
            )
        compiled = None
        if isinstance(tree.body, ast.Name):
            self.alone.update(binder.variables)
        else:
            compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        variables = {placeholder: name for name, placeholder in binder.variables.items()}
        return Expression(code, variables, binder.constants, compiled)

    def outside(self, name: str, called: bool) -> Any:
        """The caller's value for a name, or else ours."""
        value = self.caller.get(name, ABSENT)
        unusable = called and (not callable(value) or value is getattr(math, name, None))
        return _PROVIDED.get(name, ABSENT) if value is ABSENT or unusable else value

    def read(
        self, doses: list[str], outcome: list[str], notes: list[Note]
    ) -> dict[str, tuple[Variable, Array]]:
        """Each variable, and which of its rows are missing. ``outcome`` names the outcome's."""
        found = {}
        for name, series in self.series.items():
            use = "number" if name in doses else self._use(name, name in outcome)
            found[name] = read(series, name, use, notes, name not in self.encoded)
            if name in self.filled and found[name][1].any():
                raise DoseResponseError(
                    f"The term {self.filled[name]} handles missing values of {name!r}, but rows "
                    "with missing values are dropped first. Compute it as a column of the data."
                )
        for code, name, value in self.compared:
            notes += on_comparison(code, name, found[name][0], value)
        return found

    def _use(self, name: str, in_outcome: bool) -> str:
        series = self.series[name]
        # Within a term's code a category is its labels, or else its numbers if the code needs them.
        in_code = isinstance(series.dtype, pd.CategoricalDtype) and name not in self.alone
        if name not in self.valued or in_code:
            return "label"
        if name in self.grouping and holds_long_integers(series):
            numbers = pd.to_numeric(series.dropna().drop_duplicates(), errors="coerce")
            if numbers.astype(float).dropna().duplicated().any():
                raise DoseResponseError(
                    f"Column {name!r} is used both as labels and as numbers, and its integers are "
                    "too long to stay distinct as numbers. Use a copy of the column for one of "
                    "the two."
                )
        return "number" if in_outcome else "either"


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
