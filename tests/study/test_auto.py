"""The treatment family and the curve's basis, chosen from the data."""

import numpy as np
import pandas as pd
import pytest

import drdose
from drdose._estimands.policy.estimand import plan_shifts
from tests.support import confounded, fit, panel, said

DATA = confounded(2000)
RNG, INDEX = np.random.default_rng(3), 0.25 * (DATA.x1 + DATA.x2)
DATA = DATA.assign(
    skewed=np.exp(DATA.d),
    events=RNG.poisson(np.exp(1.5 + INDEX)),
    humps=INDEX + RNG.choice([-1, 1], 2000) + 0.4 * RNG.normal(size=2000),
    rounded=np.round(4 * DATA.d + 30),
    zeros=DATA.positive * (RNG.random(2000) < 0.6),
).assign(log_humps=lambda rows: np.exp(rows.humps))


def auto(dose, data=DATA, **options):
    options = {"treatment_family": "auto"} | options
    return fit(f"y ~ {dose} + x1", f"{dose} ~ x1 + x2", data, **options)


@pytest.mark.parametrize(
    ("dose", "family"),
    [
        ("d", "normal"),
        ("rounded", "normal"),
        ("skewed", "lognormal"),
        ("positive", "gamma"),
        ("zeros", "gamma"),
        ("heavy", "t"),
        ("events", "poisson"),
        ("visits", "negative_binomial"),
        ("humps", "kernel"),
        ("log_humps", "log_kernel"),
        ("share", "beta"),
    ],
)
def test_the_true_family_is_chosen_and_fitted_as_if_named(dose, family):
    bounds = {"treatment_bounds": (0, 1)} if family == "beta" else {}
    results = auto(dose, **bounds)
    assert results.treatment_results.family == results.choices.candidate[0] == family
    pd.testing.assert_frame_equal(
        results.apo(), auto(dose, treatment_family=family, **bounds).apo()
    )


def test_the_scores_are_differences_in_bic():
    scores = auto("positive").choices.set_index("candidate").worse_by
    llf = [auto("positive", treatment_family=f).treatment_results.llf for f in ("gamma", "normal")]
    # The cells of a two-hundredth hide a little of the tails.
    assert scores["normal"] == pytest.approx(2 * (llf[0] - llf[1]), rel=0.1)


def test_the_choice_is_printed_with_its_runners_up():
    results = auto("skewed", curve_basis="auto")
    shown = results.summary()["specification"].to_frame().set_index("item").value
    assert shown["Treatment family"].startswith("lognormal (from the data; BIC of log_kernel +")
    assert shown["Curve"].startswith("natural cubic spline")


def test_units_and_a_large_sample_do_not_change_the_choice():
    assert (
        auto("share").choices.candidate[0]
        == auto("share", DATA.eval("share = share * 1e3")).choices.candidate[0]
    )
    assert auto("positive", confounded(45_000)).treatment_results.family == "gamma"


def test_unit_effects_groups_and_imputations_take_one_family_that_they_allow():
    data = panel(100, 6).assign(half=lambda rows: rows.unit % 2)
    formulas = "y ~ positive + x1 | unit", "positive ~ x1 | unit"
    results = fit(
        *formulas,
        [data, data.assign(x1=data.x1 + 0.1 * data.x2)],
        treatment_family="auto",
        by="half",
    )
    assert set(results.choices.candidate) == {"normal", "lognormal", "t", "kernel", "log_kernel"}
    assert {r.treatment_results.family for r in (results, *results.groups.values())} == {
        "lognormal"
    }


def test_wrong_bounds_are_still_an_error():
    with pytest.raises(drdose.DoseResponseError, match="strictly between 0 and 2"):
        auto("skewed", treatment_bounds=(0, 2))


def test_a_calibration_warning_names_the_family_that_fits():
    results = auto("skewed", treatment_family="normal")
    assert results.notes[0].startswith(("CalibrationWarning", "SpecificationWarning"))
    assert "Pass treatment_family='lognormal', which fits" in said(results, "calibration")


@pytest.mark.parametrize("curve", [np.log, lambda d: (d - 2) ** 2, lambda d: np.minimum(d, 1)])
def test_one_basis_follows_any_curve(curve):
    data = DATA.assign(y=curve(DATA.skewed) + 0.02 * DATA.y)
    terms = "np.log(skewed) + skewed + I(skewed**2) + np.minimum(skewed, 1)"
    options = {"treatment_family": "lognormal", "curve_basis": "auto"}
    results = fit(f"y ~ {terms}", "skewed ~ x1 + x2", data, **options)
    assert results.curve_basis == "spline"
    doses = np.array([0.3, 0.6, 2, 4])
    np.testing.assert_allclose(results.curve(doses).estimate, curve(doses), atol=0.03)


def test_a_given_degree_holds():
    results = fit("y ~ d + x1", "d ~ x1 + x2", DATA, curve_basis="auto", degree=2)
    assert results.degree == 2
    assert results.edf == 3


def test_the_advice_names_no_family_that_auto_passed_by_or_that_the_policy_cannot_have():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 1500))
    data = {"x": x, "d": (d := rng.negative_binomial(1, 1 / (1 + 4 * np.exp(0.5 * x)))), "y": d + u}

    def advice(factor, **options):
        model = drdose.DoseResponse("y ~ d + x", "d ~ x", data, point_mass=None, **options)
        return plan_shifts(model._study, factor=factor).whole[0]

    assert advice(2).better_family.models.treatment.name == "negative_binomial"
    found = advice(0.9).better_family
    assert found is None or not found.models.treatment.discrete
    assert advice(2, treatment_family="auto").better_family is None
