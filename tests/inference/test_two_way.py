import numpy as np
import pytest
from numpy.testing import assert_allclose

import drdose
from tests.support import FIXED, fit, panel

DATA = panel(40, 30)
SHOCK = np.random.default_rng(0).normal(size=30)[DATA.year - 2000]
DATA = DATA.assign(y=DATA.y + SHOCK * (1 + DATA.d), pair=np.arange(len(DATA)))
FORMULAS = "y ~ d + x1", "d ~ x1 + x2"


def test_the_covariance_is_both_one_way_ones_less_that_of_their_pairs():
    unit, year, pair, both = (
        fit(*FORMULAS, DATA, cluster=cluster, **FIXED)
        for cluster in ("unit", "year", "pair", ["unit", "year"])
    )
    assert_allclose(both.cov_params(), unit.cov_params() + year.cov_params() - pair.cov_params())
    assert_allclose(
        both.phi.std_err**2, unit.phi.std_err**2 + year.phi.std_err**2 - pair.phi.std_err**2
    )
    assert both.wald_test().df_denom == 30 - 3
    assert_allclose(both.glm.conf_int().iloc[-3:], both.phi[["ci_lower", "ci_upper"]])
    assert "unit and year (two-way; 30 clusters" in both.summary().as_text()
    assert fit(*FORMULAS, DATA, cluster=["year"], **FIXED).curve().equals(year.curve())


def test_the_bootstrap_takes_in_the_second_factor():
    formulas = "y ~ d + x1 | unit", "d ~ x1 | unit + year"
    sandwich, bootstrap = (
        fit(*formulas, DATA, b, cluster=["unit", "year"], **FIXED) for b in (0, 200)
    )
    # Four Monte Carlo errors of a standard deviation from 200 replicates.
    assert_allclose(bootstrap.curve().std_err, sandwich.curve().std_err, rtol=0.2)
    assert fit(*formulas, DATA, **FIXED).curve(1).std_err[0] < 0.6 * bootstrap.curve(1).std_err[0]


def test_the_bootstrap_is_the_first_factors_plus_the_other_two_terms():
    def cov(cluster, n_boot=0):
        return fit(*FORMULAS, DATA, n_boot, cluster=cluster, **FIXED).cov_params()

    both = fit(*FORMULAS, DATA, 50, cluster=["unit", "year"], **FIXED)
    assert_allclose(both.cov_params(), cov("unit", 50) + cov("year") - cov("pair"), rtol=1e-7)
    assert_allclose(both.bse**2, np.diag(both.cov_params()))  # the draws carry it too
    shifts = [
        drdose.DoseResponse(*FORMULAS, DATA, cluster=cluster).fit_shift(0.3, n_boot=b, seed=1)
        for cluster, b in [(["unit", "year"], 50), ("unit", 50), ("year", 0), ("pair", 0)]
    ]
    total, unit, year, pair = (each.effects().std_err ** 2 for each in shifts)
    assert_allclose(total, unit + year - pair)


def test_a_test_with_more_restrictions_than_clusters_says_so():
    data = panel(400, 5).assign(g=lambda rows: rows.unit % 3)
    results = fit(*FORMULAS, data, cluster=["unit", "year"], strata=8, by="g")
    glm_test = lambda: results.glm.wald_test(np.eye(11)[3:], scalar=True)  # noqa: E731
    for test in (results.wald_test, results.heterogeneity_test, glm_test):
        with pytest.warns(drdose.InferenceWarning, match="needs more clusters"):
            assert np.isnan(test().pvalue)
    assert "needs more clusters" in " ".join(results.summary()["wald"].as_text().split())
    assert np.isfinite(results.shape_test().pvalue)  # it has just three restrictions
    fewer = fit(*FORMULAS, data, cluster=["unit", "year"], strata=4)
    assert np.isfinite([fewer.shape_test().pvalue, fewer.wald_test().pvalue]).all()


@pytest.mark.filterwarnings("ignore::drdose.FewClustersWarning")
def test_terms_that_cancel_leave_no_standard_error_below_either_factors():
    unit, year = np.divmod(np.arange(360), 6)
    for seed in range(12):
        x, e, u = np.random.default_rng(seed).normal(size=(3, 360))
        data = {"x": x, "d": 0.3 * x + e, "y": e + x + u, "unit": unit, "year": year}
        models = (
            drdose.DoseResponse("y ~ d + x", "d ~ x", data, cluster=cluster)
            for cluster in (["unit", "year"], "unit", "year")
        )
        both, *each = (model.fit_shift(0.3, n_boot=0).effects().std_err[0] for model in models)
        assert both >= max(each) * (1 - 1e-9)
