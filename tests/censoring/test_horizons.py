"""Several horizons, and what a time to an event works with."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import drdose
from benchmarks.survival import Cohort
from tests.support import bent, fit, said

pytestmark = pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
FORMULAS, COHORT = ("Surv(time, status) ~ d + x1 + x2", "d ~ x1 + x2"), Cohort(1500, level=-0.7)
DATA = COHORT.sample(0).assign(g=np.arange(1500) % 2)


@pytest.fixture(scope="module")
def results():
    return fit(*FORMULAS, DATA, 20, horizon=[5, 2])


def test_horizons_share_strata_and_replicates(results):
    assert list(results.horizons) == [2, 5]
    alone = fit(*FORMULAS, DATA, 20, horizon=5)
    pd.testing.assert_frame_equal(results.curve(), alone.curve())
    pd.testing.assert_frame_equal(results.horizons[5].curve(), alone.curve())
    edges = [*alone.apo().left, alone.apo().right.iloc[-1]]
    early = fit(*FORMULAS, DATA, 20, horizon=2, strata=edges, delta=alone.delta)
    # The slid strata differ a little, and with them the grid on which replicates are averaged.
    # That may move a standard error by 1%.
    pd.testing.assert_frame_equal(results.horizons[2].apo(), early.apo(), rtol=0.01)
    pd.testing.assert_series_equal(results.horizons[2].apo().estimate, early.apo().estimate)
    with pytest.raises(KeyError, match="The horizons are 2, 5"):
        results.horizons[3]


@pytest.mark.parametrize("measure", ["risk", "survival", "rmst"])
def test_no_later_risk_is_lower(measure):
    horizons, sign = [3, 3.02, 3.05, 3.3], -1 if measure == "survival" else 1
    results = fit(*FORMULAS, DATA, horizon=horizons, measure=measure, by="g")
    for each in (results.horizons, {h: r.groups[1] for h, r in results.horizons.items()}):
        doses = np.linspace(*each[3].support, 997)
        for values in (
            [r.curve(doses).estimate for r in each.values()],
            [r.apo().estimate for r in each.values()],
        ):
            assert (sign * np.diff(values, axis=0)).min() >= 0
    alone = fit(*FORMULAS, DATA, horizon=3.3, measure=measure).curve()
    assert (np.abs(results.curve().estimate - alone.estimate) < alone.std_err).all()
    assert said(results, "horizons") or measure == "rmst"
    contrast = results.group_contrast(1, 0, [0]).estimate[0]
    assert contrast == pytest.approx(
        np.diff([results.groups[g].curve(0).estimate[0] for g in (0, 1)])[0]
    )


def test_the_table_and_the_figure(results):
    table = results.horizon_table([-1, 1])
    assert table[["horizon", "dose"]].to_numpy().tolist() == [[2, -1], [2, 1], [5, -1], [5, 1]]
    assert table.estimate[1] == pytest.approx(results.horizons[2].curve(1).estimate[0], rel=1e-12)
    ratios = results.horizon_table(1, -1, "ratio")
    assert ratios.estimate[0] == pytest.approx(table.estimate[1] / table.estimate[0])
    assert "horizons" in results.summary()
    ax = results.plot_horizons([-1, 1])
    assert ax.get_ylabel() == "Survival free of status"
    np.testing.assert_allclose(
        ax.lines[1].get_xydata(), [[0, 1], [2, 1 - table.estimate[1]], [5, 1 - table.estimate[3]]]
    )
    with pytest.raises(drdose.DoseResponseError, match="no horizons"):
        fit("time ~ d", "d ~ x1", DATA).horizon_table()


def test_they_are_saved_and_pickled(results, tmp_path):
    results.save(tmp_path / "fit.json")
    for copy in (drdose.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert copy.summary().as_text() == results.summary().as_text()
        assert copy.horizons[2].summary().as_text() == results.horizons[2].summary().as_text()


def test_workers_give_the_same_replicates(results):
    model = drdose.DoseResponse(*FORMULAS, DATA, horizon=[2, 5])
    assert model.fit(n_boot=20, seed=1, n_jobs=2).horizon_table().equals(results.horizon_table())


def test_a_risk_ratio_has_an_e_value(results):
    ratio = results.contrast(1, -1, "ratio").estimate[0]
    found = results.sensitivity(1, -1, scale="ratio").robustness().e_value[0]
    assert found == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_shifts_at_each_horizon():
    model = drdose.DoseResponse(*FORMULAS, DATA, horizon=[2, 5], cluster=np.arange(1500) % 100)
    results = model.fit_shift(0.3, n_boot=0)
    risks = [-np.expm1(-COHORT.hazards(DATA.d + s, DATA.x1, DATA.x2)[0]).mean() for s in (0, 0.3)]
    effect = results.effects().iloc[0]
    assert abs(effect.estimate - np.diff(risks)[0]) < 3.5 * effect.std_err
    assert results.horizons[2].observed_mean < results.observed_mean
    assert len(results.summary()["horizons"].to_frame()) == 2


def test_groups_and_imputations_are_separate_fits_pooled():
    frames = [DATA.assign(x1=DATA.x1 + 0.2 * np.sin(k * DATA.index)) for k in (1, 2)]
    options = {"horizon": [2, 5], "strata": [-1.5, -0.5, 0.5, 1.5], "delta": 0.02}
    pooled = fit(*FORMULAS, frames, by="g", **options).horizons[2].groups[1]
    each = [fit(*FORMULAS, frame[frame.g == 1], **options).horizons[2] for frame in frames]
    np.testing.assert_allclose(pooled.apo().estimate, np.mean([r.apo().estimate for r in each], 0))


@pytest.mark.parametrize("censored", [True, False])
def test_flexible_learns_who_is_lost(censored):
    data, rng = bent(4000), np.random.default_rng(3)
    kink, doses = np.abs(data.x1) - np.sqrt(2 / np.pi), np.array([-1.0, 0, 1])
    if censored:
        event, end = rng.exponential(np.exp([0.7 - 0.3 * data.d - kink, 0.7 - kink]))
        data = data.assign(time=np.minimum(event, end), status=event <= end)
        formulas, options = FORMULAS, {"horizon": 1}
        truth = [-np.expm1(-np.exp(0.3 * d + kink - 0.7)).mean() for d in doses]
    else:
        data["y"] = data.y.mask(rng.logistic(size=4000) < 1.2 * kink - 1)
        formulas, options, truth = ("y ~ d + x1 + x2", FORMULAS[1]), {"censoring": True}, doses / 2
    learner = make_pipeline(SplineTransformer(), Ridge())
    plain, flexible = (fit(*formulas, data, **options, learner=given) for given in (None, learner))
    errors = [
        np.abs((c.estimate - truth) / c.std_err).max()
        for c in (plain.curve(doses), flexible.curve(doses))
    ]
    assert errors[1] < 3.5 < errors[0]
    assert flexible.learning.set_index("score").formula["censoring score"] < 0.5


def test_a_group_has_every_horizon():
    results = fit(*FORMULAS, DATA, horizon=[2, 5], by="g")
    group = results.groups[1]
    assert list(group.horizons) == [2, 5]
    pd.testing.assert_frame_equal(group.horizons[2].curve(), results.horizons[2].groups[1].curve())
    assert set(group.horizon_table([0]).horizon) == {2, 5}


@pytest.mark.parametrize("measure", ["missing", "risk", "rmst"])
def test_a_share_of_variance_is_that_of_the_outcome_however_many_are_lost(measure):
    rng, n = np.random.default_rng(0), 8000
    x, noise = rng.normal(size=(2, n))
    data = pd.DataFrame({"x": x, "d": 0.5 * x + noise})
    time, end = rng.exponential(np.exp(-0.3 * data.d - 0.5 * x)), rng.exponential(1, n)
    if measure == "missing":
        y = data.d + x + rng.normal(size=n)
        frames = data.assign(y=y), data.assign(y=y.mask(rng.random(n) < 0.6))
        outcome, options = "y ~ d + x", {"censoring": True}
    else:
        frames = data.assign(t=time, e=1), data.assign(t=np.minimum(time, end), e=time < end)
        outcome, options = "Surv(t, e) ~ d + x", {"horizon": 1.2, "measure": measure}
    models = (drdose.DoseResponse(outcome, "d ~ x", frame, **options) for frame in frames)
    whole, lost = (
        m.fit_shift(0.3, n_boot=0).sensitivity(r2_dose=0.2, r2_outcome=0.2).bounds() for m in models
    )
    # A variance from some 3,000 known outcomes gives its root a standard error of about 2%.
    np.testing.assert_allclose(lost.upper - lost.lower, whole.upper - whole.lower, rtol=0.06)
