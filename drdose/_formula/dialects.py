"""What to write for the spellings of R and Stata. They are looked up only to explain an error."""

from __future__ import annotations

import ast
import functools
import re

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_SPLINE = "Write cr(d, df=4) for a natural cubic spline, or bs(d, df=4) for a B-spline."

NAMES = {
    "poly": "Write d + I(d**2) for poly(d, 2).",
    **dict.fromkeys(("ns", "s", "rcs", "pspline"), _SPLINE),
    "Surv": "Write Surv(time, event) as the outcome formula's whole left side.",
    "offset": "Pass offset= or exposure= instead of a term.",
    "strata": "Write C(z) to adjust for it, or pass by= for estimates within each level.",
    "cluster": "Pass cluster= instead of a term.",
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
_SYNTAX = {
    r"\^": "Write a power as I(d**2), and all pairwise interactions as (a + b)**2.",
    r"[-~+(*:/]\s*\.\s*($|[-+)*:/^])": (
        "'.' for all other columns is not supported: list the columns."
    ),
    r"\bas\.factor\b": "Write C(g) for as.factor(g).",
    r"\bas\.(numeric|integer)\b": "Convert the column with pandas.to_numeric instead.",
    r"`": 'Quote a name as Q("my name"), not with backticks.',
    r"%in%": 'Write g.isin(["a", "b"]) for %in%.',
    r"\$": "Name columns without their data frame: x, not df$x.",
    r"(?<!\|)\|(?!\|)": (
        "Write unit effects as '| unit + year' at the end, or as the term '+ (1 | unit)'. "
        "For 'or', write I((a > 0) | (b > 0))."
    ),
    r"&&|\|\||!(?!=)": "Write &, | and ~ for 'and', 'or' and 'not', as in I((x > 0) & ~b).",
    r"\w::": "Leave out R's package prefix, such as splines::.",
    "#": (
        "Stata's # and ## are not supported, nor are comments. Write d + I(d**2) for c.d##c.d, "
        "d*C(g) for c.d##i.g, and d:x for c.d#c.x."
    ),
}


def without_strings(text: str) -> str:
    return re.sub(_STRING, "''", text)


def syntax_hints(formula: str) -> list[str]:
    bare = without_strings(formula)
    hints = [hint for pattern, hint in _SYNTAX.items() if re.search(pattern, bare)]
    return hints + [NAMES[name] for name in re.findall(r"::(\w+)", bare) if name in NAMES]


def prefix_hint(prefix: str, column: str) -> str:
    """For Stata's ``i.g`` and its kin; empty if the prefix is not one of Stata's."""
    if prefix == "c":
        return f"Write just {column}."
    if prefix in ("i", "ibn"):
        return f"Write C({column})."
    if base := re.fullmatch(r"i?b(\d+)", prefix):
        return f"Write C({column}, Treatment({int(base[1])}))."
    if re.fullmatch(r"[LFDlfd]\d*", prefix):
        return "Compute a lag, lead or difference as a column of the data."
    return ""


def has_loose_comparison(code: str) -> bool:
    """Whether & or | stands in a comparison without brackets, where Python applies it first."""
    if "&" not in code and "|" not in code:
        return False
    raw = code.encode()
    return any(
        isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
        and not (side is node.left and _tests_bits(side))
        and not (
            raw[: side.col_offset].rstrip().endswith(b"(")
            and raw[side.end_col_offset :].lstrip().startswith(b")")
        )
        for node in ast.walk(ast.parse(code, mode="eval"))
        if isinstance(node, ast.Compare)
        for side in [node.left, *node.comparators]
    )


def _tests_bits(node: ast.expr) -> bool:
    """As in ``flags.astype(int) & 4 > 0``, which means what Python takes it to."""
    return isinstance(getattr(node, "right", None), ast.Constant) and "astype" in ast.dump(node)


def regrouped(code: str) -> str:
    """The code with the brackets that make Python read its conditions as R and Stata do."""
    words = {"&": " and ", "|": " or "}
    spelt = re.sub(f"{_STRING}|[&|]", lambda found: words.get(found[0], found[0]), code)
    return ast.unparse(_Elementwise().visit(ast.parse(spelt, mode="eval")))


def bracket_advice(code: str) -> str:
    return (
        "Python applies & and | before a comparison, and 'and', 'or', 'not' and chained "
        f"comparisons do not work on columns. Write {regrouped(code)}."
    )


class _Elementwise(ast.NodeTransformer):
    """Rewrites ``and``, ``or``, ``not`` and ``a < b < c`` with ``&``, ``|`` and ``~``."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([self.visit(value) for value in node.values], op)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        op = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(op, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [self.visit(side) for side in [node.left, *node.comparators]]
        links = zip(sides, node.ops, sides[1:], strict=False)
        return _joined([ast.Compare(a, [op], [b]) for a, op, b in links], ast.BitAnd())


def _joined(parts: list[ast.expr], op: ast.operator) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, op, right), parts)
