"""Sampling fractions: the weights that they imply, and the variance that a census leaves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import drdose
from drdose import Survey
from tests.support import FIXED, confounded, fit, said, warned

FORMULAS, LINE = ("y ~ d + x1 + x2", "d ~ x1 + x2"), {"method": "outcome", "degree": 1}
DATA = confounded().assign(s=np.arange(600) % 2, psu=np.arange(600) // 10, one=1.0)
DATA = DATA.assign(y=DATA.y + 3 * DATA.x1 + 2 * DATA.s, N=np.where(DATA.s, 400, 30_000))


def run(survey, data=DATA, n_boot=0, **options):
    return fit(*FORMULAS, data, n_boot, survey=survey, **FIXED | options)


@pytest.mark.parametrize("fpc", ["N", 300 / DATA.N])
def test_without_weights_they_are_one_over_the_fraction(fpc):
    found, right = run(Survey(strata="s", fpc=fpc)), run(Survey(DATA.N / 300, "s", fpc=fpc))
    pd.testing.assert_frame_equal(found.apo(), right.apo())


def test_the_weights_add_up_to_the_population_in_imputations_and_with_psus():
    for data, psu in [([DATA, DATA.assign(x1=DATA.x1 + 0.01)], None), (DATA, "psu")]:
        model = drdose.DoseResponse(*FORMULAS, data, survey=Survey(strata="s", psu=psu, fpc="N"))
        expected = 30_400 * (1 if psu is None else 5)
        assert model.fit_shift(0.1, n_boot=0).population == pytest.approx(expected)


def test_a_level_loses_the_fraction_of_its_covariates_variance_by_hand():
    ols, n = smf.ols(FORMULAS[0], DATA).fit(), 600
    x, at = ols.model.exog, np.array([1, 0.5, DATA.x1.mean(), DATA.x2.mean()])
    of_fit = x @ np.linalg.solve(x.T @ x, at) * ols.resid
    of_rows = ols.predict(DATA.assign(d=0.5)) / n
    expected = n * (of_fit + np.sqrt(0.2) * of_rows).var()
    results = fit(*FORMULAS, DATA, survey=Survey("one", fpc=np.full(n, 0.8)), **LINE)
    assert results.curve(0.5).std_err[0] ** 2 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"by": "s"}])
def test_the_bootstrap_agrees_and_differences_keep_their_variance(options):
    census, plain = (Survey("one", psu="psu", fpc=fpc) for fpc in ("one", None))
    linear, resampled = (run(census, n_boot=n, **options) for n in (0, 600))
    level = linear.curve(0).std_err[0]
    assert level < 0.6 * run(plain).curve(0).std_err[0]
    assert linear.contrast(1, 0).std_err[0] > 0.99 * run(plain).contrast(1, 0).std_err[0]
    assert resampled.curve(0).std_err[0] == pytest.approx(level, rel=3.3 / np.sqrt(2 * 600))
    if options:
        groups = [group.curve(0).std_err[0] for group in linear.groups.values()]
        between = linear.group_contrast(1, 0, 0).std_err[0]
        assert abs(np.diff(groups)[0]) < between < sum(groups)


def test_a_census_knows_the_observed_mean_but_not_a_policys_effect():
    census, plain = (
        drdose.DoseResponse(*FORMULAS, DATA, survey=Survey("one", fpc=fpc)).fit_shift(0.2, n_boot=0)
        for fpc in ("one", None)
    )
    assert census.effects().std_err[0] == pytest.approx(plain.effects().std_err[0])
    assert census.effects("mean").std_err[0] == pytest.approx(census.effects().std_err[0])


def test_a_psu_that_was_sure_to_be_sampled_keeps_its_part():
    data = DATA.assign(s=DATA.psu % 20, p=1)
    whole = run(Survey("one", psu="s")).contrast(1, 0).std_err[0]
    data = data.assign(s=data.s.clip(upper=10), p=data.s, f=np.where(data.s < 10, 1, 0.01))
    assert run(Survey("one", "s", "p", "f"), data).contrast(1, 0).std_err[0] > 0.9 * whole
    results = run(Survey("one", "s", "p", lonely_psu="certainty"), data)
    assert "50% of the weight add nothing" in said(results, "lonely PSUs")
    assert "InferenceWarning" not in warned(run(Survey("one", "s", "p", lonely_psu="adjust"), data))


@pytest.mark.slow
def test_intervals_cover_the_effect_in_a_population_that_is_mostly_sampled():
    runs, rng = 300, np.random.default_rng(3)
    x, u = rng.normal(size=(2, 1000))
    covers, truth = [], np.array([np.mean(2 * x + u), 0.5])
    for _ in range(runs):
        d = 0.3 * x + rng.normal(size=1000)
        data = pd.DataFrame({"x": x, "d": d, "y": 0.5 * d + 2 * x + u, "N": 1000})
        sample = data.sample(800, random_state=rng)
        results = fit("y ~ d + x", "d ~ x", sample, survey=Survey(fpc="N"), **FIXED)
        table = pd.concat([results.curve(0), results.contrast(1, 0)])
        covers.append((table.ci_lower < truth) & (truth < table.ci_upper))
    assert np.sum(covers, axis=0).min() >= stats.binom.ppf(0.0005, runs, 0.95)
