from itertools import pairwise

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

from tests import reference
from tests.support import EDGES, FIXED, confounded, fit

DATA = confounded()
TREATMENT = "d ~ x1 + x2"
PGPS = reference.normal_pgps(DATA, TREATMENT, FIXED["delta"])
FAMILIES = [
    ("y", sm.families.Gaussian()),
    ("event", sm.families.Binomial()),
    ("count", sm.families.Poisson()),
]


@pytest.mark.parametrize("cap", [False, True])
@pytest.mark.parametrize(("y", "family"), FAMILIES)
def test_apos_phi_and_classical_wald_equal_statsmodels(y, family, cap):
    outcome = f"{y} ~ d + x1"
    apo, glm = reference.augmented(DATA, outcome, PGPS, EDGES, family, cap)
    results = fit(outcome, TREATMENT, DATA, family=family, cap=cap, **FIXED)
    assert_allclose(results.apo().estimate, apo, rtol=1e-6)
    assert_allclose(results.phi.estimate, glm.params[-3:], rtol=1e-6)
    test = results.wald_test("nonrobust")
    assert_allclose(test.statistic, reference.classical_wald(glm, 3), rtol=1e-6)
    assert test.df == 3
    assert isinstance(results.glm, GLMResultsWrapper)
    assert_allclose(results.glm.params, glm.params, rtol=1e-6)
    assert_allclose(results.glm.fittedvalues, glm.fittedvalues, rtol=1e-6, atol=1e-9)
    assert_allclose(results.glm.bse[-3:], results.phi.std_err, rtol=1e-9)


@pytest.mark.parametrize(
    "terms",
    ["x1", "d + I(d**2) + I(d**3)", "d * x1 + d:C(g)", "I(np.exp(0.2 * d * x1))", "0 + C(g) + d"],
)
@pytest.mark.parametrize(("y", "family"), FAMILIES[:2])
def test_the_dose_may_stand_anywhere(terms, y, family):
    outcome = f"{y} ~ {terms}"
    apo, _ = reference.augmented(DATA, outcome, PGPS, EDGES, family)
    results = fit(outcome, TREATMENT, DATA, family=family, cap=False, **FIXED)
    assert_allclose(results.apo().estimate, apo, rtol=1e-6)


@pytest.mark.parametrize("terms", ["bs(d, df=5) + x1", "I(d > 0.1) + x1"])
def test_knots_and_steps_inside_a_stratum_are_integrated(terms):
    def fine(at, left, right):
        cuts = np.unique([*np.linspace(left, right, 4), np.clip(0.1, left, right)])
        parts = [reference.stratum_mean(at, a, b) for a, b in pairwise(cuts)]
        return np.average(parts, weights=np.diff(cuts))

    apo, _ = reference.augmented(DATA, f"y ~ {terms}", PGPS, EDGES, average=fine)
    table = fit(f"y ~ {terms}", TREATMENT, DATA, cap=False, **FIXED).apo()
    assert (np.abs(table.estimate - apo) < 0.01 * table.std_err).all()


def test_slid_partitions_are_refitted():
    results = fit("y ~ d + x1", TREATMENT, DATA, cap=False, **{**FIXED, "slides": 2})
    slid = results.apo(all_slides=True).query("slide == 1")
    assert_allclose([*slid.left, slid.right.iloc[-1]], [-1.5, -1.0, -0.1, 0.9, 1.5])
    apo, _ = reference.augmented(DATA, "y ~ d + x1", PGPS, [-1.5, -1.0, -0.1, 0.9, 1.5])
    assert_allclose(slid.estimate, apo, rtol=1e-6)


def test_the_default_wald_test_is_hc3():
    _, glm = reference.augmented(DATA, "y ~ d + x1", PGPS, EDGES)
    ols = sm.OLS(glm.model.endog, glm.model.exog).fit(cov_type="HC3")
    expected = ols.wald_test(np.eye(6)[3:], scalar=True, use_f=False)
    test = fit("y ~ d + x1", TREATMENT, DATA, **FIXED).wald_test()
    assert_allclose([test.statistic, test.pvalue], [expected.statistic, expected.pvalue], rtol=1e-6)
    assert "outcome model alone is adequate" in str(test)


def test_the_cluster_covariance_is_the_leave_one_cluster_out_jackknife():
    cluster = np.arange(len(DATA)) % 40
    _, glm = reference.augmented(DATA, "y ~ d + x1", PGPS, EDGES)
    x, y = glm.model.exog, glm.model.endog
    without = [np.linalg.lstsq(x[cluster != c], y[cluster != c], rcond=None)[0] for c in range(40)]
    changes = np.array(without) - glm.params.to_numpy()
    results = fit("y ~ d + x1", TREATMENT, DATA, cluster=cluster, **FIXED)
    assert_allclose(results.phi.std_err, np.sqrt((changes**2).sum(axis=0))[3:], rtol=1e-6)
    assert results.wald_test().df_denom == 40 - 3


def test_an_offset_is_kept_in_every_prediction():
    offset = 0.3 * DATA.x2.to_numpy()
    for y, family in FAMILIES:
        apo, _ = reference.augmented(DATA, f"{y} ~ d", PGPS, EDGES, family, offset=offset)
        results = fit(f"{y} ~ d", TREATMENT, DATA, family=family, cap=False, offset=offset, **FIXED)
        assert_allclose(results.apo().estimate, apo, rtol=1e-6)


def test_with_exposure_apos_are_expected_events_over_total_exposure():
    log_time = np.log(DATA.time.to_numpy())
    events, _ = reference.augmented(
        DATA, "count ~ d + x1", PGPS, EDGES, sm.families.Poisson(), offset=log_time
    )
    results = fit(
        "count ~ d + x1", TREATMENT, DATA, family="poisson", cap=False, exposure="time", **FIXED
    )
    assert_allclose(results.apo().estimate, events / DATA.time.mean(), rtol=1e-6)
