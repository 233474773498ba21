"""Slopes against regressions by hand, and their sandwich against numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import drdose
from drdose._estimands.slope.equations import solve
from drdose._estimands.slope.estimand import plan_slopes
from drdose._estimands.slope.influence import derivatives
from drdose._inference.resampling import QUIETLY
from tests.support import (
    bent,
    bias_in_mc_errors,
    confounded,
    mc_limit,
    most_rejections,
    panel,
    said,
    slope,
    warned,
)

DATA, PANEL, RNG = confounded(400), panel(), np.random.default_rng(5)
DATA = DATA.assign(
    t=RNG.exponential(size=400) * np.exp(-0.3 * DATA.d),
    died=1 * (RNG.random(400) < 0.7),
    gap=DATA.y.where(RNG.random(400) < 0.8),
    lost_count=DATA["count"].where(RNG.random(400) < 0.8),
    site=np.arange(400) // 10,
)
BOTH = "d ~ x1 + x2"


def test_with_the_same_terms_it_is_least_squares():
    results, plain = slope("y ~ d + x1 + x2", BOTH, DATA), smf.ols("y ~ d + x1 + x2", DATA)
    assert_allclose(results.params["d"], plain.fit().params["d"], rtol=1e-10)
    assert_allclose(results.bse["d"], plain.fit(cov_type="HC2").bse["d"], rtol=1e-8)


def test_several_doses_have_the_joint_covariance_of_least_squares():
    doses = ["d", "heavy", "positive"]
    formula = "y ~ d + heavy + positive + x1 + x2"
    results = slope(formula, [f"{dose} ~ x1 + x2" for dose in doses], DATA)
    plain = smf.ols(formula, DATA).fit(cov_type="HC2")
    assert_allclose(results.params, plain.params[doses], rtol=1e-9)
    assert_allclose(results.cov_params(), plain.cov_params().loc[doses, doses], rtol=1e-7)
    for weights, text in [({"d": 1, "heavy": -1}, "d - heavy"), (None, "d + heavy + positive")]:
        found, expected = results.combine(weights).iloc[0], plain.t_test(text)
        assert found.combination == text
        assert_allclose([found.estimate, found.std_err], [expected.effect[0], expected.sd[0, 0]])
    test = results.joint_test()
    hotelling = test.statistic * 3 * (test.df_denom + 2) / test.df_denom
    assert_allclose(hotelling, plain.wald_test(doses, scalar=True).statistic)


def test_it_is_two_way_fixed_effects_with_the_units_whose_dose_never_changes():
    data = PANEL.assign(d=PANEL.d.where(PANEL.unit > 9, 0.5))
    results = slope("y ~ d + x1 | unit + year", "d ~ x1 | unit + year", data)
    plain = smf.ols("y ~ d + x1 + C(unit) + C(year)", data).fit()
    assert results.nobs == len(data)
    assert_allclose(results.params["d"], plain.params["d"], rtol=1e-9)
    within = smf.ols("d ~ x1 + C(unit) + C(year)", data).fit().resid
    totals = (within * plain.resid).groupby(data.unit).sum() / (within @ within)
    # Ours is a little larger, for the leverage and for the years' effects.
    assert 1 < results.bse["d"] / np.sqrt(totals @ totals * 40 / 39) < 1.03


def test_random_intercepts_give_the_mixed_model_or_the_within_estimate():
    mixed = smf.mixedlm("y ~ d + x1", PANEL, groups="unit").fit(method="powell")
    assert_allclose(
        slope("y ~ d + x1 + (1 | unit)", "d ~ x1", PANEL).params, mixed.params["d"], 1e-4
    )
    results = slope("y ~ d + x1 + (1 | unit)", "d ~ x1 + (1 | unit)", PANEL)
    assert_allclose(results.params, smf.ols("y ~ d + x1 + C(unit)", PANEL).fit().params["d"], 1e-8)
    assert any("acts as fixed effects" in note for note in results.notes)
    assert results.variance_components.model.unique().tolist() == ["outcome"]


def test_a_ratio_solves_its_equation():
    data = DATA.assign(e=smf.wls(BOTH, DATA, weights=DATA.time).fit().fittedvalues)
    outcome = smf.glm("count ~ d + e + x1", data, family=sm.families.Poisson(), exposure=data.time)
    mean, r = outcome.fit().predict(data.assign(d=data.e), exposure=data.time), data.d - data.e
    root = brentq(lambda beta: r @ (data["count"] * np.exp(-beta * r) - mean), -2, 2, xtol=1e-12)
    results = slope("count ~ d + x1", BOTH, DATA, "ratio", 2, family="poisson", exposure="time")
    assert_allclose(results.effects().estimate, np.exp(2 * root), rtol=1e-6)


def test_a_modifier_solves_its_equations_and_predicts_new_rows():
    terms = "cr(x1, df=3, constraints='center') * C(w) + I(x2 > 0.3) + np.log(time)"
    data = DATA.assign(e=smf.ols(f"d ~ x2 + {terms}", DATA).fit().fittedvalues)
    plain = smf.ols(f"y ~ (d + e) * ({terms})", data).fit()
    results = slope("y ~ d", BOTH, DATA, modifier=f"~ {terms}")

    def by_hand(rows):
        return plain.predict(rows.assign(d=1.0, e=0.0)) - plain.predict(rows.assign(d=0.0, e=0.0))

    new = confounded(30, seed=9).query("abs(x1) < 2 and abs(x2) < 2 and 0.6 < time < 1.9")
    assert_allclose(results.predict(new).estimate, by_hand(new), atol=1e-6)
    assert results.predict(new).index.equals(new.index)
    assert_allclose(results.effects().estimate, by_hand(DATA).mean(), atol=1e-8)
    along = results.by_modifier("x1", [-1, 0.5]).estimate
    assert_allclose(along, [by_hand(DATA.assign(x1=x1)).mean() for x1 in (-1, 0.5)], atol=1e-6)
    assert [results.modifier_test(name).df for name in (None, "x1", "w", "x2")] == [13, 9, 8, 1]


CASES = [
    ("y ~ d + x1", BOTH, {"weights": "w"}, ("difference", 1, "~ x1 + g")),
    ("y ~ 0 + d", BOTH, {"flexible": True}, ()),
    ("event ~ d + x1", BOTH, {"family": "binomial"}, ()),
    ("event ~ d + x1", BOTH, {"family": "binomial", "offset": "x2"}, ("ratio", 1, "x2")),
    ("count ~ d + x1", BOTH, {"family": "poisson", "exposure": "time"}, ()),
    ("count ~ d + x1", BOTH, {"family": "poisson", "exposure": "time"}, ("ratio",)),
    ("cost ~ x1", [BOTH, "np.log(positive) ~ x2 + g"], {}, ("ratio", "sd", "x1")),
    ("y ~ x1", "positive ~ x1 + x2", {"treatment_family": "gamma"}, ()),
    ("y ~ x1", "share ~ x1 + x2", {"treatment_family": "beta"}, ()),
    ("Surv(t, died) ~ d + x1", BOTH, {"horizon": 1}, ("ratio",)),
    ("Surv(t, died) ~ d + x1", BOTH, {"horizon": 1, "measure": "rmst"}, ()),
    ("gap ~ d + x1", BOTH, {"censoring": True}, ()),
    ("lost_count ~ d", BOTH, {"censoring": True, "family": "poisson", "exposure": "time"}, ()),
    ("y ~ d + x1 | unit", "d ~ x1 + x2 | unit + year", {}, ("difference", 1, "x1")),
    ("count ~ d + x1 | unit + year", "d ~ x2 | unit", {}, ("ratio",)),
    ("y ~ x1", "d ~ x2 + (1 | unit)", {}, ()),
]


@pytest.mark.parametrize(("outcome", "treatment", "options", "asked"), CASES)
def test_influence_is_the_derivative_by_the_row_weights(outcome, treatment, options, asked):
    data = PANEL if "|" in treatment else DATA
    model = drdose.DoseResponse(outcome, treatment, data, **options)
    asked = (*asked, *("difference", 1, None)[len(asked) :])
    (slopes,) = plan_slopes(model._study, QUIETLY, *asked).whole
    solution = solve(slopes._equations, slopes._first)
    influence, direction = derivatives(solution)[0], np.random.default_rng(0).normal(size=len(data))
    up, down = (solution.refitted(1 + side * 0.002 * direction) for side in (1, -1))
    error = (up - down) / 0.004 - influence @ direction
    assert (np.abs(error) < 1e-3 * np.linalg.norm(influence, axis=1)).all()


@pytest.mark.parametrize(
    ("y", "scale", "options"), [("y", "difference", {}), ("event", "ratio", {"family": "binomial"})]
)
def test_units_order_and_repeated_rows_change_nothing(y, scale, options):
    def fitted(data, per=1, **more):
        return slope(f"{y} ~ d + x1", BOTH, data, scale, per, "~ x1", **options, **more)

    first = fitted(DATA).effects().iloc[0]
    other = DATA.sample(frac=1, random_state=0).eval("d = 1e4 + 50 * d").eval("x1 = 3 - 0.01 * x1")
    second = fitted(other, 50).effects().iloc[0]
    assert_allclose([second.estimate, second.std_err], [first.estimate, first.std_err], rtol=1e-6)
    repeated = fitted(DATA.loc[DATA.index.repeat(DATA.w)]).params
    assert_allclose(fitted(DATA, weights="w").params, repeated, rtol=1e-6)


def test_the_order_of_the_doses_changes_nothing():
    formulas = [BOTH, "np.log(positive) ~ x2 + g", "heavy ~ x1"]
    first, second = (slope("y ~ d + x1", each, DATA) for each in (formulas, formulas[::-1]))
    pd.testing.assert_frame_equal(first.cov_params(), second.cov_params().iloc[::-1, ::-1])
    assert_allclose(first.params, second.params[::-1])


def test_per_is_of_the_left_side_and_the_same_in_every_group():
    formulas, logs = ("y ~ x1", "np.log(positive) ~ x1"), np.log(DATA.positive)
    unit = slope(*formulas, DATA).params.iloc[0]
    spread = np.ptp(np.quantile(logs, [0.25, 0.75], method="averaged_inverted_cdf"))
    for per, amount in [(10, 10), ("sd", logs.std()), ("iqr", spread), ({"positive": 3}, 3)]:
        results = slope(*formulas, DATA, per=per, by="g")
        assert_allclose(results.effects().estimate, unit * amount)
        assert_allclose(results.groups["b"].effects().per, amount)


def test_groups_are_separate_fits_whose_shared_clusters_count():
    results = slope("y ~ d + x1", BOTH, DATA, by="g")
    a, b = (slope("y ~ d + x1", BOTH, DATA[DATA.g == g]).effects().iloc[0] for g in "ab")
    found = results.group_contrast("a", "b").iloc[0]
    assert_allclose(
        [found.estimate, found.std_err], [a.estimate - b.estimate, np.hypot(a.std_err, b.std_err)]
    )
    twins = pd.concat([DATA.assign(g="a"), DATA.assign(g="b", y=DATA.y + 0.01 * DATA.heavy)])
    for n_boot in (0, 20):
        results = slope("y ~ d + x1", BOTH, twins, n_boot=n_boot, by="g", cluster="site")
        assert results.group_contrast("a", "b").std_err[0] < 0.05 * results.bse["d"]
        assert results.heterogeneity_test().df == 1


def test_imputations_are_pooled_by_rubins_rules():
    frames = [DATA.assign(x1=DATA.x1 + 0.3 * RNG.normal(size=400)) for _ in range(4)]
    results = slope("y ~ d + x1", BOTH, frames, modifier="~ x1 + g")
    each = [slope("y ~ d + x1", BOTH, frame, modifier="~ x1 + g") for frame in frames]
    values, errors = np.array([r.params for r in each]), np.array([r.bse for r in each])
    assert_allclose(results.params, values.mean(axis=0))
    assert_allclose(results.bse**2, np.mean(errors**2, axis=0) + 1.25 * values.var(axis=0, ddof=1))
    assert 0 < results.missing_information().fmi[0] < 1
    assert results.modifier_test().cov_type == results.linearity_test().cov_type == "pooled"


def test_a_survey_has_the_linearised_errors_of_a_weighted_regression():
    data = DATA.assign(stratum=DATA.site // 4)
    results = slope("y ~ d + x1 + x2", BOTH, data, survey=drdose.Survey("w", "stratum", "site"))
    plain, left = (smf.wls(f, data, weights=data.w).fit() for f in ("y ~ d + x1 + x2", BOTH))
    terms = data.w * left.resid * plain.resid / (data.w @ left.resid**2)
    totals = terms.groupby([data.stratum, data.site]).sum()
    assert_allclose(results.params, plain.params["d"])
    assert_allclose(results.bse, np.sqrt(4 * totals.groupby(level=0).var().sum()))


def test_replicate_weights_refit_the_slope():
    columns = {f"r{j}": DATA.w * (DATA.site % 8 != j) * 8 / 7 for j in range(8)}
    survey = drdose.Survey("w", replicate_weights=list(columns), replicate_type="jk1", mse=True)
    results = slope("y ~ d + x1", BOTH, DATA.assign(**columns), survey=survey)
    each = np.array([slope("y ~ d + x1", BOTH, DATA, weights=w).params for w in columns.values()])
    assert_allclose(results.bse, np.sqrt(7 / 8 * np.sum((each - results.params["d"]) ** 2)))


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"cluster": ["site", "w"]}])
def test_the_bootstrap_agrees_with_the_sandwich(options):
    sandwich, bootstrap = (
        slope("y ~ d + x1", BOTH, DATA, "difference", 1, "x1", b, **options) for b in (0, 600)
    )
    # The bootstrap's own error is 3%.
    assert_allclose(bootstrap.bse, sandwich.bse, rtol=0.1)


def test_each_horizon_is_its_own_fit():
    results = slope("Surv(t, died) ~ d + x1", BOTH, DATA, "ratio", horizon=[0.5, 1], by="g")
    alone = slope("Surv(t, died) ~ d + x1", BOTH, DATA, "ratio", horizon=0.5)
    pd.testing.assert_frame_equal(results.horizons[0.5].effects(), alone.effects())
    assert len(results.summary()["horizons"].to_frame()) == 2


def test_sensitivity_gives_the_bias_of_a_confounder_that_was_left_out():
    long, short = (smf.ols(f"y ~ d + x1{more}", DATA).fit() for more in (" + x2", ""))
    r2_dose = 1 - smf.ols(BOTH, DATA).fit().ssr / smf.ols("d ~ x1", DATA).fit().ssr
    found = slope("y ~ d + x1", "d ~ x1", DATA).sensitivity(
        r2_dose=r2_dose, r2_outcome=1 - long.ssr / short.ssr
    )
    assert_allclose(found.bounds().lower, long.params["d"])
    assert "per unit of d" in found.sentence()
    several = slope("y ~ x1 + x2", ["heavy ~ x1 + x2", BOTH], DATA).sensitivity("d", benchmark="x1")
    alone = slope("y ~ x1 + x2 + heavy", f"{BOTH} + heavy", DATA).sensitivity(benchmark="x1")
    pd.testing.assert_frame_equal(several.bounds(), alone.bounds())


def test_wrong_formulas_warn_and_learned_scores_mend_them():
    data, formulas = bent(), ("y ~ d + x1 + x2", "d ~ x1 + x2")
    written, learned = slope(*formulas, data), slope(*formulas, data, flexible=True)
    assert warned(written) == {"SpecificationWarning"}
    check = written.specification_check()
    assert check.term[0] == "bs(x1, df=5)"
    mended = slope(f"{formulas[0]} + {check.term[0]}", formulas[1], data)
    assert_allclose(mended.params - written.params, check.change[0], rtol=0.05)
    assert not warned(learned) and not warned(mended)
    assert abs(learned.params["d"] - 0.5) < 3.3 * learned.bse["d"] < 0.1
    assert learned.learning.score.tolist() == ["outcome score", "dose score"]


def test_a_bend_in_the_formula_or_in_the_data_is_explained():
    results = slope("y ~ d + I(d**2) + d:x1 + x1 + x2", BOTH, confounded(2000), modifier="x1")
    assert "has I(d ** 2), but" in said(results, "terms in the dose")
    assert "reject a straight line in d" in said(results, "line in d")
    assert "call fit()" in said(results, "line in d")
    assert slope("y ~ d + np.abs(x1) + x2", BOTH, bent()).notes == []


def test_a_level_that_rests_on_one_cluster_warns():
    data = DATA.assign(rare=DATA.site == 3)
    assert "InferenceWarning" in warned(
        slope("y ~ x1", BOTH, data, modifier="rare", cluster="site")
    )
    assert not warned(slope("y ~ x1 + x2", BOTH, data, modifier="g", cluster="site"))


@pytest.mark.slow
@pytest.mark.parametrize("right", ["outcome", "treatment"])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_either_formula_gives_no_bias_and_honest_tests(scale, right):
    runs, errors, rejected = 100, [], []
    terms = {True: "x1 + x2 + np.abs(x1) + np.sin(2 * x2)", False: "x1 + x2"}
    formulas = f"y ~ d + {terms[right == 'outcome']}", f"d ~ {terms[right == 'treatment']}"
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x1, x2, e = rng.normal(size=(3, 1500))
        d = np.abs(x1) + 0.3 * np.sin(2 * x2) + e
        eta = 0.3 * d + 0.5 * np.abs(x1) + 0.5 * np.sin(2 * x2) - 1
        y = rng.poisson(np.exp(eta)) if scale == "ratio" else rng.normal(eta)
        results = slope(*formulas, {"y": y, "d": d, "x1": x1, "x2": x2}, scale, modifier="x2")
        errors.append(results.params["d"] - 0.3)
        missed = abs(errors[-1]) > 1.96 * results.bse["d"]
        rejected.append(
            [missed, results.modifier_test().pvalue < 0.05, results.linearity_test().pvalue < 0.05]
        )
    assert abs(bias_in_mc_errors(errors)) < mc_limit(runs, 4)
    assert np.sum(rejected, axis=0).max() <= most_rejections(runs, 0.05)


def test_a_correct_logistic_formula_finds_no_difference_where_there_is_none():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 40_000))
    data = {"x": x, "d": np.abs(x) + e, "y": rng.binomial(1, expit(2 * x - 3))}
    logistic, linear = (slope("y ~ d + x", "d ~ x", data, family=f) for f in ("binomial", None))
    assert logistic.effects().pvalue[0] > 0.001 > linear.effects().pvalue[0]


def test_a_ratio_that_an_extreme_dose_pulls_from_the_regression_says_so():
    data = confounded(4000)
    data["y"] = np.random.default_rng(0).poisson(np.exp(3 - data.d + 0.3 * data.x1))
    assert not said(slope("y ~ d + x1 + x2", BOTH, data, "ratio"), "regression on d")
    data.loc[:39, ["d", "y"]] = 7, 1
    plain = smf.glm("y ~ d + x1 + x2", data, family=sm.families.Poisson()).fit().params["d"]
    note = said(slope("y ~ d + x1 + x2", BOTH, data, "ratio"), "regression on d")
    assert f"a ratio of {np.exp(plain):.3g}," in note


def test_a_bend_in_one_dose_warns_only_if_it_moves_the_slope_of_another():
    x, e, f, u = np.random.default_rng(0).normal(size=(4, 5000))
    data = pd.DataFrame({"x": x, "b": x + e, "a": x + 0.5 * np.abs(e) + 0.5 * f, "c": f + x})
    data["y"] = 0.5 * data.b**2 + x + u
    leaky = slope("y ~ a + b + x", ["a ~ x", "b ~ x"], data)
    size = float(said(leaky, "bend in b").split(" by ")[1].split()[0])
    assert size == pytest.approx(leaky.params.a / leaky.bse.a, rel=0.15)  # The truth is 0.
    terms = "x + cr(b, df=4)"
    remedied = slope(f"y ~ a + {terms}", f"a ~ {terms}", data)
    assert abs(remedied.params.a) < 3 * remedied.bse.a

    # Every row has its mirror image in c, so no function of b is related to c by chance.
    mirrored = pd.concat([data, data.assign(c=x - f)])
    harmless = slope("y ~ c + b + x", ["c ~ x", "b ~ x"], mirrored)
    assert said(harmless, "line in b")
    assert not said(harmless, "bend in b")


def test_the_slope_in_a_level_of_a_modifier_has_the_interval_of_that_group():
    data = DATA.assign(kind=np.arange(400) % 2)
    data.loc[:5:2, "d"] += 8  # A few rows decide the slope of one kind alone.
    formulas = "y ~ d + x1 * C(kind)", "d ~ x1 * C(kind)"
    modified = slope(*formulas, data, modifier="C(kind)").predict({"kind": [0, 1]})
    groups = slope(*formulas, data, by="kind").groups
    apart = pd.concat([group.effects() for group in groups.values()])
    critical = ((table.ci_upper - table.estimate) / table.std_err for table in (modified, apart))
    ours, theirs = (each.to_numpy() for each in critical)
    assert theirs[0] > 1.2 * theirs[1]
    assert_allclose(ours, theirs, rtol=0.01)


@pytest.mark.parametrize(
    "term", ["pd.qcut(x1, 3)", "pd.cut(x1, 3)", "pd.qcut(x1, 3, labels=False)"]
)
def test_a_modifier_that_cuts_by_the_other_rows_is_refused(term):
    with pytest.raises(drdose.DoseResponseError, match="as a column of the data"):
        drdose.DoseResponse("y ~ d + x1", BOTH, DATA).fit_slope(modifier=term, n_boot=0)


def test_a_logged_power_gives_no_elasticity_and_per_takes_the_left_side():
    data = DATA.assign(p=np.exp(DATA.d), q=np.exp(DATA.y))
    power = slope("np.log(q) ~ x1", "np.log(p**2) ~ x1", data)
    with pytest.raises(drdose.DoseResponseError, match="needs a logarithm"):
        power.effects("elasticity")
    doubled = slope("np.log(q) ~ x1", "np.log(p) ~ x1", data, per={"np.log(p)": 2})
    assert_allclose(doubled.params, 4 * power.params)


def test_a_note_says_why_an_interval_has_few_degrees_of_freedom():
    data = DATA.copy()
    data.loc[:2, ["d", "y"]] += np.array([[9, 20], [9, 15], [9, -5]])
    assert "A few rows" in said(slope("y ~ d + x1 + x2", BOTH, data), "influence on d")
    assert not said(slope("y ~ d + x1 + x2", BOTH, DATA), "influence on d")
