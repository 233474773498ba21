"""Split a formula into terms, and refuse what patsy would read otherwise than it was meant."""

from __future__ import annotations

import ast
import functools
import tokenize
from dataclasses import dataclass

import patsy
from patsy.parse_formula import parse_formula

from .._errors import DoseResponseError
from . import dialects
from .terms import Term, bottom_up, expand, source

_EXAMPLES = {
    "outcome": "y ~ d + x1",
    "treatment": "d ~ x1 + x2",
    "treatment_scale": "~ x1",
    "censoring": "~ d + x1",
    "modifier": "~ x1",
    "curve_basis": "~ d + np.maximum(d - 5, 0)",
}


@dataclass(frozen=True)
class Formula:
    """The code of the left side, and of each factor of each term; the intercept is ``()``."""

    role: str
    left: str
    terms: tuple[Term, ...]

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.terms for code in term))


def parse(role: str, text: object) -> Formula:
    if not isinstance(text, str):
        raise DoseResponseError(
            f"{role} must be a formula in a string, such as {_EXAMPLES[role]!r}, "
            f"not a {type(text).__name__}."
        )
    return _parse(role, text)


@functools.lru_cache(maxsize=64)
def _parse(role: str, text: str) -> Formula:
    try:
        tree = parse_formula(text)
        left = _left_side(role, text, tree)
        formula = Formula(role, left, expand(role, tree.args[-1]))
        for code in filter(None, [left, *formula.codes]):
            _check_python(code)
    except (patsy.PatsyError, SyntaxError, tokenize.TokenError, AssertionError) as error:
        hints = dialects.syntax_hints(text)
        cause = getattr(error, "message", None) or getattr(error, "msg", "invalid syntax")
        raise DoseResponseError(
            f"The {role} formula {text!r} cannot be read: {cause}. "
            + (" ".join(hints) or f"Write it like {_EXAMPLES[role]!r}, with arithmetic in I(...).")
        ) from None
    if not formula.terms:
        raise DoseResponseError(
            f"The {role} formula {text!r} has no columns. Write '~ 1' for an intercept alone."
        )
    return formula


def _left_side(role: str, text: str, tree: patsy.parse_formula.ParseNode) -> str:
    wanted = role in ("outcome", "treatment")
    if (len(tree.args) == 2) != wanted:
        raise DoseResponseError(
            f"The {role} formula {text!r} must have {'a' if wanted else 'no'} left side. "
            f"Write it like {_EXAMPLES[role]!r}."
        )
    if not wanted:
        return ""
    node = tree.args[0]
    if node.type == "PYTHON_EXPR":
        return str(patsy.EvalFactor(node.token.extra).code)
    if role == "treatment":
        remedy = (
            "Write the dose alone there, with covariates on the right, as in 'd ~ x1 + x2'. "
            "If the dose is a sum or the like, compute it as a column of the data."
        )
    elif any(part.type == "PYTHON_EXPR" for part in bottom_up(node)):
        remedy = (
            f"For arithmetic, write I({source(node).replace(':', '*')}). Fit several outcomes "
            "one at a time. For successes and failures, use the proportion as the outcome and "
            "the number of trials as weights."
        )
    else:
        remedy = f"Write it like {_EXAMPLES[role]!r}."
    raise DoseResponseError(
        f"The left side of the {role} formula, {source(node)!r}, must be one column. {remedy}"
    )


def _check_python(code: str) -> None:
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.Lambda | ast.comprehension | ast.NamedExpr):
            raise DoseResponseError(
                f"The term {code} has a lambda, a comprehension or an assignment, which formulas "
                "do not support. Define a function, and call it in the formula."
            )
        if not isinstance(node, ast.BinOp):
            continue
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant | ast.UnaryOp):
            power = ast.unparse(ast.BinOp(node.left, ast.Pow(), node.right)).replace(" ** ", "**")
            raise DoseResponseError(
                f"In the term {code}, ^ is Python's exclusive or, not a power. Write I({power})."
            )
        if isinstance(node.op, ast.BitOr) and isinstance(node.left, ast.Constant):
            if dialects.has_loose_comparison(code):
                raise DoseResponseError(
                    f"The term {code} needs brackets. {dialects.bracket_advice(code)}"
                )
            raise SyntaxError(f"{code} is not a term")
