"""A fault of the weights is a warning where it biases the estimates, and a note elsewhere."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import drdose
from tests.support import bent, confounded, fit, said, warned

POOR = drdose.datasets.simulate_confounded(r2=0.7, seed=0)
RIGHT = "y ~ d + I(d**2) + x1 + x2", "d ~ x1 + x2"
WAVY = POOR.data.assign(y=lambda t: t.y + np.sin(2 * t.d) * t.x1)


def test_an_imbalance_is_a_note_unless_it_moves_the_curve():
    data = bent(6000).assign(y=lambda t: t.y + 3 * t.x2)
    harmless = fit("y ~ d + I(abs(x1)) + x2", "d ~ I(abs(x1))", data)
    harmful = fit("y ~ d + I(abs(x1)) + I(x2 > 0)", "d ~ I(abs(x1))", data)
    assert "only a note" in said(harmless, "balance")
    assert "BalanceWarning" in warned(harmful) - warned(harmless)


def test_so_is_a_family_that_does_not_fit():
    data = confounded(2000).assign(d=lambda t: np.exp(t.d), y=lambda t: t.y + 3 * t.x2)
    harmless = fit("y ~ np.log(d) + I(np.log(d)**2) + x1 + x2", RIGHT[1], data)
    assert "only a note" in said(harmless, "calibration")
    assert "CalibrationWarning" in warned(fit("y ~ d + x1", RIGHT[1], data)) - warned(harmless)


def test_poor_overlap_is_marked_without_a_warning_while_the_outcome_model_holds():
    results = drdose.DoseResponse(*RIGHT, POOR.data).fit(n_boot=0)
    assert "only a note" in said(results, "overlap")
    assert "cannot support" in said(results, "unsupported strata")
    assert not results.supported(results.curve(1.8).dose).any()
    assert "cannot support" in str(drdose.compare({"a": results}, doses=1.8))


def test_otherwise_the_fit_warns_and_so_does_asking_about_such_a_dose(tmp_path):
    fit(*RIGHT, WAVY, method="weighted").save(tmp_path / "fit.json")
    results = drdose.load(tmp_path / "fit.json")
    assert "OverlapWarning" in warned(results)
    results.curve(0)
    for ask in (results.curve, results.slope, lambda dose: results.contrast(0, dose)):
        with pytest.warns(drdose.OverlapWarning, match="cannot support d = 1.8"):
            ask(1.8)
    with pytest.warns(drdose.OverlapWarning, match="cannot support some"):
        drdose.compare({"a": results}, doses=1.8)


@pytest.mark.parametrize("options", [{"method": "weighted"}, {"flexible": True}])
def test_an_effect_that_bends_with_the_dose_is_found_and_the_advice_mends_it(options):
    before = fit(*RIGHT, WAVY, **options)
    term = re.search(r"most to blame is (.*?), which", said(before, "specification"))[1]
    assert term == "x1:cr(d, df=5)"
    after = fit(f"{RIGHT[0]} + {term}", RIGHT[1], WAVY, **options)
    assert not warned(after)
    truth = POOR.true_curve(0.3) - POOR.true_curve(-0.3) + 2 * np.sin(0.6) * WAVY.x1.mean()
    found = after.contrast(0.3, -0.3).iloc[0]
    assert abs(found.estimate - truth) < 3 * found.std_err


def test_a_stratum_that_rests_on_one_row_warns_even_with_the_right_outcome_formula():
    data = confounded(2000)
    data.loc[0, ["x1", "x2", "d"]] = 10, 10, -1
    data["y"] = data.d + data.x1 + np.random.default_rng(1).normal(size=2000)
    results = fit("y ~ d + x1", RIGHT[1], data, trim=None)
    assert results.overlap().ess.min() < 2
    assert warned(results) >= {"OverlapWarning"}
    assert "SpecificationWarning" not in warned(results)


@pytest.mark.parametrize("censored", [False, True])
def test_poor_follow_up_warns_if_the_outcome_formula_misfits_the_units_that_are_lost(censored):
    rng = np.random.default_rng(0)
    x, d, noise = rng.normal(size=(3, 3000))
    eta = 0.4 * d + 0.6 * (x + 0.5) ** 2 - 2
    event, lost = rng.exponential(size=(2, 3000)) / np.exp([eta, 2.5 * x - 0.5])
    y = np.where(rng.random(3000) < expit(3.5 * x - 1.5), np.nan, eta + noise)
    data = pd.DataFrame({"x": x, "d": d, "y": y, "t": np.minimum(event, lost), "e": event < lost})
    left, options = ("Surv(t, e)", {"horizon": 1}) if censored else ("y", {"censoring": True})
    wrong = fit(f"{left} ~ d + x", "d ~ x", data, **options)
    assert "CensoringWarning" in warned(wrong)
    term = re.search(r"lack (.*): add that term", said(wrong, "follow-up"))[1]
    assert term == "bs(x, df=5)"
    for terms in (term, "x + I(x**2)"):
        mended = fit(f"{left} ~ d + {terms}", "d ~ x", data, **options)
        assert "only a note" in said(mended, "follow-up")
