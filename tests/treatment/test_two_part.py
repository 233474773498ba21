import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import drdose
from tests import reference
from tests.support import bias_in_mc_errors, confounded, fit, mc_limit, warned

DATA = confounded(1200)
EXPOSED = np.random.default_rng(1).random(len(DATA)) < expit(0.2 + 0.6 * DATA.x1)
ZEROS = DATA.assign(d=DATA.positive * EXPOSED, y=DATA.y + EXPOSED)
X = np.column_stack([np.ones(len(DATA)), DATA.x1, DATA.x2])
FORMULAS = "y ~ d + x1", "d ~ x1 + x2"


def test_the_estimator_by_hand():
    edges, delta = [0.3, 0.8, 1.3, 2.2], 0.02
    options = {"strata": edges, "delta": delta, "slides": 1, "degree": 1, "cap": False}
    results = fit(*FORMULAS, ZEROS, treatment_family="lognormal", **options)
    logit = smf.logit("I(1 * (d == 0)) ~ x1 + x2", ZEROS).fit(disp=False, cov_type="HC0")
    ols = smf.ols("np.log(d) ~ x1 + x2", ZEROS[EXPOSED]).fit()
    law = stats.lognorm(np.sqrt(ols.ssr / ols.nobs), scale=np.exp(ols.predict(ZEROS).to_numpy()))
    zero = logit.predict()

    def pgps(d):
        return np.where(d == 0, zero, (1 - zero) * reference.window(law, delta)(d))

    def average(at, left, right):
        return at(0.0) if right == 0 else reference.stratum_mean(at, left, right)

    # The by-hand strata are consecutive, so the rows between 0 and the support get no column.
    kappas = {"k": (ZEROS.d == 0) / pgps(ZEROS.d)}
    kappas |= {
        name: inside / pgps(ZEROS.d) for name, *_, inside in reference.strata_of(ZEROS, edges)
    }
    glm = smf.ols(" + ".join([FORMULAS[0], *kappas]), ZEROS.assign(**kappas)).fit()

    def predict(name):
        zeros = dict.fromkeys(kappas, 0.0)
        return lambda d: glm.predict(ZEROS.assign(d=d, **{**zeros, name: 1 / pgps(d)})).mean()

    table = results.apo()
    ends = zip(kappas, [0, *edges[:-1]], [0, *edges[1:]], strict=True)
    assert_allclose(table.estimate, [average(predict(k), a, b) for k, a, b in ends], rtol=1e-6)
    assert_allclose(results.phi.estimate, glm.params[list(kappas)], rtol=1e-5)
    assert table.iloc[0, :3].tolist() == [0, 0, (~EXPOSED).sum()]
    line = np.polyfit((table.left + table.right)[1:] / 2, table.estimate[1:], 1)
    assert_allclose(results.curve([0, 1]).estimate, [table.estimate[0], np.polyval(line, 1)])
    assert_allclose(results.curve(0).std_err, table.std_err[0])

    treatment = results.treatment_results
    assert_allclose(treatment.pgps, pgps(ZEROS.d), rtol=1e-6)
    assert_allclose(treatment.mass_params, logit.params, rtol=1e-6)
    assert_allclose(treatment.to_frame().std_err.iloc[-3:], logit.bse, rtol=1e-5)
    assert list(treatment.spread_params.index) == ["sigma"]
    assert_allclose(treatment.llf, logit.llf + law.logpdf(ZEROS.d)[EXPOSED].sum(), rtol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_count_gets_a_hurdle(family):
    data = DATA.assign(d=(DATA.visits // 3) * EXPOSED)
    data["d"] *= 1 + (DATA.index % 3 == 0)
    treatment = fit(*FORMULAS, data, treatment_family=family).treatment_results
    some = (data.d > 0).to_numpy()

    def truncated(theta):
        mean, alpha = np.exp(X @ theta[:3]), np.exp(theta[-1])
        law = (
            stats.poisson(mean)
            if len(theta) == 3
            else stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))
        )
        return law.pmf(data.d) / law.sf(0)

    start = np.zeros(3 + len(treatment.spread_params))
    best = optimize.minimize(lambda theta: -np.log(truncated(theta)[some]).sum(), start).x
    assert_allclose(treatment.params, best[:3], atol=1e-4)
    zero = smf.logit("I(1 * (d == 0)) ~ x1 + x2", data).fit(disp=False).predict()
    assert_allclose(treatment.pgps, np.where(some, (1 - zero) * truncated(best), zero), rtol=1e-3)


def test_two_masses_get_a_multinomial_model():
    data = ZEROS.assign(d=np.minimum(ZEROS.d, 1.6))
    results = fit(*FORMULAS, data)
    assert results.point_masses == (0, 1.6)
    part = (data.d == 0) + 2 * (data.d == 1.6)
    expected = smf.mnlogit("part ~ x1 + x2", data.assign(part=part)).fit(disp=False).params
    assert_allclose(results.treatment_results.mass_params, expected.T.values.ravel(), rtol=1e-6)
    assert results.apo().right.is_monotonic_increasing


@pytest.mark.parametrize(
    ("dose", "family", "masses"),
    [
        (ZEROS.d, "normal", (0,)),
        (np.where(DATA.index % 4 == 0, 0.5, DATA.d), "normal", (0.5,)),
        (np.where(DATA.index % 8 == 0, 0.5, DATA.d), "normal", ()),
        (np.minimum(DATA.d, 1.5), "normal", (1.5,)),
        (np.minimum(DATA.d, 2), "normal", ()),
        (np.round(DATA.d), "normal", ()),
        (DATA.index % 8, "normal", ()),
        (DATA.visits * EXPOSED, "poisson", (0,)),
        (DATA.visits // 5, "poisson", ()),
    ],
)
def test_which_doses_are_taken_for_masses(dose, family, masses):
    results = fit(*FORMULAS, DATA.assign(d=dose), treatment_family=family)
    assert results.point_masses == masses
    row = results.summary()["specification"].to_frame().query("item == 'Point mass'")
    assert row.value.tolist() == [f"{mass} (from the data)" for mass in masses]
    assert not (masses and "PointMassWarning" in warned(results))


class Normal:
    def __init__(self, weighted=True):
        self.weighted = weighted

    def fit(self, X, dose, weights):
        weights = weights if self.weighted else np.ones_like(weights)
        mean = X @ np.linalg.solve((X.T * weights) @ X, X.T @ (weights * dose))
        return stats.norm(mean, np.sqrt(np.average((dose - mean) ** 2, weights=weights)))


def test_a_users_model_and_a_logged_left_side_describe_the_other_doses():
    expected = fit(*FORMULAS, ZEROS, treatment_family="lognormal").apo(True).estimate
    for family in ("normal", Normal()):
        results = fit(FORMULAS[0], "np.log(d) ~ x1 + x2", ZEROS, 5, treatment_family=family)
        assert_allclose(results.apo(True).estimate, expected, rtol=1e-6)
    with pytest.raises(drdose.DoseResponseError, match="use the weights"):
        fit(*FORMULAS, ZEROS, treatment_family=Normal(weighted=False))


@pytest.mark.parametrize(
    "options",
    [
        *({"treatment_family": name} for name in ("gamma", "t", "kernel")),
        {"treatment_family": "beta", "treatment_bounds": (0, 10)},
        {"treatment_scale": "~ x1", "cluster": np.arange(1200) % 60, "weights": "w"},
        {"method": "weighted", "curve_basis": "log"},
    ],
)
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich(options):
    options = {"treatment_family": "lognormal", "strata": 3, "slides": 1, **options}
    sandwich, bootstrap = (fit(*FORMULAS, ZEROS, b, **options).contrast(1, 0) for b in (0, 150))
    # Four Monte Carlo errors of a standard deviation from 150 replicates.
    assert_allclose(bootstrap.std_err, sandwich.std_err, rtol=4 / np.sqrt(300))


def test_units_row_order_and_repeated_rows_change_nothing():
    options = {"treatment_family": "gamma", "degree": 2}
    expected = fit(*FORMULAS, ZEROS, weights="w", **options).contrast([0.5, 1.5], 0).estimate
    other = ZEROS.loc[ZEROS.index.repeat(ZEROS.w)].sample(frac=1, random_state=0)
    found = fit(*FORMULAS, other.assign(d=1000 * other.d), **options).contrast([500, 1500], 0)
    assert_allclose(found.estimate, expected, rtol=1e-5)


def test_the_questions_take_in_the_mass(tmp_path):
    data = ZEROS.assign(event=np.random.default_rng(2).random(1200) < 0.7 - 0.4 * EXPOSED)
    results = fit("event ~ d + x1", FORMULAS[1], data, 50, family="binomial")
    results.save(tmp_path / "fit.json")
    loaded = drdose.load(tmp_path / "fit.json")
    assert loaded.summary().as_text() == results.summary().as_text()
    assert loaded.summary()["curve"].to_frame().dose[0] == 0
    ratio, risks = loaded.contrast(1, 0, "ratio"), loaded.curve([1, 0]).estimate
    assert_allclose(ratio.estimate, risks[0] / risks[1])
    assert_allclose(risks[1], loaded.apo().estimate[0])
    with pytest.warns(drdose.BoundaryWarning):
        assert loaded.optimum().estimate[0] == 0
    with pytest.warns(drdose.ExtrapolationWarning):
        loaded.curve(0.001)
    flat, linear = (loaded.shape_test(null) for null in ("flat", "linear"))
    assert (flat.df, linear.df) == (3 + 1, 3)  # the jump counts in the first alone
    assert flat.pvalue < 1e-6
    pytest.importorskip("matplotlib").use("Agg")
    point = next(line for line in loaded.plot().lines if line.get_label().startswith("Point mass"))
    assert_allclose(point.get_xydata(), [[0, risks[1]]])


def test_strata_that_were_written_around_a_mass_still_work():
    results = fit(*FORMULAS, ZEROS, strata=[-1, 0, 1, 2], slides=1)
    assert results.apo()[["left", "right"]].values.tolist() == [[0, 0], [0, 1], [1, 2]]
    results = fit(*FORMULAS, ZEROS, strata=[-1, 0, 1, 2], slides=1, degree=2)
    assert (results.point_masses, results.degree) == ((), 2)
    assert "PointMassWarning" in warned(results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"point_mass": 7}, "no row used has.*commonest is 0,"),
        ({"point_mass": ZEROS.d.max()}, "too small to estimate: 1 of the rows"),
        ({"point_mass": "zero"}, "Choose from 'auto'"),
        ({"point_mass": True}, "finite number"),
        ({"point_mass": 0, "method": "zhang"}, "cannot have a point_mass"),
        ({"point_mass": None, "treatment_family": "gamma"}, r"point_mass=\[0.0\]"),
    ],
)
def test_an_impossible_mass_is_explained(options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        fit(*FORMULAS, ZEROS, **options)


def test_masses_must_leave_a_curve():
    data = pd.DataFrame({"d": DATA.index % 4, "y": DATA.y})
    with pytest.raises(drdose.DoseResponseError, match="has 2 values"):
        fit("y ~ d", "d ~ 1", data, point_mass=[0, 3])


@pytest.mark.parametrize(("low", "high"), [(-np.inf, 0.8), (-0.9, np.inf), (-0.9, 0.8)])
def test_a_coded_dose_has_a_truncated_family(low, high):
    data = DATA.assign(d=DATA.d.clip(low, high))
    results, rest = fit(*FORMULAS, data), ((data.d > low) & (data.d < high)).to_numpy()

    def loss(p):
        mean, sd = X[rest] @ p[:3], np.exp(p[3])
        ends = (low - mean) / sd, (high - mean) / sd
        return -stats.truncnorm.logpdf(data.d[rest], *ends, mean, sd).sum()

    best = optimize.minimize(loss, np.zeros(4), jac="3-point").x
    assert_allclose(results.treatment_results.params[:3], best[:3], atol=1e-4)
    assert any("is truncated" in note for note in results.notes)
    assert "CalibrationWarning" not in warned(results)


def test_doses_that_fall_away_from_the_mass_leave_the_family_whole():
    amount = np.random.default_rng(2).lognormal(size=len(DATA))
    data = DATA.assign(d=amount * EXPOSED)
    expected = smf.ols("d ~ x1 + x2", data[EXPOSED]).fit().params
    assert_allclose(fit(*FORMULAS, data).treatment_results.params[:3], expected)


@pytest.mark.filterwarnings("ignore::drdose.SpecificationWarning")
@pytest.mark.slow
def test_the_treatment_model_suffices_for_a_shift_of_a_top_coded_dose():
    errors = []
    for seed in range(20):
        x, e, u = np.random.default_rng(seed).normal(size=(3, 3000))
        d = np.minimum(np.exp(1 + 0.3 * x + 0.5 * e), 5)
        data = pd.DataFrame({"y": d + 2 * x + u, "d": d, "x": x})
        model = drdose.DoseResponse("y ~ d", "d ~ x", data, treatment_family="lognormal")
        effects = model.fit_shift(factor=0.9, stay=5, n_boot=0).effects()
        errors.append(effects.estimate[0] + 0.1 * np.mean(d * (d < 5)))
    assert abs(bias_in_mc_errors(errors)) < mc_limit(20, 1)


def test_a_mass_that_the_method_cannot_take_is_named():
    data = DATA.assign(d=DATA.positive * (np.arange(len(DATA)) % 8 > 0))
    assert "PointMassWarning" in warned(fit(*FORMULAS, data, method="zhang"))
    assert "PointMassWarning" not in warned(fit(*FORMULAS, data))


def test_too_many_point_masses_are_refused():
    data = drdose.datasets.simulate_paper(500, seed=1).data
    with pytest.raises(drdose.DoseResponseError, match="limit is 50"):
        drdose.DoseResponse("y ~ d", "d ~ x1", data, point_mass=list(range(51)))
