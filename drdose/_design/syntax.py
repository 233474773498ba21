"""Split a formula into terms, and refuse what patsy would read otherwise than it was meant."""

from __future__ import annotations

import ast
import functools
import re
import tokenize
from dataclasses import dataclass

import patsy
from patsy.parse_formula import parse_formula

from .._errors import DoseResponseError

Term = tuple[str, ...]

_EXAMPLES = {"outcome": "y ~ d + x1", "treatment": "d ~ x1 + x2", "treatment_scale": "~ x1"}

# Spellings from R. They are looked up only to explain a formula that cannot be read.
_FROM_R = {
    r"\^": "Write a power as I(d**2), and all pairwise interactions as (a + b)**2.",
    r"[~+]\s*\.\s*($|[-+])": "'.' for all other columns is not supported: list the columns.",
    r"\bas\.factor\b": "Write C(g) for as.factor(g).",
    r"\bas\.(numeric|integer)\b": "Convert the column with pandas.to_numeric instead.",
    r"`": 'Quote a name as Q("my name"), not with backticks.',
    r"%in%": 'Write g.isin(["a", "b"]) for %in%.',
    r"\$": "Name columns without their data frame: x, not df$x.",
    r"\|": "Random and absorbed effects are not supported: write C(g), or pass cluster='g'.",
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
        _check_operators(text, tree.args[-1])
        terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
        formula = Formula(role, left, tuple(tuple(f.code for f in t.factors) for t in terms))
        for code in filter(None, [left, *formula.codes]):
            _check_python(code)
    except (patsy.PatsyError, SyntaxError, tokenize.TokenError, AssertionError) as error:
        hints = [hint for pattern, hint in _FROM_R.items() if re.search(pattern, text)]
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


def _source(text: str, node: patsy.parse_formula.ParseNode) -> str:
    return text[node.origin.start : node.origin.end]


def _left_side(role: str, text: str, tree: patsy.parse_formula.ParseNode) -> str:
    wanted = role != "treatment_scale"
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
    source = _source(text, node)
    proportion = (
        " For successes and failures, use the proportion as the outcome and the number of "
        "trials as weights."
    )
    raise DoseResponseError(
        f"The left side of the {role} formula, {source!r}, must be one column. "
        f"For arithmetic, write I({source})." + (proportion if role == "outcome" else "")
    )


def _check_operators(text: str, node: patsy.parse_formula.ParseNode) -> None:
    """Refuse operators that look like arithmetic but do nothing, as in ``d**2`` or ``a - b``."""
    for arg in node.args:
        _check_operators(text, arg)
    if len(node.args) != 2 or node.type not in ("**", "*", ":", "-"):
        return
    first, second = (_source(text, arg) for arg in node.args)
    if node.type == "-":
        if node.args[1].type == "PYTHON_EXPR" and not _terms(second) <= _terms(first):
            raise DoseResponseError(
                f"In a formula, '- {second}' removes a term, and {text!r} has no such term to "
                f"remove. For a difference, write I(a - {second}); otherwise leave it out."
            )
    elif (node.type == "**" or first == second) and len(_terms(first)) == 1:
        raise DoseResponseError(
            f"In a formula, {first}{node.type}{second} means just {first}, so the power would "
            f"vanish. Write I({first.replace(':', '*')}**{second if node.type == '**' else 2})."
        )


def _terms(source: str) -> set[patsy.Term]:
    return set(patsy.ModelDesc.from_formula(source).rhs_termlist) - {patsy.INTERCEPT}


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
            raise SyntaxError(f"{code} is not a term")
