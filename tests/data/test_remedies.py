"""Each message's remedy, followed to the letter, gives a model."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import drdose
from tests.support import fit, panel

DATA = panel().assign(
    g=np.resize(list("abc"), 240),
    b=lambda t: t.x2 > 0,
    t=lambda t: pd.to_datetime(t.firm * 50, unit="D"),
    span=lambda t: pd.to_timedelta(t.w, unit="D"),
)
FIRST = DATA.index < 3


def told(outcome="y ~ d + x1", treatment="d ~ x1", data=DATA, **options):
    """The error, or else the notes on the data and the formulas."""
    try:
        model = drdose.DoseResponse(outcome, treatment, data, degree=1, **options)
    except drdose.DoseResponseError as error:
        return f"Error: {error}"
    return " ".join(note.text for note in model._study.specified.whole.first.design.notes)


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("poly(d, 2)", "d + I(d**2)", None),
        ("ns(d, 3)", "cr(d, df=4)", None),
        ("s(d)", "bs(d, df=4)", None),
        ("d + relevel(g)", 'C(g, Treatment("a"))', None),
        ("d + ifelse(b, 1, x1)", "np.where(condition, a, b)", "np.where(b, 1, x1)"),
        ("d + pmin(x1, x2)", "np.minimum(a, b)", "np.minimum(x1, x2)"),
        ("d + cut(w, 3)", "pd.cut(x, [0, 10, 20])", "pd.cut(w, [0, 1, 2])"),
        ("d + as.factor(g)", "C(g)", None),
        ("d + g %in% c('a')", 'g.isin(["a", "b"])', None),
        ("d + I(x1 > 0 && !b)", "I((x > 0) & ~b)", "I((x1 > 0) & ~b)"),
        ("d + (x1 > 0) | (x2 > 0)", "I((a > 0) | (b > 0))", "I((x1 > 0) | (x2 > 0))"),
        ("d + I(x1 | x2)", "I((a > 0) | (b > 0))", "I((x1 > 0) | (x2 > 0))"),
        ("d + I(0 < x1 < 1)", "I((0 < x1) & (x1 < 1))", None),
        ("d + I(b and x1 > 0)", "I(b & (x1 > 0))", None),
        ("d + I(x1^2)", "I(x1**2)", None),
        ("d + (d:x1)**2", "I((d*x1)**2)", None),
        ("d + (x1:x2)*(x1:x2)", "I((x1*x2)**2)", None),
        ("d + x1 - x2", "I(a - x2)", "I(x1 - x2)"),
        ("d + np.log(count)", "np.log1p", "np.log1p(count)"),
        ("d + t", "C(t)", None),
        ("d + span", "I((span - span.min()).dt.days)", None),
        ("I(d - d.mean())", "center(d)", None),
        ("I(d / d.std())", "standardize(d)", None),
        ("d + (x1 | unit)", "(1 | unit)", None),
        ("d + (1 + x1 || unit)", "(1 | unit)", None),
        ("d + (1 | unit) + (1 | year)", "C(g)", "(1 | unit) + C(year)"),
        ("d | unit | year", "| unit + year", "x1 | unit + year"),
        ("d | g*year", "state:year", "x1 | g:year"),
        ("d + year + I(year**2) + I(year**6) + I(year**5) + I(year**4) + I(year**3)",
         "I(center(x)**2)", "center(year) + I(center(year)**2) + I(center(year)**5)"),
    ],
)  # fmt: skip
def test_terms(wrong, advice, right):
    assert advice in told(f"y ~ {wrong}")
    assert not re.search("Error|rounding", told(f"y ~ d + {right or advice}"))


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


DOTS = DATA.assign(x1=DATA.x1.astype(str).mask(FIRST, "."))
COMMAS = DATA.to_csv(sep=";", decimal=",")
CASES = DATA.assign(g=DATA.g.mask(FIRST, "A"))
DIGITS = DATA.assign(x1=DATA.unit.astype(str))
DATED = DATA.assign(d=DATA.t)
SIZE = {"outcome": "y ~ size + x1 | unit", "treatment": "size ~ x1"}
MANY = {f"f{j}": (DATA.index // (j + 1)) % 2 for j in range(21)}
WITH_G = {"outcome": "y ~ d + g"}


@pytest.mark.parametrize(
    ("wrong", "advice", "change"),
    [
        ({"data": DOTS}, "na_values=['.']", {"data": csv(DOTS.to_csv(), na_values=["."])}),
        (
            {"data": DOTS},
            "coerce",
            {"data": DOTS.assign(x1=pd.to_numeric(DOTS.x1, errors="coerce"))},
        ),
        ({"data": csv(COMMAS, sep=";")}, "decimal=", {"data": csv(COMMAS, sep=";", decimal=",")}),
        (
            {"data": csv(DATA.to_csv(sep=";"))},
            "sep=';'",
            {"data": csv(DATA.to_csv(sep=";"), sep=";")},
        ),
        (
            {"data": DATA.set_index("x1")},
            "reset_index()",
            {"data": DATA.set_index("x1").reset_index()},
        ),
        (
            {"data": CASES, **WITH_G},
            ".str.strip().str.lower()",
            {"data": CASES.assign(g=CASES.g.astype("string").str.strip().str.lower())},
        ),
        (
            {"data": CASES, **WITH_G},
            "astype('category')",
            {"data": CASES.astype({"g": "category"})},
        ),
        ({"data": DIGITS}, "C(x1)", {"outcome": "y ~ d + C(x1)", "treatment": "d ~ C(x1)"}),
        ({"data": DIGITS}, "to_numeric", {"data": DIGITS.assign(x1=pd.to_numeric(DIGITS.x1))}),
        (
            {"data": DATED},
            "(t - t.min()).dt.days",
            {"data": DATA.assign(d=(DATA.t - DATA.t.min()).dt.days)},
        ),
        ({"weights": "span"}, "total_seconds", {"weights": DATA.span.dt.total_seconds() / 86400}),
        (
            {"weights": DATA.w.set_axis(DATA.index + 1)},
            "to_numpy()",
            {"weights": DATA.w.to_numpy()},
        ),
        (
            {"data": DATA.assign(x1=DATA.x1.mask(FIRST, np.inf))},
            "NaN",
            {"data": DATA.assign(x1=DATA.x1.mask(FIRST))},
        ),
        (
            {"data": DATA.assign(x1=DATA.x1.mask(FIRST)), "missing": "raise"},
            "missing='drop'",
            {"missing": "drop"},
        ),
        ({"outcome": "y ~ d + offset(w)"}, "offset=", {"outcome": "y ~ d", "offset": "w"}),
        ({"outcome": "y - x2 ~ d"}, "I(y - x2)", {"outcome": "I(y - x2) ~ d"}),
        (
            {"outcome": "y ~ d + is late", "data": DATA.assign(**{"is late": DATA.b})},
            'Q("is late")',
            {"outcome": 'y ~ d + Q("is late")'},
        ),
        ({"outcome": "y ~ d + C(x2)"}, "cluster=", {"outcome": "y ~ d", "cluster": "x2"}),
        (SIZE, "random intercept", {"outcome": "y ~ size + x1 + (1 | unit)"}),
        (
            {**SIZE, "treatment": "size ~ x1 | unit"},
            "cluster='unit'",
            {"outcome": "y ~ size", "treatment": "size ~ x1", "cluster": "unit"},
        ),
        ({"outcome": "y ~ d | x2:x1"}, "cluster='x2'", {"outcome": "y ~ d", "cluster": "x2"}),
        (
            {"outcome": "y ~ d | one + unit", "data": DATA.assign(one=1)},
            "finer level",
            {"cluster": "unit"},
        ),
        (
            {"treatment_scale": "~ x1 | unit"},
            "treatment formula",
            {"treatment_scale": "~ x1", "treatment": "d ~ x1 | unit"},
        ),
        (
            {"outcome": f"y ~ d | unit + {' + '.join(MANY)}", "data": DATA.assign(**MANY)},
            "C(g)",
            {"outcome": f"y ~ d + C(f0) + C(f1) | unit + {' + '.join(list(MANY)[2:])}"},
        ),
        ({"by": "x2"}, "Cut", {"data": DATA.assign(x2=pd.qcut(DATA.x2, 2))}),
        ({"by": "one", "data": DATA.assign(one=1)}, "Leave by out", {"by": None}),
        ({"data": [DATA] * 1001}, "first", {"data": [DATA] * 3}),
        (
            {"data": DATA.to_dict("records")},
            "pandas.DataFrame(data)",
            {"data": pd.DataFrame(DATA.to_dict("records"))},
        ),
    ],
)
def test_data_and_options(wrong, advice, change):
    message = told(**wrong)
    assert message.startswith("Error")
    assert advice in message
    assert not told(**wrong | change).startswith("Error")


def test_too_wide_a_curve_basis():
    with pytest.raises(drdose.DoseResponseError, match="limit is.*curve_basis='spline'"):
        fit("y ~ d", "d ~ x1", panel(100), curve_basis="~ bs(d, df=520)")
    assert fit("y ~ d", "d ~ x1", panel(100), curve_basis="spline").curve().notna().all(axis=None)
