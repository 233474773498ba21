"""The Wald test of φ = 0 on strata that reach into the tails."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats

from drdose._inference.wald import sandwich_df
from tests.support import confounded, fit

TREATMENT = "d ~ x1 + x2"


def test_with_normal_influence_the_degrees_of_freedom_are_about_the_number_of_units():
    rng = np.random.default_rng(0)
    found = [sandwich_df(rng.normal(size=(4, 2000))) for _ in range(20)]
    assert 1900 < np.mean(found) <= 2000
    assert sandwich_df(rng.standard_t(3, size=(4, 2000))) < 500


def test_repeated_and_empty_estimates_do_not_change_the_degrees_of_freedom():
    influence = np.random.default_rng(0).standard_t(5, size=(3, 500))
    more = np.vstack([influence, 1e-6 * influence[0], np.zeros(500)])
    assert sandwich_df(more) == sandwich_df(influence)


@pytest.mark.parametrize("method", ["augmented", "propensity_spline"])
def test_the_test_is_hotellings_on_the_degrees_of_freedom_of_pan_and_wall(method):
    results = fit("y ~ d + x1", TREATMENT, confounded(), method=method)
    assert not results.overlap().allowance.any()
    x, count = results.glm.model.exog, len(results.phi)
    ols = sm.OLS(results.glm.model.endog, x).fit()
    changes = ols.get_influence().dfbeta[:, -count:]  # their squares add up to HC3
    leverage = ols.get_influence().hat_matrix_diag[:, None]
    influence = changes * (1 - leverage) / (1 - np.minimum(leverage, 0.75))  # as in the sandwich
    whitened = influence @ np.linalg.inv(linalg.sqrtm(influence.T @ influence))
    elements = np.einsum("ij,ik->ijk", whitened, whitened)
    df = round(count * (count + 1) / (len(x) * elements.var(axis=0)).sum())
    phi = ols.params[-count:]
    ratio = phi @ np.linalg.solve(changes.T @ changes, phi) * (df - count + 1) / (df * count)
    test = results.wald_test()
    assert (test.df, test.df_denom) == (count, df - count + 1)
    expected = [ratio, stats.f.sf(ratio, count, df - count + 1)]
    assert_allclose([test.statistic, test.pvalue], expected, rtol=1e-5)
    assert results.wald_test("nonrobust").df_denom is None


@pytest.mark.slow
def test_it_holds_its_size_in_a_small_sample():
    runs, rejected = 400, 0
    for seed in range(runs):
        x1, x2, e, u = np.random.default_rng(seed).normal(size=(4, 400))
        d = 0.27 * (x1 + x2) + 0.92 * e
        data = {"d": d, "x1": x1, "x2": x2, "y": d + x1 + x2 + u}
        rejected += fit("y ~ d + x1 + x2", TREATMENT, data).wald_test().pvalue < 0.05
    assert rejected <= stats.binom.ppf(0.999, runs, 0.05)
