"""Columns computed from the dose beforehand are found, and honest covariates are left alone."""

import numpy as np
import pandas as pd
import pytest

from drdose._errors import DoseResponseError


@pytest.mark.parametrize(
    "make",
    [
        lambda df: df.d**2,
        lambda df: (df.d**2).astype("float32"),
        lambda df: (df.d - df.d.mean()) ** 2,
        lambda df: np.log10(df.d),
        lambda df: 1000 * df.d + 5,
        lambda df: df.d * df.x1,
        lambda df: (df.d - 3) * (df.x1 - 1),
    ],
)
@pytest.mark.parametrize("formulas", [("y ~ d + x1 + z", "d ~ x1"), ("y ~ d", "d ~ x1 + z")])
def test_an_exact_equation_is_an_error(df, build, make, formulas):
    with pytest.raises(DoseResponseError, match=r"'z' is computed from the dose.*I\(d\*\*2\)"):
        build(df.assign(z=make(df)), *formulas)


@pytest.mark.parametrize(
    "make",
    [
        lambda df: (df.d**2).round(1),
        lambda df: df.d > 3,
        lambda df: df.d.between(2, 3),
        lambda df: pd.qcut(df.d, 4),
        lambda df: pd.cut(df.d, [0, 2, 3, 99], labels=["low", "mid", "high"]).astype(str),
        lambda df: np.maximum(df.d - 3, 0),
        lambda df: np.sin(2 * df.d),
        lambda df: df.d.rank(),
        lambda df: df.d * (df.g == "a"),
    ],
)
def test_a_pattern_is_a_warning(df, build, make):
    (note,) = build(df.assign(z=make(df)), "y ~ d + z")[0].notes
    assert note.kind == "FormulaWarning"
    assert "'z'" in note.text


def test_the_square_of_a_dose_with_few_values(df, build):
    (note,) = build(df.assign(d=df.k, z=df.k**2), "y ~ d + z")[0].notes
    assert "I(d**2)" in note.text


def test_any_dose_against_none(df, build):
    (note,) = build(df.assign(d=df.d * df.b), "y ~ d + b")[0].notes
    assert "'b'" in note.text


@pytest.mark.parametrize("n_doses", [4, 6, 12, 30, 100, 600])
def test_no_alarm_on_honest_covariates(build, n_doses):
    rng = np.random.default_rng(n_doses)
    for _ in range(15):
        unit = np.arange(600) % n_doses
        dose = rng.normal(size=n_doses)
        data = {
            "d": dose[unit],
            "y": rng.normal(size=600),
            "close": (dose + 0.1 * rng.normal(size=n_doses))[unit],
            "closer": dose[unit] + 0.002 * rng.normal(size=600),
            "dummy": (dose + rng.normal(size=n_doses) > 0)[unit],
            "score": rng.integers(0, 4, n_doses)[unit],
            "top": (dose == dose.max())[unit],
            "rare": np.arange(600) == 7,
        }
        design, _ = build(data, "y ~ d + close + closer + dummy + score + top + rare", "d ~ 1")
        assert not [note for note in design.notes if note.kind]


def test_bins_of_a_dose_with_few_values_get_a_plain_note(df, build):
    dose = df.index % 12
    (note,) = build(df.assign(d=dose, high=dose > 7), "y ~ d + high")[0].notes
    assert not note.kind
    assert "'high' splits the rows" in note.text


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("term", "make"),
    [
        ("g", lambda df: df.d * (df.g == "a")),
        ("g", lambda df: ((df.d - df.d.mean()) * (df.g == "b")).astype("float32")),
        ("g", lambda df: df.d * df.g.map({"a": 1, "b": 2, "c": 7})),
        ("g", lambda df: (df.d - 3) ** 2 * (df.g == "a")),
        ("g", lambda df: np.log(df.d) * (df.g != "a")),
        ("g", lambda df: df.d - df.d.groupby(df.g).transform("mean")),
        ("C(k)", lambda df: (df.d - 3) * (df.k == 2)),
        ("I(x2 > 2)", lambda df: (df.d - 3) * (df.x2 > 2)),
    ],
)
def test_a_product_with_a_factor_is_an_error(df, refusal, dtype, term, make):
    data = df.assign(z=make(df)).astype({"g": dtype})
    assert "'z' is computed from the dose" in refusal(data, f"y ~ d + {term} + z")


@pytest.mark.parametrize("periods", [2, 3, 6])
def test_no_alarm_on_a_panel(build, periods):
    rng = np.random.default_rng(periods)
    cell = np.arange(1200) % (40 * periods)
    dose, z = rng.normal(size=(2, 40 * periods))
    data = {"d": dose[cell], "z": z[cell], "unit": cell % 40, "y": rng.normal(size=1200)}
    data["sparse"] = rng.normal(size=1200) * (cell % 40 == 7)
    assert not build(data, "y ~ d + z + sparse + C(unit)", "d ~ 1")[0].notes
