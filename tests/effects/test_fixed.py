import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import drdose
from drdose._apo.estimate import estimate
from drdose._fast.averages import on_lattice
from tests.support import FIXED, curve_of, fit, influence_of, most_rejections, panel, warned

BALANCED, UNBALANCED = panel(), panel(balanced=False)
FAMILIES = {"y": "gaussian", "count": "poisson", "event": "binomial"}


@pytest.mark.parametrize(
    ("y", "d", "options"),
    [
        *((y, "d", {}) for y in FAMILIES),
        *(("y", "d", {"method": m}) for m in ("weighted", "flores_mitnik", "zhang")),
        ("count", "d", {"exposure": "w", "method": "weighted"}),
        ("y", "d", {"treatment_family": "kernel"}),
        ("y", "d", {"weights": 1 + BALANCED.unit % 3}),
        ("y", "positive", {"treatment_family": "lognormal", "curve_basis": "log"}),
    ],
)
@pytest.mark.parametrize("factors", [["unit"], ["unit", "year"]])
def test_absorbing_gives_the_estimates_of_dummies(y, d, options, factors):
    data = BALANCED
    if y == "event":  # The dummy of a unit without events stops short of minus infinity.
        data = data[data.groupby("unit").event.transform("nunique") > 1]
    options = {"family": FAMILIES[y], "strata": 3, "degree": 2, "cluster": "unit", **options}
    absorbed, dummies = (
        fit(f"{y} ~ {d} + {d}:x1 + x1 {tail}", f"{d} ~ x1 + x2 {tail}", data, **options)
        for tail in ("| " + " + ".join(factors), "".join(f" + C({name})" for name in factors))
    )
    assert_allclose(absorbed.apo(True).estimate, dummies.apo(True).estimate, atol=1e-6)
    assert_allclose(absorbed.params, dummies.params, atol=1e-6)
    assert_allclose(absorbed.glm.fittedvalues, dummies.glm.fittedvalues, atol=1e-6)
    assert absorbed.glm.df_resid == dummies.glm.df_resid


@pytest.mark.parametrize(
    ("outcome", "weights", "expected"),
    [
        ("y ~ d + x1 | unit + year + firm", "w", [0.3435331841087902, 0.4012087665642974]),
        ("count ~ d + x1 | unit + year", None, [0.4219216707927884, 0.15847266617881559]),
        ("event ~ d + x1 | unit + year", None, [0.28558530605541504, 0.3036338265006901]),
    ],
)
@pytest.mark.parametrize("most_direct", [400, 0])
def test_coefficients_are_pyfixests(outcome, weights, expected, most_direct, monkeypatch):
    """From pyfixest 0.60.0: feols, fepois and feglm on these rows, with tolerances of 1e-12."""
    monkeypatch.setattr("drdose._effects.solver._MOST_DIRECT", most_direct)
    family = FAMILIES[outcome.split()[0]]
    glm = fit(outcome, "d ~ 1", UNBALANCED, method="outcome", family=family, weights=weights).glm
    assert glm.params.to_dict() == pytest.approx(dict(zip(["d", "x1"], expected, strict=True)))


def test_the_dose_has_its_distribution_given_the_units_mean():
    data = UNBALANCED
    ols = smf.ols("d ~ x1 + C(unit)", data).fit()
    share = 1 - 1 / data.groupby("unit").d.transform("size")
    sigma = np.sqrt(np.mean(ols.resid**2 / share))
    law = stats.norm(ols.fittedvalues, sigma * np.sqrt(share))
    treatment = fit("y ~ d", "d ~ x1 | unit", data, delta=0.1).treatment_results
    assert_allclose(treatment.pgps, law.cdf(data.d + 0.1) - law.cdf(data.d - 0.1), rtol=1e-6)
    assert treatment.to_frame().estimate.to_dict() == pytest.approx(
        {"x1": ols.params.x1, "sigma": sigma}
    )


def test_heavy_tails_are_fitted_to_the_residuals():
    data = panel(100, 10).assign(
        d=lambda rows: rows.size + np.random.default_rng(0).standard_t(3, 1000)
    )
    residual = smf.ols("d ~ x1 + C(unit)", data).fit().resid / np.sqrt(0.9)
    df, _, scale = stats.t.fit(residual, floc=0)
    treatment = fit("y ~ d", "d ~ x1 | unit", data, treatment_family="t").treatment_results
    assert_allclose(treatment.spread_params, [scale, df], rtol=1e-3)


