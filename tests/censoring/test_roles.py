"""Each model takes the variables of its own roles, and the outcome predicts nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import drdose
from benchmarks.survival import Cohort
from tests.support import fit, said, warned

DATA = Cohort(500, level=-0.7, other=-1).sample(0)
DATA = DATA.assign(
    died=1 * (DATA.status > 0),
    entry=np.random.default_rng(0).uniform(40, 70, 500),
    y=DATA.d + DATA.x1 + np.sin(DATA.index),
)
DATA = DATA.assign(exit=DATA.entry + DATA.time)


def with_a_mediator(n=3000):
    """The dose's effect is 2, half of it through a mediator that also makes people drop out."""
    rng = np.random.default_rng(1)
    x, e, v, u = rng.normal(size=(4, n))
    d = 0.5 * x + e
    y = np.where(rng.random(n) < expit(1.5 - 0.5 * (d + v)), 2 * d + v + x + u, np.nan)
    return pd.DataFrame({"x": x, "d": d, "mediator": d + v, "y": y})


@pytest.mark.parametrize("flexible", [False, True])
@pytest.mark.parametrize("censoring", ["~ d + x + mediator", "~ 1 + mediator:x + mediator"])
def test_a_predictor_of_dropout_is_no_confounder(flexible, censoring):
    results = fit("y ~ d + x", "d ~ x", with_a_mediator(), censoring=censoring, flexible=flexible)
    effect = results.contrast(1, 0).iloc[0]
    assert abs(effect.estimate - 2) < 3.3 * effect.std_err < 0.4
    assert not results.specification_check().term.str.contains("mediator").any()


@pytest.mark.parametrize("options", [{}, {"censoring": "~ d"}, {"flexible": True}])
def test_a_confounder_of_the_treatment_formula_may_drive_censoring(options):
    rng = np.random.default_rng(1)
    x, z, e = rng.normal(size=(3, 12_000))
    dies, lost = rng.exponential([1 / (0.15 * np.exp(0.3 * x + z)), 1 / (0.12 * np.exp(z))])
    data = {"x": x, "z": z, "d": 0.3 * x + 0.5 * z + e, "t": np.minimum(dies, lost)}
    data["ev"] = dies <= lost
    results = fit("Surv(t, ev) ~ d + x", "d ~ x + z", data, horizon=5, **options)
    risk = results.curve(0).iloc[0]
    assert abs(risk.estimate - np.mean(dies <= 5)) < 3.3 * risk.std_err < 0.05
    assert "the terms of all formulas" in results.methods(supplement=True)


@pytest.mark.parametrize(
    ("outcome", "censoring"), [("Surv(time, died)", None), ("gaps", True)], ids=["time", "missing"]
)
def test_the_default_censoring_model_has_the_terms_of_both_formulas(outcome, censoring):
    data = DATA.assign(gaps=DATA.y.mask(DATA.x2 + np.sin(DATA.index) > 1))
    options = {} if censoring else {"horizon": 4}
    default, written = (
        fit(f"{outcome} ~ d + x1", "d ~ x1 + x2", data, censoring=given, **options).apo()
        for given in (censoring, "~ x2 + d + x1")
    )
    pd.testing.assert_frame_equal(default, written, rtol=1e-6)


@pytest.mark.parametrize(
    ("outcome", "treatment", "censoring", "message"),
    [
        ("Surv(time, died) ~ d", "x1", "died", r"event \('died'\).*what predicts who is lost"),
        ("Surv(time, died) ~ d + died", "x1", None, r"event \('died'\).*outcome formula"),
        ("Surv(time, status > 0) ~ d", "C(status)", None, "event .*treatment formula"),
        ("Surv(time, died) ~ d + np.log1p(time)", "x1", None, r"follow-up \('time'\)"),
        ("Surv(exit - entry, died) ~ d + exit", "x1", None, r"follow-up \('exit'\)"),
    ],
)
def test_the_time_and_the_event_are_no_predictors(outcome, treatment, censoring, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        fit(outcome, f"d ~ {treatment}", DATA, horizon=4, censoring=censoring)


def test_the_entry_may_be_a_confounder():
    results = fit("Surv(exit - entry, died) ~ d + entry", "d ~ entry", DATA, horizon=4)
    assert "FormulaWarning" not in warned(results)


@pytest.mark.parametrize(
    ("copy", "what"),
    [
        (1 - DATA.died, "who had the event"),
        (DATA.status.map({0: "b", 1: "a", 2: "c"}), "who had the event"),
        (365.25 * DATA.time, "the time of follow-up"),
        (DATA.time.round(), "the time of follow-up"),
    ],
)
def test_a_copy_of_either_warns(copy, what):
    data = DATA.assign(z=copy)
    results = fit("Surv(time, died) ~ d", "d ~ x1", data, horizon=4, censoring="~ z")
    assert f"copy of {what}" in said(results, "column z")


def test_so_does_a_copy_of_an_ordinary_outcome_or_of_its_gaps():
    data = DATA.assign(z=1 * (DATA.y > 0), gaps=DATA.y.mask(DATA.died == 1))
    assert "copy of the outcome" in said(fit("y ~ d + z", "d ~ x1", data), "column z")
    results = fit("gaps ~ d", "d ~ x1", data, censoring="~ died")
    assert "whose outcome is missing" in said(results, "column died")


def test_a_close_predictor_or_a_rare_dummy_is_no_copy():
    data = DATA.assign(before=DATA.y + 0.05 * np.cos(DATA.index), top=DATA.y.rank() == 500)
    assert "FormulaWarning" not in warned(fit("y ~ d + before + top", "d ~ x1", data))


def test_a_part_of_the_event_as_a_predictor_warns():
    results = fit("Surv(time, (died == 1) & (status != 2)) ~ d", "d ~ died", DATA, horizon=4)
    assert any("'died' is part of the event" in note for note in results.notes)
