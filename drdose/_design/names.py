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

from .._errors import DoseResponseError
from .binder import ABSENT, Binder
from .table import DataSource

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