@pytest.mark.parametrize("y", FAMILIES)
@pytest.mark.parametrize("method", ["augmented", "weighted"])
@pytest.mark.parametrize("tail", ["| unit", "| unit + year"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_influence_is_the_derivative_by_the_units_weights(y, method, tail, weights):
    options = {"family": FAMILIES[y], "method": method, "strata": 3, "weights": weights}
    model = drdose.DoseResponse(f"{y} ~ d * x1 {tail}", f"d ~ x1 + x2 {tail}", BALANCED, **options)
    problems, (cluster,) = curve_of(model).problems, curve_of(model).design.sampling.factors
    influence = influence_of(estimate(problems))
    direction, step = np.random.default_rng(0).normal(size=40)[cluster], 1e-3
    up, down = (estimate(problems, 1 + side * step * direction).values for side in (1, -1))
    error = (up - down) / (2 * step) - influence @ direction
    assert (np.abs(error) < 2e-3 * np.linalg.norm(influence, axis=1)).all()


@pytest.mark.parametrize("tail", ["| unit + year", "+ (1 | unit)"])
@pytest.mark.parametrize("y", ["y", "count"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_unit_drawn_twice_counts_as_two(y, tail, weights):
    formulas, options = (
        (f"{y} ~ d + x1 {tail}", f"d ~ x1 {tail}"),
        {"family": FAMILIES[y], "trim": None, "weights": weights, **FIXED},
    )
    curve = curve_of(drdose.DoseResponse(*formulas, UNBALANCED, **options))
    counts = curve.design.sampling.replicate_weights(1, 0)
    rows = UNBALANCED.loc[UNBALANCED.index.repeat(counts[curve.design.position])]
    rows = rows.assign(unit=rows.unit + 100 * rows.groupby(level=0).cumcount())
    replicate = estimate(curve.problems, counts, estimate(curve.problems)).values
    assert_allclose(replicate, fit(*formulas, rows, **options).apo().estimate, atol=1e-4)


def test_the_wald_covariance_is_the_jackknife_over_units():
    results = fit("y ~ d + x1 | unit", "d ~ x1", UNBALANCED, **FIXED)
    glm, unit = results.glm, UNBALANCED.unit.to_numpy()
    z = glm.model.data.orig_exog.assign(y=UNBALANCED.y)
    z = (z - z.groupby(unit).transform("mean")).to_numpy()
    without = [
        np.linalg.lstsq(z[unit != g, :-1], z[unit != g, -1], rcond=None)[0] for g in range(40)
    ]
    changes = np.array(without) - glm.params.to_numpy()
    assert_allclose(results.phi.std_err, np.linalg.norm(changes, axis=0)[-3:], rtol=1e-6)


def test_the_classical_wald_test_is_that_of_dummies():
    absorbed, dummies = (
        fit(f"y ~ d + x1 {tail}", "d ~ x1", UNBALANCED, **FIXED) for tail in ("| unit", "+ C(unit)")
    )
    with pytest.warns(drdose.InferenceWarning):
        statistic = absorbed.wald_test("nonrobust").statistic
    assert_allclose(statistic, dummies.wald_test("nonrobust").statistic)


def test_what_the_effects_take_is_dropped_and_counted(tmp_path):
    data = BALANCED[(BALANCED.unit > 2) | (BALANCED.year == 2000)].copy()
    data.loc[data.unit.isin([3, 4]), "d"] = 0.5
    data.loc[data.unit == 5, "count"] = 0
    formulas = "count ~ d + x1 + size + I(year + size) | unit + year", "d ~ x1 + size | unit"
    results = fit(*formulas, data, 10, family="poisson")
    clean = fit(
        "count ~ d + x1 | unit + year", "d ~ x1 | unit", data[data.unit > 4], family="poisson"
    )
    assert_allclose(results.apo().estimate, clean.apo().estimate, rtol=1e-6)
    results.save(tmp_path / "fit.json")
    text = " ".join(drdose.load(tmp_path / "fit.json").summary(details=True).as_text().split())
    kept = data[data.unit > 4]
    within = (kept.d - kept.groupby("unit").d.transform("mean")).var() / kept.d.var()
    for words in [
        "3 dropped for being singletons; 12 dropped for a dose that is constant in the unit",
        "unit (35 clusters; the units, by default)",
        f"Dose variance within units {within:.1%}",
        "Units whose d never changes (2) were dropped",
        f"Units whose count never changes ({(kept.groupby('unit')['count'].nunique() == 1).sum()})",
        "outcome model's fixed effects, and dropped: size, I(year + size)",
        "treatment model's fixed effects, and dropped: size",
    ]:
        assert words in text
    assert pickle.loads(pickle.dumps(results)).glm.bse.equals(results.glm.bse)


@pytest.mark.filterwarnings("ignore::drdose.OverlapWarning")
def test_labels_row_order_and_the_factors_order_change_nothing():
    expected = fit("y ~ d + x1 | unit + year", "d ~ x1 | unit", UNBALANCED, 5).curve()
    data = UNBALANCED.sample(frac=1, random_state=0).assign(
        unit=lambda rows: "u" + rows.unit.astype(str)
    )
    found = fit("y ~ 0 + d + x1 | C(year) + Q('unit')", "d ~ x1 | unit", data, 5, cluster="unit")
    assert_allclose(found.curve(), expected, atol=1e-9)


def test_combined_factors_and_a_point_mass_beside_outcome_effects():
    data = BALANCED.assign(region=BALANCED.unit % 3, d=np.maximum(BALANCED.d, -0.5))
    absorbed, dummies = (
        fit(f"y ~ d {tail}", "d ~ x1", data, cluster="unit", degree=1)
        for tail in ("| unit + region:year", "+ C(unit) + C(region):C(year)")
    )
    assert absorbed.point_masses == (-0.5,)
    assert_allclose(absorbed.apo().estimate, dummies.apo().estimate, atol=1e-8)


def test_short_binary_panels_and_doses_that_barely_move_are_flagged():
    assert "fixed effects inflate" in " ".join(
        fit("event ~ d | unit", "d ~ x1", BALANCED, family="binomial").notes
    )
    long = fit("event ~ d | unit", "d ~ x1", panel(40, 25), family="binomial")
    assert "InferenceWarning" not in warned(long)
    sticky = BALANCED.assign(d=BALANCED.d + BALANCED.unit)
    assert "lies within units" in " ".join(fit("y ~ d | unit", "d ~ x1 | unit", sticky).notes)


def test_a_bar_between_conditions_is_still_or():
    data = BALANCED.assign(a=BALANCED.x1 > 0, b=BALANCED.x2 > 0)
    expected = fit("y ~ d + I(a | b)", "d ~ x1", data).curve()
    for term in ("a | b", "(a | b)", "I((x1 > 0) | (x2 > 0))"):
        assert_allclose(fit(f"y ~ d + {term}", "d ~ x1", data).curve(), expected)


@pytest.mark.parametrize(
    ("outcome", "treatment", "options", "message"),
    [
        ("y ~ d + (x1 | unit)", "d ~ x1", {}, r"random slope.*Write \(1 \| unit\)"),
        ("y ~ d + (1 + d || unit)", "d ~ x1", {}, "random slope"),
        ("y ~ d + (1 | unit) + (1 | year)", "d ~ x1", {}, "several random intercepts"),
        ("y ~ d + (1 | firm/unit)", "d ~ x1", {}, "several random intercepts"),
        ("y ~ d + (1 | unit) | year", "d ~ x1", {}, "both absorbed and random"),
        ("y ~ d | unit | x2", "d ~ x1", {}, "instruments"),
        ("y ~ d | unit[x1]", "d ~ x1", {}, "varying slopes"),
        ("y ~ d | units", "d ~ x1", {}, "'units'.*not a column.*Did you mean 'unit'"),
        ("y ~ d | d", "d ~ x1", {}, "cannot be a factor"),
        ("y ~ size | unit", "size ~ x1", {}, "absorb the outcome formula's size"),
        ("y ~ size", "size ~ x1 | unit", {}, "never changes"),
        ("y ~ positive", "positive ~ x1 | unit", {"treatment_family": "gamma"}, "cannot have unit"),
        ("y ~ d", "d ~ x1", {"treatment_scale": "~ x1 | unit"}, "cannot have unit effects"),
        ("y ~ d + (1 | unit)", "d ~ x1", {"cluster": "year"}, "must each lie in one cluster"),
        ("y ~ d + (1 | unit)", "d ~ x1", {"method": "zhang"}, "cannot take"),
        ("y ~ d + (1 | x1)", "d ~ x2", {}, "has one row"),
        ("y ~ d", "d ~ x1", {"cluster": ["unit", "year", "firm"]}, "two for two-way"),
    ],
)
def test_what_is_not_supported_is_explained(outcome, treatment, options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        fit(outcome, treatment, BALANCED, **options)


def test_an_unbalanced_panels_grid_gives_the_exact_estimates(monkeypatch):
    data, formulas = (
        panel(1500, 6, balanced=False),
        ("y ~ d + x1 | unit", "d ~ x1 + x2 | unit + year"),
    )
    problems = curve_of(drdose.DoseResponse(*formulas, data, trim=None)).problems
    gridded = fit(*formulas, data, trim=None).apo(True)
    on_grid = on_lattice(estimate(problems).first, (2049,))
    assert 0 < np.abs((on_grid - gridded.estimate) / gridded.std_err).max() < 0.001
    monkeypatch.setattr("drdose._fast.averages.for_derivatives", lambda *_: None)
    exact = fit(*formulas, data, trim=None).apo(True).std_err
    assert not exact.equals(gridded.std_err)
    assert_allclose(gridded.std_err, exact, rtol=0.01)


def crossed_pairs(seed):
    """Workers of two rows, each in a random firm. The dose has no effect."""
    rng, worker = np.random.default_rng(seed), np.arange(600) // 2
    x, e, u = rng.normal(size=(3, 600))
    y = x + rng.normal(size=300)[worker] + u
    firm = rng.integers(50, size=600)
    return pd.DataFrame({"y": y, "d": 0.3 * x + e, "x": x, "worker": worker, "firm": firm})


def test_effects_that_span_clusters_cost_degrees_of_freedom():
    data, options = crossed_pairs(0), {"method": "outcome", "cluster": np.arange(600), "degree": 1}
    absorbed = fit("y ~ d + x | worker", "d ~ x", data, **options)
    dummies = smf.ols("y ~ d + x + C(worker)", data).fit(cov_type="HC1")
    # CR3 also allows for the two regressors' leverage, of about 2 / 300.
    assert_allclose(absorbed.glm.bse["d"], dummies.bse["d"], rtol=0.01)


@pytest.mark.slow
def test_the_tests_hold_their_size_with_effects_that_span_clusters():
    fits = [
        fit("y ~ d + x | firm + worker", "d ~ x", crossed_pairs(s), degree=1) for s in range(40)
    ]
    pvalues = np.array([(f.wald_test().pvalue, f.shape_test("flat").pvalue) for f in fits])
    assert ((pvalues < 0.05).sum(axis=0) <= most_rejections(40, 0.05)).all()


def test_a_true_false_factor_can_follow_a_numeric_covariate():
    data = BALANCED.assign(late=BALANCED.year > 2002)
    first, last = (
        fit(f"y ~ d + x1 | {tail}", "d ~ x1", data, cluster="unit", **FIXED).apo().estimate
        for tail in ("late + unit", "unit + late")
    )
    assert_allclose(first, last)


def shift_of(outcome, treatment, data, by=0.5, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        return drdose.DoseResponse(outcome, treatment, data, **options).fit_shift(by, n_boot=0)


def weighted_panel(confounding, periods=5, n=30_000):
    """The weights follow x, which changes the dose's effect."""
    rng, unit = np.random.default_rng(0), np.arange(n) // periods
    effect, x, (e, u) = rng.normal(size=n)[unit], rng.random(n) < 0.3, rng.normal(size=(2, n))
    d = 0.2 * effect + e
    y = d * (1 + x) + 2 * x + confounding * effect + u
    return pd.DataFrame({"y": y, "d": d, "x": 1.0 * x, "unit": unit, "w": 1.0 + 3 * x})


@pytest.mark.parametrize(("tail", "confounding"), [("| unit", 1), ("+ (1 | unit)", 0)])
def test_weights_that_vary_within_units_leave_a_correct_treatment_model_correct(tail, confounding):
    data = weighted_panel(confounding)
    share = np.average(data.x, weights=data.w)
    results = fit("y ~ d", f"d ~ x {tail}", data, weights="w")
    shift = shift_of("y ~ 1", f"d ~ x {tail}", data, weights="w").effects()
    found = pd.concat([results.curve([-1, 0, 1]), shift])
    truth = [*(np.array([-1, 0, 1]) * (1 + share) + 2 * share), 0.5 * (1 + share)]
    assert (np.abs(found.estimate - truth) < stats.norm.isf(0.0005 / 4) * found.std_err).all()
    assert "CalibrationWarning" not in warned(results)


def test_the_treatment_model_gives_a_units_rows_its_mean_weight():
    even = UNBALANCED.groupby("unit").w.transform("mean")
    wls = smf.wls("d ~ x1 + C(unit)", UNBALANCED, weights=even).fit()
    treatment = fit("y ~ d", "d ~ x1 | unit", UNBALANCED, weights="w").treatment_results
    assert_allclose(treatment.params["x1"], wls.params["x1"])


def test_weights_that_follow_the_dose_are_flagged_and_the_remedies_work():
    data = panel(30, 100).assign(w=lambda rows: np.exp(0.3 * rows.d))
    assert "are related to d" in " ".join(fit("y ~ d", "d ~ x1 | unit", data, weights="w").notes)
    assert "CalibrationWarning" not in warned(fit("y ~ d", "d ~ x1 + C(unit)", data, weights="w"))
    data["w"] = np.exp(0.7 * data.x2)
    short, whole = (fit("y ~ d", f"d ~ {x} | unit", data, weights="w") for x in ("x1", "x1 + x2"))
    assert "are related to d" in " ".join(short.notes)
    assert "CalibrationWarning" not in warned(whole)


def bent_panel(periods, n=20_000):
    """A shift of 0.5 adds 0.425."""
    rng, unit = np.random.default_rng(0), np.arange(n) // periods
    effect, (x1, x2, e, u) = rng.normal(size=n)[unit], rng.normal(size=(4, n))
    d = 0.3 * effect + 0.2 * (x1 + x2) + e
    y = d - 0.3 * d**2 + x1 + x2 + effect + u
    return pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2, "unit": unit})


def absorbed_error(results):
    """The bias that the warning gives, if there is one."""
    found = re.search(r"may be off by about (\S+)\. Take the unit", " ".join(results.notes))
    return found and float(found[1])


@pytest.mark.parametrize("method", ["augmented", "weighted"])
def test_an_error_that_the_outcomes_effects_absorb_is_measured_and_the_remedy_removes_it(method):
    data, treatment = bent_panel(2), "d ~ x1 + x2 | unit"
    absorbed, pooled = (
        shift_of(f"y ~ d + x1 {tail}", treatment, data, method=method) for tail in ("| unit", "")
    )
    biased, mended = absorbed.effects().iloc[0], pooled.effects().iloc[0]
    assert abs(abs(biased.estimate - 0.425) - absorbed_error(absorbed)) < 3.3 * biased.std_err
    assert absorbed_error(absorbed) > 5 * biased.std_err
    assert abs(mended.estimate - 0.425) < 3.3 * mended.std_err
    assert absorbed_error(pooled) is None


def test_a_curve_warns_of_an_absorbed_error_too():
    data, options = bent_panel(2), {"support": (-1, 1)}
    absorbed, pooled = (
        fit(f"y ~ d + x1 {tail}", "d ~ x1 + x2 | unit", data, **options) for tail in ("| unit", "")
    )
    assert absorbed_error(absorbed)
    assert absorbed_error(pooled) is None
    middle = pooled.curve(0).iloc[0]
    assert abs(middle.estimate) < 3.3 * middle.std_err


@pytest.mark.parametrize(
    ("outcome", "treatment", "periods"),
    [
        ("y ~ d + I(d**2) + x1 + x2 | unit", "d ~ x1 + x2 | unit", 2),
        ("y ~ d + I(d**2) + x1 + x2 | unit", "d ~ x1", 2),
        ("y ~ d + x1 | unit", "d ~ x1 + x2 | unit", 40),
    ],
)
def test_a_correct_formula_or_a_long_panel_has_no_such_warning(outcome, treatment, periods):
    data = bent_panel(periods, 8000)
    assert absorbed_error(shift_of(outcome, treatment, data)) is None
    assert absorbed_error(fit(outcome, treatment, data)) is None


def test_large_unit_levels_do_not_determine_the_dose():
    data = BALANCED.assign(d=BALANCED.d + 1e7 * (BALANCED.unit % 7))
    drdose.DoseResponse("y ~ x1", "d ~ x1 | unit", data)
    with pytest.raises(drdose.DoseResponseError, match="exactly"):
        drdose.DoseResponse(
            "y ~ x1", "d ~ x1 + x2 | unit", data.assign(d=data.x1 + data.x2 + data.unit)
        )
