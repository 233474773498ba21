"""Work out what each name in a formula's code stands for: a column, or something of the caller."""

from __future__ import annotations

import ast
import builtins
import math
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._data.columns import Variable, holds_long_integers, read
from .._data.source import DataSource
from .._errors import DoseResponseError, Note
from .._types import Array
from .binder import ABSENT, Binder
from .comparisons import on_comparison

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
        self, dose: str, outcome: list[str], notes: list[Note]
    ) -> dict[str, tuple[Variable, Array]]:
        """Each variable, and which of its rows are missing. ``outcome`` names the outcome's."""
        found = {}
        for name, series in self.series.items():
            use = "number" if name == dose else self._use(name, name in outcome)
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
