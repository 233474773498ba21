import numpy as np
from numpy.testing import assert_allclose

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
