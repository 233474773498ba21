"""What a message about a curve or a shift advises is followed here, and must work."""

import re
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import drdose
from drdose._outcome.methods import METHODS
from tests.support import confounded

DATA = confounded().assign(
    zeros=lambda t: t.positive * (t.index % 3 > 0),
    few=lambda t: t.positive * (t.index >= 12),
    three=lambda t: np.digitize(t.d, [-0.5, 0.5]),
    rare=lambda t: t.event * (t.d < 1),
    steep=lambda t: np.maximum(3 * t.d + t.x2, 0),
    tied=lambda t: t.d + 1.2 * (t.g == "b") + t.x1**2 / 2,
    wavy=lambda t: t.y + 2 * np.sin(2 * t.d),
    rounded=lambda t: np.round(4 * t.d),
    sticky=lambda t: t.x1 + 0.5 * t.d,
    small=lambda t: np.where((t.index < 45), "s", "t"),
)


class Custom:
    def fit(self, X, dose, weights):
        fitted = sm.WLS(dose, X, weights).fit()
        return stats.norm(fitted.fittedvalues, np.sqrt(fitted.scale))


def said(outcome="y ~ d + x1", treatment="d ~ x1", shift=None, ask=None, **options):
    """Every warning or note that could have been one, and any error after the word Refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = drdose.DoseResponse(outcome, treatment, DATA, **options)
            results = model.fit_shift(**shift, n_boot=0) if shift else model.fit(n_boot=0)
            if ask:
                ask(results)
        except drdose.DoseResponseError as error:
            return f"Refused: {error}"
    lesser = [note for note in results.notes if "This is only a note" in note]
    return " ".join([*(str(each.message) for each in caught), *lesser])


def on(dose, outcome="y", **more):
    return {"outcome": f"{outcome} ~ {dose} + x1", "treatment": f"{dose} ~ x1", **more}


def ratio(results):
    results.contrast(1, -1, "ratio")


# The call, the words of its fault, and each remedy: its words, and the change that follows it.
CASES = [
    (
        on("zeros", point_mass=None, curve_basis="log", support=(0, 2)),
        "needs doses above 0",
        {
            "point_mass=0": {"point_mass": 0, "support": None},
            "start support above 0": {"support": (0.3, 2)},
            "curve_basis='spline'": {"curve_basis": "spline"},
        },
    ),
    (on("zeros", point_mass=None), "no continuous", {"point_mass=[0.0]": {"point_mass": [0.0]}}),
    (
        on("three"),
        "no continuous",
        {"treatment_family='negative_binomial'": {"treatment_family": "negative_binomial"}},
    ),
    (
        on("few", curve_basis="log", ask=lambda r: r.curve(0)),
        "has no value",
        {"point_mass=[0.0]": {"point_mass": [0.0]}},
    ),
    (
        {"degree": 3, "strata": 3, "slides": 1},
        "more than the 3",
        {"Lower the degree": {"degree": 2}, "raise strata": {"strata": 4}, "slides": {"slides": 2}},
    ),
    (on("three", degree=3), "more than the 3", {"Lower the degree.": {"degree": 2}}),
    (
        {"outcome": "wavy ~ d + x1", "degree": 1},
        "misses the",
        {"raise degree": {"degree": 5}, "narrow the support": {"support": (-0.5, 0.5)}},
    ),
    (
        {"outcome": "steep ~ d + x1", "degree": 1},
        "never negative",
        {"family='poisson'": {"family": "poisson"}},
    ),
    (
        {"outcome": "rare ~ d + x1", "family": "binomial", "strata": 8, "degree": 2},
        "predicted perfectly",
        {"fewer strata": {"strata": 3, "slides": 1}, "narrow the support": {"support": (-1.5, 1)}},
    ),
    (
        {"outcome": "y ~ tied + g + I(x1**2)", "treatment": "tied ~ x2"},
        "still correlated",
        {"Add I(x1 ** 2) + g to": {"treatment": "tied ~ x2 + g + I(x1 ** 2)"}},
    ),
    (on("sticky"), "Poor overlap", {"fit_shift()": {"shift": {"by": 0.2}}}),
    (
        {"shift": {"by": 2.5}},
        "too large for these data",
        {"smaller shift": {"shift": {"by": 0.5}}},
    ),
    (
        on("rounded", shift={"by": 0.5}),
        "coarsely rounded",
        {"multiple of the rounding": {"shift": {"by": 1}}},
    ),
    (
        {"by": "small", "strata": 10},
        "in each stratum",
        {"fewer strata": {"strata": 3}},
    ),
    (
        {"exposure": "time"},
        "needs a log link",
        {
            "family='poisson'": {"family": "poisson", "outcome": "count ~ d"},
            "use offset": {"exposure": None, "offset": "time"},
        },
    ),
    (
        {"ask": ratio},
        "is undefined here",
        {"scale='difference'": {"ask": lambda r: r.contrast(1, -1)}},
    ),
    (
        {"degree": 0, "outcome": "x2 ~ d", "ask": lambda r: r.optimum()},
        "has no optimum",
        {"Raise degree": {"degree": 2}},
    ),
    (
        {"method": "outcome", "ask": lambda r: r.shape_test("linear")},
        "cannot be tested",
        {"more flexible outcome formula": {"outcome": "y ~ d + I(d**2) + x1"}},
    ),
    ({"ask": lambda r: r.curve(2.5)}, "extrapolates", {"wider support": {"support": (-2, 2.6)}}),
    (
        {"method": "zhang", "shift": {"by": 0.3}},
        "no form",
        {"method='outcome'": {"method": "outcome"}},
    ),
]


@pytest.mark.parametrize(("call", "fault", "remedies"), CASES, ids=[case[1] for case in CASES])
def test_a_remedy_removes_the_fault(call, fault, remedies):
    message = said(**call)
    assert fault in message
    for words, change in remedies.items():
        assert words in message
        after = said(**call | change)
        assert fault not in after
        assert "Refused" not in after


@pytest.mark.parametrize(
    "call",
    [
        *(on("sticky", method=method) for method in METHODS if method != "outcome"),
        on("sticky", cap=False),
        on("sticky", treatment_family=Custom()),
        on("three"),
        on("zeros", method="zhang"),
        {
            "outcome": "y ~ visits + x1",
            "treatment": "visits ~ I(x1 > 9)",
            "treatment_family": "poisson",
        },
        {"outcome": "y ~ three", "treatment": "np.log1p(three) ~ x1"},
    ],
)
def test_no_option_that_a_warning_names_is_then_refused(call):
    message = said(**call)
    changes = [{name: value} for name, value in re.findall(r"(\w+)='(\w+)'", message)]
    changes += [{"trim": 0.9}] * ("lower trim" in message)
    changes += [{"treatment_scale": "~ x1"}] * ("treatment_scale" in message)
    changes += [{"shift": {"by": 1}}] * ("fit_shift()" in message)
    for masses in re.findall(r"point_mass=\[(.*?)\]", message * ("mere rounding" in message)):
        changes.append({"point_mass": float(masses), "method": "augmented"})
    assert message
    assert [after for change in changes if "Refused" in (after := said(**call | change))] == []
