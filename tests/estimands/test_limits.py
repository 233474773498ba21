"""Ceilings and floors, who moves, totals, and the sensitivity of a policy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import drdose
from benchmarks.policies import DESIGNS
from tests.estimands.test_shift import DATA, by_hand, shift
from tests.support import bias_in_mc_errors, fit, mc_limit

FORMULAS = "y ~ d + x1", "d ~ x1 + x2"
PLAIN = {"method": "outcome"}


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=(3, n))


def with_doses(d, x, u):
    return pd.DataFrame({"x": x, "d": d, "y": d + x + u})


def said(results, kind):
    return " ".join(note for note in results.notes if note.startswith(kind.__name__))


@pytest.mark.parametrize(
    ("asked", "policy"),
    [
        ({"at_most": 2}, lambda d: np.minimum(d, 2)),
        ({"at_least": 1}, lambda d: np.maximum(d, 1)),
        ({"at_least": 1, "at_most": 2}, lambda d: np.clip(d, 1, 2)),
        ({"factor": 0.5, "at_least": 1}, lambda d: np.where(d < 1, d, np.maximum(d / 2, 1))),
        ({"by": 1, "at_most": 2}, lambda d: np.where(d > 2, d, np.minimum(d + 1, 2))),
        ({"factor": 0.5, "at_most": 1}, lambda d: np.minimum(d / 2, 1)),
        ({"by": -1}, lambda d: np.where(d > 1, d - 1, d)),
    ],
)
def test_each_unit_goes_where_the_words_say(asked, policy):
    data = DATA.assign(d=DATA.positive)
    ols = smf.ols("y ~ d * x1", data).fit()
    found = shift("y ~ d * x1", "d ~ x1", data, model=PLAIN, **asked)
    assert_allclose(
        found.effects("mean").estimate, ols.predict(data.assign(d=policy(data.d))).mean()
    )
    assert_allclose(found.summary()["effects"].to_frame().moved, np.mean(policy(data.d) != data.d))


def test_a_ceiling_on_a_count_by_hand():
    data = DATA.assign(d=DATA.visits // 3)
    law = stats.poisson(smf.poisson("d ~ x1", data).fit(disp=False).predict())
    odds = law.sf(2) / law.pmf(2)
    odds *= np.sum(data.d > 2) / odds[data.d == 2].sum()
    mean, _ = by_hand("y ~ d", data, lambda d: (d <= 2) + odds * (d == 2), np.minimum(data.d, 2))
    options = {"treatment_family": "poisson", "cap": False}
    found = shift("y ~ d", "d ~ x1", data, model=options, at_most=2)
    assert_allclose(found.effects("mean").estimate, mean, rtol=1e-6)
    assert_allclose(
        found.overlap().ess_at_limit, 1 / np.sum((odds[data.d == 2] / np.sum(data.d > 2)) ** 2)
    )


@pytest.mark.parametrize("name", ["a mean", "a rounded dose"])
@pytest.mark.slow
def test_either_model_suffices_for_a_ceiling(name):
    design, errors = DESIGNS[name], []
    everyone = design.sample(10**6, 1_000_000)
    truth = np.mean(design.curve(np.minimum(everyone.d, 11)) - design.curve(everyone.d))
    for seed in range(30):
        pairs = [FORMULAS, ("y ~ d + I(d**2) + x1 + x2", "d ~ x1"), ("y ~ d + x1", "d ~ x1")]
        each = [shift(*pair, design.sample(seed), at_most=11) for pair in pairs]
        errors.append([found.effects().estimate[0] - truth for found in each])
    first, second, neither = np.abs(bias_in_mc_errors(errors))
    assert max(first, second) < mc_limit(30, 2) < neither / 3


@pytest.mark.parametrize("n_boot", [0, 20])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_limit_beyond_every_dose_has_exactly_no_effect(family, n_boot):
    options = {"model": {"family": family}, "n_boot": n_boot}
    for asked in ({"at_most": [0, 50]}, {"at_least": [0, -50]}):
        results = shift("event ~ d + x1", "d ~ x1 + x2", **options, **asked)
        assert (results.effects().iloc[1, 2:] == 0).all()
        assert (results.effects("attributable_fraction").iloc[1, 2:] == 0).all()
        assert results.effects().std_err[0] > 0
        assert "0.0%" in str(results.summary()["effects"])


@pytest.mark.parametrize("family", ["normal", "poisson", "auto"])
@pytest.mark.parametrize("point_mass", ["auto", None, 0])
def test_every_count_moves_however_it_is_modelled(family, point_mass):
    x, _, u = noise(2000)
    data = with_doses(np.random.default_rng(1).poisson(0.3 * np.exp(0.2 * x)), x, u)
    model = {"treatment_family": family, "point_mass": point_mass}
    up, down = (shift("y ~ d + x", "d ~ x", data, model=model, by=by) for by in (1, -1))
    assert up.overlap().moved[0] == pytest.approx(1)
    assert abs(up.effects().estimate[0] - 1) < 3 * up.effects().std_err[0] < 0.3
    assert down.overlap().moved[0] == pytest.approx(np.mean(data.d > 0))
    assert "pass at_least=0" in said(down, drdose.PolicyWarning)
    told = shift("y ~ d + x", "d ~ x", data, model=model, by=-1, at_least=0)
    assert not said(told, drdose.PolicyWarning)
    assert_allclose(told.effects().estimate, down.effects().estimate)


def heaped(count, n=1500, seed=0):
    """Multiples of 5, with so many rows at 100."""
    x, e, u = noise(n, seed)
    d = np.abs(np.round((100 + 4 * x + 40 * e) / 5) * 5)
    d = np.where(d == 100, 100 + 5 * np.sign(u[::-1]), d)
    return with_doses(np.where(np.arange(n) < count, 100, d), x, u)


def with_zeros(count, n=1500, seed=0, rounded=False):
    x, e, u = noise(n, seed)
    d = np.exp(1 + 0.2 * x + 0.4 * e)
    return with_doses((np.ceil(6 * d) if rounded else d) * (np.arange(n) >= count), x, u)


@pytest.mark.parametrize(
    ("make", "count", "limit"),
    [(heaped, 300, 100), (with_zeros, 75, 3), (lambda k: with_zeros(k, rounded=True), 75, 18)],
)
def test_a_row_that_makes_a_point_mass_hardly_moves_an_effect(make, count, limit):
    masses = [fit("y ~ d + x", "d ~ x", make(k)).point_masses for k in (count - 1, count)]
    assert len(masses[1]) == len(masses[0]) + 1
    step = 5 if make is heaped else 1
    policies = [{"by": step}, {"factor": 0.9}, {"at_most": limit}, {"at_least": limit}]
    for asked in policies:
        fewer, more = (shift("y ~ d + x", "d ~ x", make(k), **asked) for k in (count - 1, count))
        change = more.effects().estimate[0] - fewer.effects().estimate[0]
        assert abs(change) < 0.5 * fewer.effects().std_err[0], asked


def test_the_zeros_of_a_continuous_dose_stay_unless_told_otherwise():
    data, run = with_zeros(450), lambda **asked: shift("y ~ d + x", "d ~ x", data, **asked)
    default, confirmed, moved = run(by=1), run(by=1, stay=[0.0]), run(by=1, stay=[])
    assert "stay=[0.0] to confirm that, or stay=[]" in said(default, drdose.PolicyWarning)
    assert not said(confirmed, drdose.PolicyWarning) + said(moved, drdose.PolicyWarning)
    assert not said(run(factor=0.9), drdose.PolicyWarning)
    assert default.effects().equals(confirmed.effects())
    for results, share in [(default, 0.7), (moved, 1), (run(at_least=1e-9), 0.3)]:
        assert results.overlap().moved[0] == pytest.approx(share)
    assert abs(moved.effects().estimate[0] - 1) < 3 * moved.effects().std_err[0]


def test_stay_keeps_a_heap_in_place():
    results = shift("y ~ d + x", "d ~ x", heaped(500), by=5, stay=100)
    assert results.overlap().moved[0] == pytest.approx(2 / 3)
    assert abs(results.effects().estimate[0] - 10 / 3) < 3 * results.effects().std_err[0]


def test_units_row_order_and_repeated_rows_leave_a_ceiling_alone():
    expected = shift(*FORMULAS, at_most=0.4, model={"weights": "w"})
    other = DATA.loc[DATA.index.repeat(DATA.w)].sample(frac=1, random_state=0)
    found = shift(*FORMULAS, other.assign(d=other.d * 1000 - 7), at_most=393)
    for scale in ("difference", "total"):
        assert_allclose(found.effects(scale).estimate, expected.effects(scale).estimate, rtol=1e-5)


def test_totals_and_the_attributable_fraction():
    options = {"family": "poisson", "exposure": "time", "weights": "w"}
    results = shift("count ~ d + x1", "d ~ x1", model=options | PLAIN, at_most=0)
    glm = smf.glm(
        "count ~ d + x1",
        DATA,
        family=sm.families.Poisson(),
        exposure=DATA.time,
        freq_weights=DATA.w,
    ).fit()
    fewer = DATA["count"] - glm.predict(DATA.assign(d=np.minimum(DATA.d, 0)), exposure=DATA.time)
    prevented, fraction = map(results.effects, ("prevented", "attributable_fraction"))
    assert_allclose(prevented.estimate, DATA.w @ fewer)
    assert_allclose(fraction.estimate, (DATA.w @ fewer) / (DATA.w @ DATA["count"]))
    assert_allclose(prevented.ci_lower, -results.effects().ci_upper * (DATA.w @ DATA.time))
    assert_allclose(fraction.ci_lower, 1 - results.effects("ratio").ci_upper)
    assert_allclose(results.effects("total").estimate, -prevented.estimate)


def test_a_surveys_total_allows_for_the_error_of_its_population():
    data = DATA.assign(y=2 * DATA.d, psu=np.arange(800) % 20)
    survey = drdose.Survey(weights="w", psu="psu")
    total = shift("y ~ d", "d ~ x1", data, model={"survey": survey} | PLAIN, at_most=0).effects(
        "total"
    )
    by_psu = (data.w * -2 * np.maximum(data.d, 0)).groupby(data.psu).sum()
    assert_allclose(total[["estimate", "std_err"]].iloc[0], [by_psu.sum(), 20**0.5 * by_psu.std()])


def test_a_few_rows_with_much_influence_widen_the_interval():
    x, e, u = noise(500)
    d = np.exp(0.2 * x + e)
    data = with_doses(d, x, u).assign(y=d**2)
    row = shift("y ~ I(d**2)", "d ~ x", data, model=PLAIN, factor=2).effects().iloc[0]
    part = (d**2 - np.mean(d**2)) / np.linalg.norm(d**2 - np.mean(d**2))
    df = max(1 / (np.sum((part**2 - 1 / 500) ** 2) / 2 + np.sum(part**3) ** 2), 2)
    assert df < 10
    assert_allclose((row.ci_upper - row.estimate) / row.std_err, stats.t.ppf(0.975, df))


def test_a_limit_that_the_moved_units_never_come_near_warns():
    data = drdose.datasets.simulate_confounded(r2=0.8, seed=1).data
    near, far = (shift(*FORMULAS, data, at_most=data.d.quantile(q)) for q in (0.97, 0.3))
    assert "few rows at d" in said(far, drdose.OverlapWarning)
    assert near.overlap().ess_at_limit[0] > 10
    assert not said(shift(*FORMULAS, at_most=0.5), drdose.OverlapWarning)
    assert "beyond every observed d" in said(shift(*FORMULAS, at_most=-9), drdose.OverlapWarning)


@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma", "kernel"])
@pytest.mark.parametrize("asked", [{"by": 2}, {"by": 1e3}, {"factor": 1e3}, {"at_least": 1e3}])
def test_a_shift_far_beyond_the_data_warns_or_is_refused(family, asked):
    x, e, u = noise(300, 3)
    data = with_doses(np.exp(0.3 * x + 0.8 * e), x, u)
    try:
        results = shift("y ~ d + x", "d ~ x", data, model={"treatment_family": family}, **asked)
    except drdose.DoseResponseError as error:
        results = None
        assert "smaller shift" in str(error)
    assert results is None or said(results, drdose.OverlapWarning)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"by": DATA.x1}, "has a value for each row"),
        ({"at_most": "x1"}, "must follow from a unit's own d"),
        ({"by": [1, 2], "at_most": [1, 2]}, "each have several values"),
        ({"at_most": 1, "at_least": 2}, "no dose meets both"),
        ({"by": 1, "stay": 0.123}, "no row used has"),
    ],
)
def test_a_policy_that_makes_no_sense_is_an_error(asked, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        shift(*FORMULAS, **asked)


def test_the_bound_of_a_shift_is_that_of_the_regressions_slope():
    asked = {"benchmark": {"x1": 1}, "r2_dose": 0.1, "r2_outcome": 0.2}
    model = drdose.DoseResponse("y ~ d + x1 + x2", "d ~ x1 + x2", DATA, method="outcome", degree=1)
    with pytest.warns(drdose.DoseResponseWarning):
        curve, policy = model.fit(n_boot=0), model.fit_shift([0.5, 1], n_boot=0)
    expected, found = curve.sensitivity(0.5, 0, **asked), policy.sensitivity(0.5, **asked)
    assert_allclose(found.bounds()[["lower", "upper"]], expected.bounds()[["lower", "upper"]])
    assert found.robustness_value == pytest.approx(expected.robustness_value)
    assert "the policy (d raised by 0.5) and the doses as observed" in found.sentence()
    assert len(policy.sensitivity().robustness()) == 2


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_known_confounders_bound_recovers_a_ceilings_effect(family):
    rng = np.random.default_rng(0)
    x, u, e, noise = rng.normal(size=(4, 100_000))
    d, link = 0.3 * x + 0.3 * u + e, np.exp if family == "poisson" else np.asarray
    mean = link(0.3 * (d + x + u))
    y = rng.poisson(mean) if family == "poisson" else mean + noise
    data, options = pd.DataFrame({"x": x, "d": d, "y": y, "u": u}), {"family": family}
    truth = (
        shift("y ~ d + x + u", "d ~ x + u", data, model=options, at_most=0.5).effects().estimate[0]
    )
    biased = shift("y ~ d + x", "d ~ x", data, model=options, at_most=0.5)
    # x is as strong as u, and so is its benchmark.
    bound = biased.sensitivity(benchmark={"x": 1}).bounds().iloc[0]
    assert bound.upper - bound.estimate == pytest.approx(truth - bound.estimate, rel=0.25)


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
def test_a_ceiling_goes_with_everything(tmp_path):
    data = drdose.datasets.load_nhefs().assign(psu=lambda t: t.index % 30)
    data["years"] = np.where(data.death == 1, 1 + data.index % 9, 5 + data.index % 7)
    imputed = [data.assign(age=data.age + (data.index % 20 == j)) for j in range(2)]
    results = drdose.DoseResponse(
        "Surv(years, death) ~ smokeintensity + age + sex",
        "smokeintensity ~ age + sex",
        imputed,
        horizon=[4, 8],
        by="race",
        survey=drdose.Survey(weights="wt71", psu="psu"),
        flexible=True,
    ).fit_shift(at_most=[10, 20], n_boot=10, seed=1)
    results.save(tmp_path / "ceiling.json")
    for again in (drdose.load(tmp_path / "ceiling.json"), pickle.loads(pickle.dumps(results))):
        assert str(again.summary()) == str(results.summary())
        assert again.sensitivity(20).bounds().equals(results.sensitivity(20).bounds())
    assert sum(group.population for group in results.groups.values()) == pytest.approx(
        data.wt71.sum()
    )
    assert "by time 4 prevented" in str(results.horizons[4].summary())
    pytest.importorskip("matplotlib").use("Agg")
    ax = results.plot(scale="prevented")
    assert ax.get_xlabel() == "Ceiling on smokeintensity"
    assert ax.get_xlim()[0] > 5
    assert results.sensitivity().plot().get_xlabel() == "Ceiling on smokeintensity"


def test_a_limit_that_nobody_is_beyond_warns():
    data = drdose.datasets.simulate_paper(500, seed=1).data
    with pytest.warns(drdose.PolicyWarning, match="Check the limit's units"):
        drdose.DoseResponse("y ~ d + x1", "d ~ x1", data).fit_shift(at_most=100, n_boot=0)
