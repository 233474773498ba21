import pickle
import threading
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import drdose
from drdose._apo.estimate import estimate
from drdose._estimands.policy.estimand import plan_shifts
from tests.support import bias_in_mc_errors, confounded, influence_of, mc_limit, panel, warned

DATA = confounded(800)
EXPOSED = np.random.default_rng(1).random(800) < 0.6
DATA = DATA.assign(some=DATA.positive * EXPOSED, hurdle=DATA.visits // 2 * EXPOSED)


def shift(outcome, treatment, data=DATA, n_boot=0, model=None, **asked):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        built = drdose.DoseResponse(outcome, treatment, data, eval_env=1, **(model or {}))
        return built.fit_shift(n_boot=n_boot, seed=1, **asked)


def by_hand(outcome, data, ratio, new, family=None):
    """The mean at the ``new`` doses, from a GLM with the column ratio(dose); and that GLM."""
    glm = smf.glm(f"{outcome} + h", data.assign(h=ratio(data.d)), family=family).fit(tol=1e-13)
    return glm.predict(data.assign(d=new, h=ratio(new))).mean(), glm


def normal_law(formula, data):
    ols = smf.ols(formula, data).fit()
    return ols.predict(data).to_numpy(), np.sqrt(ols.ssr / ols.nobs)


@pytest.mark.parametrize(("y", "family"), [("y", None), ("event", sm.families.Binomial())])
def test_an_added_amount_by_hand(y, family):
    outcome, law = f"{y} ~ d + np.maximum(d, 0):x1", stats.norm(*normal_law("d ~ x1 + x2", DATA))
    results = shift(outcome, "d ~ x1 + x2", by=[-0.4, 0.5], model={"family": family, "cap": False})
    for k, s in enumerate([-0.4, 0.5]):
        mean, glm = by_hand(
            outcome, DATA, lambda d, s=s: law.pdf(d - s) / law.pdf(d), DATA.d + s, family
        )
        assert_allclose(results.effects("mean").estimate[k], mean, rtol=1e-6)
        assert_allclose(results.effects().estimate[k], mean - DATA[y].mean(), rtol=1e-6)
        assert_allclose(
            results.wald_test("nonrobust", shift=s).statistic, glm.tvalues.h**2, rtol=1e-5
        )
    assert_allclose(results.wald_test().pvalue, min(2 * results.phi.pvalue.min(), 1))
    if family is not None:
        assert_allclose(results.effects("ratio").estimate[1], mean / DATA[y].mean(), rtol=1e-6)


def test_a_factor_with_a_limit_and_a_point_mass_by_hand():
    data = DATA.assign(d=DATA.some)
    ols = smf.ols("np.log(d) ~ x1 + x2", data[EXPOSED]).fit()
    law = stats.lognorm(np.sqrt(ols.ssr / ols.nobs), scale=np.exp(ols.predict(data).to_numpy()))

    def ratio(d):
        d = np.where(d == 0, np.nan, d)
        arrive = (d >= 0.5) * law.pdf(d / 0.8) / 0.8 / law.pdf(d)
        return np.nan_to_num(arrive + (0.8 * d < 0.5), nan=1.0)

    new = np.where(0.8 * data.d >= 0.5, 0.8 * data.d, data.d)
    options = {"treatment_family": "lognormal", "cap": False}
    results = shift(
        "y ~ d + x1", "d ~ x1 + x2", data, factor=0.8, limits=(0.5, None), model=options
    )
    assert_allclose(
        results.effects("mean").estimate, by_hand("y ~ d + x1", data, ratio, new)[0], rtol=1e-6
    )
    assert_allclose(results.overlap().moved, np.mean(new != data.d))
    assert not any("keep their" in note for note in results.notes)  # as was asked for


def test_a_count_stops_at_zero():
    data = DATA.assign(d=DATA.visits // 3)
    law = stats.poisson(smf.poisson("d ~ x1", data).fit(disp=False).predict())
    results = shift(
        "y ~ d", "d ~ x1", data, by=-1, model={"treatment_family": "poisson", "cap": False}
    )
    expected, _ = by_hand(
        "y ~ d", data, lambda d: law.pmf(d + 1) / law.pmf(d) + (d == 0), np.maximum(data.d - 1, 0)
    )
    assert_allclose(results.effects("mean").estimate, expected, rtol=1e-6)


def test_the_outcome_model_alone_gives_the_regressions_slope():
    ols = smf.ols("y ~ d + x1", DATA).fit(cov_type="HC2")
    effects = shift("y ~ d + x1", "d ~ 1", by=[0, 2], model={"method": "outcome"}).effects()
    assert_allclose(effects.estimate, [0, 2 * ols.params.d], atol=1e-12)
    assert_allclose(effects.std_err[1], 2 * ols.bse.d, rtol=1e-3)


PANEL = panel(60, 6)


@pytest.mark.parametrize(
    ("outcome", "treatment", "options", "asked"),
    [
        *(
            ("y ~ d * x1", "d ~ x1 + x2", {"method": m}, {"by": 0.4})
            for m in ("augmented", "weighted", "outcome", "propensity_spline")
        ),
        ("event ~ d + x1", "d ~ x1 + x2", {"family": "binomial", "weights": "w"}, {"by": -0.5}),
        (
            "count ~ d",
            "d ~ x2",
            {"family": "poisson", "exposure": "time", "offset": "x1"},
            {"by": 0.5},
        ),
        (
            "y ~ heavy",
            "heavy ~ x1",
            {"treatment_family": "t", "treatment_scale": "~ x2"},
            {"by": 0.5},
        ),
        (
            "y ~ some",
            "some ~ x1",
            {"treatment_family": "gamma"},
            {"factor": 0.8, "limits": (0.4, 3)},
        ),
        ("y ~ hurdle", "hurdle ~ x1", {"treatment_family": "negative_binomial"}, {"by": -1}),
        ("y ~ d + x1", "d ~ x1 + x2", {"treatment_scale": "~ x1"}, {"at_most": 0.5}),
        ("event ~ d", "d ~ x1", {"family": "binomial"}, {"by": -0.3, "at_least": -0.5}),
        ("y ~ some", "some ~ x1", {"treatment_family": "gamma"}, {"by": 0.3, "stay": []}),
        ("y ~ d + x1 | unit + year", "d ~ x2 | unit + year", {}, {"by": 0.4}),
        ("count ~ d + x1 | unit", "d ~ x2 | unit", {"family": "poisson"}, {"by": 0.4}),
    ],
)
def test_influence_is_the_derivative_by_the_weights(outcome, treatment, options, asked):
    data = PANEL if "|" in outcome else DATA
    model = drdose.DoseResponse(outcome, treatment, data, **options)
    (shifts,) = plan_shifts(model._study, **asked).whole
    start = estimate(shifts.problems)
    assert shifts.weighted_by([start.first.kappa]).problems[0].sample.ceilings is None
    influence = influence_of(start).sum(axis=0)
    direction, step = np.random.default_rng(0).normal(size=len(data)), 1e-3
    for cluster in shifts.design.sampling.factors:
        direction = direction[cluster]
    up, down = (
        estimate(shifts.problems, 1 + side * step * direction, start).values.sum()
        for side in (1, -1)
    )
    assert abs((up - down) / (2 * step) - influence @ direction) < 2e-3 * np.linalg.norm(influence)


@pytest.mark.slow
def test_either_model_suffices_where_a_curve_would_have_no_overlap():
    errors = []
    for seed in range(60):
        data = drdose.datasets.simulate_confounded(r2=0.8, seed=seed).data
        fits = [
            shift("y ~ d + x1", "d ~ x1 + x2", data, by=0.2),
            shift("y ~ d + I(d**2) + x1 + x2", "d ~ x1", data, by=0.2),
            shift("y ~ d + x1", "d ~ x1", data, by=0.2),
        ]
        errors.append([results.effects().estimate[0] - 0.188 for results in fits])
    first, second, neither = np.abs(bias_in_mc_errors(errors))
    assert max(first, second) < mc_limit(60, 2) < neither / 10


@pytest.mark.parametrize(
    ("outcome", "treatment", "data", "options"),
    [
        ("y ~ d + x1", "d ~ x1 + x2", DATA, {"cluster": np.arange(800) % 80}),
        (
            "event ~ d + x1",
            "d ~ x1 + x2",
            DATA,
            {"family": "binomial", "treatment_family": "kernel"},
        ),
        ("y ~ d + x1 + (1 | unit)", "d ~ x2 | unit", panel(60, 30), {"cluster": ["unit", "year"]}),
    ],
)
def test_the_bootstrap_agrees_with_the_sandwich(outcome, treatment, data, options):
    sandwich, bootstrap = (shift(outcome, treatment, data, b, options, by=0.4) for b in (0, 200))
    for scale in ("mean", "difference"):
        # Four Monte Carlo errors of a standard deviation from 200 replicates.
        assert_allclose(bootstrap.effects(scale).std_err, sandwich.effects(scale).std_err, rtol=0.2)


def test_units_row_order_and_repeated_rows_change_nothing():
    formulas, model = ("y ~ some * x1", "some ~ x1 + x2"), {"treatment_family": "gamma"}
    expected = shift(*formulas, by=0.2, model={**model, "weights": "w"}).effects().estimate
    other = DATA.loc[DATA.index.repeat(DATA.w)].sample(frac=1, random_state=0)
    found = shift(*formulas, other.assign(some=other.some * 1000), by=200, model=model)
    assert_allclose(found.effects().estimate, expected, rtol=1e-5)


def test_results_print_plot_save_and_pickle(tmp_path):
    results = shift(
        "cost ~ positive",
        "np.log(positive) ~ x1",
        n_boot=60,
        factor=[0.8, 0.9],
        model={"family": "gamma"},
    )
    results.save(tmp_path / "shift.json")
    for again in (drdose.load(tmp_path / "shift.json"), pickle.loads(pickle.dumps(results))):
        assert isinstance(again, drdose.ShiftResults)
        assert again.summary().as_latex() == results.summary().as_latex()
        assert again.effects("ratio", ci="percentile", alpha=0.1).equals(
            results.effects("ratio", ci="percentile", alpha=0.1)
        )
    assert {"means", "effects", "ratios", "phi", "overlap"} < set(results.summary().keys())
    pytest.importorskip("matplotlib").use("Agg")
    drawn = results.plot(scale="ratio").lines[1].get_xydata()
    assert_allclose(drawn, results.effects("ratio")[["shift", "estimate"]])


def test_a_pickled_model_can_shift_and_later_changes_to_the_data_do_not_matter():
    def bend(d):
        return d**2

    data = DATA.copy()
    model = drdose.DoseResponse("y ~ bend(d):x1 + I(d * x2)", "d ~ x1 + x2", data)
    expected = model.fit_shift(0.3, n_boot=0).effects()
    data.loc[:, ["x1", "x2", "d"]] = 0.0
    for same in (model, pickle.loads(pickle.dumps(model))):
        assert same.fit_shift(0.3, n_boot=0).effects().equals(expected)


def test_a_model_whose_function_cannot_be_pickled_still_fits():
    lock = threading.Lock()

    def guarded(d):
        with lock:
            return d

    model = pickle.loads(pickle.dumps(drdose.DoseResponse("y ~ guarded(d)", "d ~ x1", DATA)))
    assert model.fit(n_boot=0).nobs == len(DATA)
    with pytest.raises(drdose.DoseResponseError, match="Build the model again"):
        model.fit_shift(0.3)


def test_a_shift_that_the_data_do_not_reach_warns():
    assert not warned(shift("y ~ d", "d ~ x1 + x2", by=0.5))
    assert "The shift by=2.5 is too large" in " ".join(
        shift("y ~ d", "d ~ x1 + x2", by=[0.5, 2.5]).notes
    )
    rounded = DATA.assign(d=np.round(4 * DATA.d))
    assert not warned(shift("y ~ d", "d ~ x1 + x2", rounded, by=1))
    assert "multiple of the rounding" in " ".join(
        shift("y ~ d", "d ~ x1 + x2", rounded, by=0.5).notes
    )


@pytest.mark.parametrize(
    ("dose", "options", "asked", "message"),
    [
        ("d", {}, {}, "Pass one of by="),
        ("d", {}, {"by": 1, "factor": 2}, "Pass one of by="),
        ("d", {}, {"factor": 0.9}, "goes down to"),
        ("positive", {}, {"factor": -0.1}, "For 10% less, pass 0.9"),
        ("visits", {"treatment_family": "poisson"}, {"by": 0.5}, "a fraction"),
        ("visits", {"treatment_family": "poisson"}, {"factor": 0.9}, "a fraction"),
        ("share", {"treatment_family": "beta"}, {"by": 10}, "moves no unit"),
        ("d", {}, {"by": 1, "limits": (2, 1)}, "low < high"),
        ("d", {"method": "zhang"}, {"by": 1}, "no form for a shift"),
    ],
)
def test_a_shift_that_makes_no_sense_is_an_error(dose, options, asked, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        shift(f"y ~ {dose}", f"{dose} ~ x1", model=options, **asked)


def test_a_b_spline_goes_on_as_a_straight_line_beyond_the_data():
    outcome, top = "y ~ bs(d, df=4) + x1", DATA.d.max()
    ols = smf.ols(outcome, DATA).fit()
    slope = (ols.predict(DATA.assign(d=top)) - ols.predict(DATA.assign(d=top - 1e-6))) / 1e-6
    new = ols.predict(DATA.assign(d=np.minimum(DATA.d + 1, top)))
    expected = np.mean(new + slope * np.maximum(DATA.d + 1 - top, 0))
    found = shift(outcome, "d ~ x1", by=1, model={"method": "outcome"}).effects("mean")
    assert_allclose(found.estimate, expected, rtol=1e-6)


def test_with_exposure_the_observed_mean_is_the_rate_and_a_shift_of_nothing_changes_nothing():
    data = DATA.assign(count=np.random.default_rng(0).poisson(DATA.time**2 * np.exp(DATA.d / 3)))
    options = {"family": "poisson", "exposure": "time", "weights": "w"}
    results = shift("count ~ d + x1", "d ~ x1", data, by=[0, 0.3], model=options)
    rate = (data.w @ data["count"]) / (data.w @ data.time)
    assert results.observed_mean == pytest.approx(rate)
    assert results.effects().estimate[0] == pytest.approx(0, abs=1e-8)
    # The linearised standard error of a ratio.
    std_err = np.linalg.norm(data.w * (data["count"] - rate * data.time)) / (data.w @ data.time)
    assert np.sqrt(results._record.estimates.cov[0, 0]) == pytest.approx(std_err)


@pytest.mark.parametrize("seed", range(3))
def test_the_cap_leaves_alone_a_count_whose_weights_the_formula_nearly_holds(seed):
    rng = np.random.default_rng(seed)
    x, k = rng.normal(size=1000), rng.poisson(2, 1000)
    data = {"x": x, "k": k, "y": k + x + rng.normal(size=1000)}
    model = drdose.DoseResponse("y ~ k * x", "k ~ x", data, treatment_family="poisson")
    results = model.fit_shift(1, n_boot=0)
    effect = results.effects().iloc[0]
    assert effect.std_err == pytest.approx(1 / np.sqrt(1000 * 2), rel=0.15)  # that of a slope
    assert abs(effect.estimate - 1) < 3.5 * effect.std_err
    assert "capped at twice the largest value" in results.methods(supplement=True)


def test_a_short_move_from_a_heap_gets_a_note_and_a_long_one_does_not():
    data = DATA.assign(d=DATA.d.mask(DATA.index % 6 == 0, 0))
    notes = [" ".join(shift("y ~ d + x1", "d ~ x1 + x2", data, by=by).notes) for by in (0.01, 0.5)]
    assert ["a very short way" in text for text in notes] == [True, False]


def test_an_automatic_family_is_no_count_if_the_policy_leads_to_fractions():
    formulas, auto = ("y ~ visits + x1", "visits ~ x1 + x2"), {"treatment_family": "auto"}
    whole, part = (shift(*formulas, model=auto, **asked) for asked in ({"by": 1}, {"factor": 0.9}))
    counts = {"poisson", "negative_binomial"}
    assert whole.treatment_results.family in counts
    assert not counts & set(part.choices.candidate)
    named = shift(*formulas, model={"treatment_family": part.treatment_results.family}, factor=0.9)
    assert_allclose(part.effects().estimate, named.effects().estimate)
