"""A flexible fit: what it corrects, what it does not depend on, and what it works with."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import drdose
from benchmarks import products
from drdose._strata.bends import DoseBends
from tests.support import bent, confounded, fit, most_rejections, panel, warned

FORMULAS, DOSES = ("y ~ d + x1 + x2", "d ~ x1 + x2"), np.array([-1.0, 0, 1])
DATA = bent()
QUICK = {"learner": make_pipeline(SplineTransformer(), Ridge(alpha=0.1))}


@pytest.fixture(scope="module")
def results():
    return fit(*FORMULAS, DATA, flexible=True)


def errors(results, truth, doses=DOSES):
    curve = results.curve(doses)
    return np.abs((curve.estimate - truth) / curve.std_err).max()


def test_it_finds_the_curve_that_main_effects_miss(results):
    assert errors(fit(*FORMULAS, DATA), DOSES / 2) > 6
    assert errors(results, DOSES / 2) < 3.5
    assert "SpecificationWarning" not in warned(results)


def test_it_learns_a_product_of_covariates():
    data = DATA.assign(d=lambda r: r.x1 * r.x2 / 2 + np.random.default_rng(1).normal(size=1500))
    data["y"] = data.d / 2 + data.x1 * data.x2 + np.random.default_rng(2).normal(size=1500)
    results = fit(*FORMULAS, data, flexible=True)
    assert errors(results, DOSES / 2) < 3.5
    assert (results.learning.pairwise > 0.5).all()


@pytest.mark.parametrize("design", [(12, 0, "x0", "x1"), (10, 4, "x0", "g0"), (10, 4, "g0", "g1")])
def test_it_finds_a_product_whose_factors_have_no_main_effects(design):
    data = products.sample(0, *design)
    x = " + ".join(data.columns[:-2])
    effect = fit(f"y ~ d + {x}", f"d ~ {x}", data, flexible=True).contrast(1, -1).iloc[0]
    assert abs(effect.estimate) < 3.3 * effect.std_err < 0.4


@pytest.mark.parametrize(("noise", "kept"), [(1.0, True), (0.15, False)])
def test_the_doses_product_with_its_score_needs_doses_that_vary_given_the_score(noise, kept):
    x1, x2, e, u = np.random.default_rng(0).normal(size=(4, 500))
    data = {"x1": x1, "x2": x2, "d": x1 + noise * e, "y": x1 + x2 + u}
    names = fit(*FORMULAS, data, flexible=True).glm.params.index
    assert ("spline(d)[0]:dose score" in names) == kept
    assert ("spline(d)[1]:outcome score" in names) != kept
    assert ("spline(outcome score)[1]" in names) == kept


def test_deleting_one_row_typically_moves_the_curve_little():
    data = bent(200)
    whole = fit(*FORMULAS, data, flexible=True).curve(DOSES)
    others = (fit(*FORMULAS, data.drop(i), flexible=True).curve(DOSES) for i in range(7))
    moves = [np.sqrt(np.mean(((c.estimate - whole.estimate) / whole.std_err) ** 2)) for c in others]
    assert np.median(moves) < 0.15


def test_the_outcome_model_is_a_regression_on_the_scores():
    model = drdose.DoseResponse(*FORMULAS, DATA, method="outcome", **QUICK)
    results = model.fit_shift(0.3, n_boot=0)
    models = model._study.models().whole
    design = models.first.design
    bends = DoseBends.of(models.stacked.doses(), design.masses)
    fixed = design.outcome.raw()[~design.outcome.moves]

    def columns(d):
        spline = bends(d).T
        return np.vstack([fixed, d, spline[1:], *(spline[0] * s for s in design.scores.values())]).T

    coef = sm.OLS(design.y, columns(design.dose)).fit().params
    expected = (columns(design.dose + 0.3) @ coef).mean() - design.y.mean()
    assert results.effects().estimate[0] == pytest.approx(expected, rel=1e-8)


def test_row_order_term_order_units_seed_and_workers_change_nothing(results):
    data = DATA.sample(frac=1, random_state=0)
    data = data.assign(y=1e3 * data.y + 7, d=data.d / 50, x1=1e4 * data.x1 - 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        model = drdose.DoseResponse("y ~ x2 + x1 + d", "d ~ x2 + x1", data, flexible=True)
        other = model.fit(n_boot=5, seed=9, n_jobs=2)
    expected = results.curve(DOSES).estimate
    np.testing.assert_allclose((other.curve(DOSES / 50).estimate - 7) / 1e3, expected, atol=1e-7)


def test_weights_are_repeated_rows():
    data, fixed = DATA[:600], {"flexible": True, "degree": 2, "curve_basis": "spline"}
    weighted = fit(*FORMULAS, data, weights="w", trim=0.95, **fixed)
    repeated = fit(*FORMULAS, data.loc[data.index.repeat(data.w)], trim=0.95, **fixed)
    np.testing.assert_allclose(weighted.apo().estimate, repeated.apo().estimate, atol=1e-4)


def test_options_that_are_given_are_kept(results):
    assert set(results.choices.option) == {"treatment_family"}
    assert results.curve_basis == "spline"
    given = fit(*FORMULAS, DATA, treatment_family="normal", curve_basis="polynomial", **QUICK)
    assert given.choices.empty
    assert given.curve_basis == "polynomial"
    with pytest.raises(drdose.DoseResponseError, match="strata"):
        drdose.DoseResponse(*FORMULAS, DATA, flexible=True, strata=-1)


def test_the_summary_and_the_balance_show_what_was_learned(results):
    table = results.learning
    assert list(table) == ["score", "formula", "additive", "pairwise", "boosted trees", "gain"]
    np.testing.assert_allclose(table.iloc[:, 1:-1].sum(axis=1), 1)
    text = results.summary(details=True).as_text()
    assert "What was learned" in text
    assert f"{table.gain[0]:.1%}" in text
    balance = results.balance().set_index("covariate")
    assert list(balance.index) == ["x1", "x2", "outcome score", "dose score"]
    assert balance.after["dose score"] < balance.before["dose score"] / 2
    with pytest.raises(drdose.DoseResponseError, match="Pass flexible=True"):
        _ = fit(*FORMULAS, DATA).learning


def test_it_is_saved_and_pickled_whole(results, tmp_path):
    results.save(tmp_path / "fit.json")
    for copy in (drdose.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert copy.summary().as_text() == results.summary().as_text()
        assert copy.specification_check().equals(results.specification_check())
        assert copy.choices.equals(results.choices)
    assert results.glm.params.index[-1].startswith("kappa")


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
def test_a_model_is_pickled_before_or_after_it_learns():
    model = drdose.DoseResponse(*FORMULAS, DATA, **QUICK)
    before = pickle.loads(pickle.dumps(model))
    expected = model.fit_shift(0.2, n_boot=0).effects()
    for copy in (before, pickle.loads(pickle.dumps(model))):
        assert copy.fit_shift(0.2, n_boot=0).effects().equals(expected)
    assert abs(expected.estimate[0] - 0.1) < 3.5 * expected.std_err[0]


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "exposure"])
def test_links_exposure_and_the_bootstrap(family):
    data, rng = bent(3000, seed=1), np.random.default_rng(5)
    data["time"] = rng.uniform(0.5, 2, 3000) if family == "exposure" else 1.0
    inverse, part = (
        expit if family == "binomial" else np.exp,
        (np.abs(data.x1) - 1) * (1 + (family == "binomial")),
    )
    mean = inverse(0.3 * data.d + part) * data.time
    draw = {"binomial": lambda: rng.binomial(1, mean), "gamma": lambda: rng.gamma(2, mean / 2)}
    data["y"] = draw.get(family, lambda: rng.poisson(mean))()
    options = (
        {"family": "poisson", "exposure": "time"} if family == "exposure" else {"family": family}
    )
    truth = [np.average(inverse(0.3 * d + part), weights=data.time) for d in DOSES]
    assert errors(fit(*FORMULAS, data, **options), truth) > 3.5
    assert errors(fit(*FORMULAS, data, n_boot=40, **options, **QUICK), truth) < 3.5


def test_a_point_mass_gets_a_score_of_its_own():
    rng, kink = np.random.default_rng(1), np.abs(DATA.x1) - np.sqrt(2 / np.pi)
    d = np.exp(DATA.d / 2) * (rng.random(1500) < expit(2 * kink))
    data, doses = DATA.assign(d=d, y=DATA.y - DATA.d / 2 + np.sqrt(d)), np.array([0, 1, 2.0])
    results = fit(*FORMULAS, data, flexible=True)
    assert results.learning.score.tolist() == ["outcome score", "dose score", "score for d = 0"]
    assert results.treatment_results.family == "lognormal"
    assert errors(results, np.sqrt(doses), doses) < 3.5


@pytest.mark.parametrize("effects", ["| unit + year", "+ (1 | unit)"])
def test_unit_effects(effects):
    data = panel(200, 8)
    kink = np.abs(data.x1) - np.abs(data.x1).mean()
    data = data.assign(d=data.d + kink, y=data.y + 2 * kink - 0.4 * data.d + 0.1 * data.d**2)
    formulas = f"y ~ d + x1 + x2 + size {effects}", "d ~ x1 + x2 | unit + year"
    plain, flexible = (
        fit(*formulas, data, **options).contrast(1, -1).iloc[0]
        for options in ({}, {"flexible": True})
    )
    assert plain.estimate > 6 * plain.std_err
    assert abs(flexible.estimate) < 3.5 * flexible.std_err


def test_a_group_learns_what_it_would_alone():
    options = {"strata": [-2, -1, 0, 1, 2], "delta": 0.02, "treatment_family": "normal", **QUICK}
    group = fit(*FORMULAS, DATA, by="g", **options).groups["a"]
    alone = fit(*FORMULAS, DATA[DATA.g == "a"], **options)
    pd.testing.assert_frame_equal(group.learning, alone.learning)
    np.testing.assert_allclose(group.apo().estimate, alone.apo().estimate, rtol=1e-9)


def test_imputations_learn_apart_and_are_pooled():
    rng = np.random.default_rng(0)
    frames = [DATA.assign(x2=DATA.x2 + 0.3 * rng.normal(size=1500)) for _ in range(3)]
    pooled = fit(*FORMULAS, frames, by="g", **QUICK)
    each = [fit(*FORMULAS, frame, **QUICK) for frame in frames]
    np.testing.assert_allclose(pooled.apo().estimate, np.mean([r.apo().estimate for r in each], 0))
    np.testing.assert_allclose(pooled.learning.gain, np.mean([r.learning.gain for r in each], 0))
    assert pooled.specification_check().term.iloc[-1] == "all of them"


def test_a_benchmark_is_as_strong_as_in_a_correct_formula(results):
    right = fit("y ~ d + I(abs(x1)) + x2", "d ~ I(abs(x1)) + x2", DATA)
    ours, theirs = (r.sensitivity(1, 0, benchmark={"x2": 1}).bounds() for r in (results, right))
    np.testing.assert_allclose(
        ours[["r2_dose", "r2_outcome"]], theirs[["r2_dose", "r2_outcome"]], 0.2
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "weighted"},
        {"method": "propensity_spline"},
        {"treatment_scale": "~ x1"},
        {"cluster": np.arange(1500) % 3},
        {"trim": 0.99},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_options(options):
    results = fit(*FORMULAS, DATA, **options, **QUICK)
    assert np.abs(results.curve(DOSES).estimate - DOSES / 2).max() < 0.25


@pytest.mark.parametrize("x", ["1", "g", "I(x1 > 0) + bs(x2, df=4) + d:g"])
@pytest.mark.parametrize("dose", ["d", "visits"])
def test_few_rows_and_few_covariates(x, dose):
    data = confounded(120)
    formulas = f"y ~ {dose} + {x}".replace("d:", f"{dose}:"), f"{dose} ~ {x.split(' + d:')[0]}"
    plain, flexible = (fit(*formulas, data, flexible=flag).apo() for flag in (False, True))
    assert flexible.std_err.median() < 2 * plain.std_err.median()


@pytest.mark.slow
def test_coverage():
    runs, misses = 100, np.zeros(3)
    for seed in range(runs):
        curve = fit(*FORMULAS, bent(1000, seed), flexible=True).curve(DOSES)
        misses += (curve.ci_lower > DOSES / 2) | (curve.ci_upper < DOSES / 2)
    assert misses.max() <= most_rejections(runs, 0.05)
