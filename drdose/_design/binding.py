"""From the formulas' text to expressions that are bound to the data's columns."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from .._data.columns import Variable
from .._errors import DoseResponseError, Note
from .._formula import dialects
from .._formula.bars import EffectTerms, split_effects
from .._formula.factors import Factor
from .._formula.names import Expression, Scope
from .._formula.surv import left_codes
from .._formula.syntax import Formula, parse

_AS_FIXED = (
    "A slope compares each unit's doses with that unit's own mean, so the {role} formula's random "
    "intercept for {unit} acts as fixed effects. To compare between units as well, keep it in the "
    "outcome formula alone."
)


def bind(
    texts: Mapping[str, str], scope: Scope, notes: list[Note], for_slopes: bool
) -> tuple[dict[str, Formula], dict[str, Expression], dict[str, EffectTerms]]:
    unit_terms = {}
    formulas: dict[str, Formula] = {}
    expressions: dict[str, Expression] = {}
    for role, text in texts.items():
        try:
            kind = role.split()[-1]
            plain, effects = split_effects(kind, text, scope.table, notes)
            formula = parse(kind, plain)
            if effects is not None and effects.random and for_slopes and kind == "treatment":
                effects = replace(effects, random=False)
                notes.append(Note(_AS_FIXED.format(role=role, unit=effects.names[0])))
            if effects is not None:
                unit_terms[role] = effects
            # Fixed effects span the intercept, so factors are coded with one.
            if kind == "modifier" or (effects is not None and not effects.random):
                formula = replace(formula, terms=((), *filter(None, formula.terms)))
            formulas[role] = formula
            for code in [
                *(left_codes(formula.left) if role == "outcome" else [formula.left]),
                *formula.codes,
            ]:
                if code and code not in expressions:
                    expressions[code] = scope.bind(code)
        except DoseResponseError as error:
            raise DoseResponseError(f"{error}{scope.table.quoting_advice(text)}") from None
        except RecursionError:
            raise DoseResponseError(
                f"A term of the {role} formula is too long or too deeply nested for Python. "
                "Compute it as a column of the data."
            ) from None
    return formulas, expressions, unit_terms


def check_brackets(factor: Factor, scope: Scope, columns: Mapping[str, Variable]) -> None:
    """``b & x > 0`` runs, but as ``(b & x) > 0``. It may stand only if that comes to the same."""
    if not dialects.has_loose_comparison(factor.code):
        return
    with contextlib.suppress(DoseResponseError):
        expression = scope.bind(dialects.regrouped(factor.code))
        if np.array_equal(Factor(expression, columns, factor.dose).values, factor.values):
            return
    raise DoseResponseError(
        f"The term {factor.code} needs brackets. {dialects.bracket_advice(factor.code)}"
    )


def dose_parts(
    code: str, scope: Scope, columns: Mapping[str, Variable], dose: str
) -> Iterator[Factor]:
    """The calls and comparisons of the dose alone, such as ``d > 3`` in ``I(x * (d > 3))``."""
    stack: list[ast.AST] = [ast.parse(code)]
    while stack:
        node = stack.pop()
        if isinstance(node, ast.Call | ast.Compare):
            # A part need not make sense by itself, as np.log(d) within np.where(d > 0, ...).
            with contextlib.suppress(DoseResponseError):
                expression = scope.bind(ast.get_source_segment(code, node) or "")
                if expression.names == [dose]:
                    yield Factor(expression, columns, dose)
                    continue
        stack += reversed(list(ast.iter_child_nodes(node)))
