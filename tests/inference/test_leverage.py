"""The corrections for leverage, by hand."""

import numpy as np
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import drdose
from drdose._apo.estimate import estimate
from drdose._inference.sandwich import sandwich
from tests import reference
from tests.support import EDGES, FIXED, confounded, curve_of, fit

DATA = confounded(120)
DATA.loc[0, "d"] = 35
OUTCOME = "y ~ d + x1 + x2 + g + time"


def variances(most_leverage):
    """The plain and the HC2 variance of each stratum's mean prediction, from OLS."""
    ols = smf.ols(OUTCOME, DATA).fit()
    x, leverage = ols.model.exog, ols.get_influence().hat_matrix_diag
    assert 0.85 < leverage[0] < 0.99
    found = []
    for middle in np.convolve(EDGES, [0.5, 0.5], "valid"):
        at = x.copy()
        at[:, ols.model.exog_names.index("d")] = middle
        population = (at - at.mean(axis=0)) @ ols.params / len(x)
        own = at.mean(axis=0) @ np.linalg.pinv(x) * ols.resid.to_numpy()
        free = 1 - np.minimum(leverage, most_leverage)
        found.append([np.sum((population + own / free**power) ** 2) for power in (0, 0.5)])
    return np.array(found).T


def test_the_sandwich_is_hc2_with_leverage_bounded_at_three_quarters():
    found = fit(OUTCOME, "d ~ x1", DATA, method="outcome", **FIXED).apo().std_err ** 2
    assert_allclose(found, variances(0.75)[1], rtol=1e-8)
    assert not np.allclose(found, variances(0.999)[1], rtol=1e-3)


def test_the_stretch_is_the_excess_over_any_regressions_leverage():
    model = drdose.DoseResponse(OUTCOME, "d ~ x1", DATA, method="outcome", **FIXED)
    curve = curve_of(model)
    hc2_ratio = sandwich(estimate(curve.problems), None, curve.design.sampling, True).hc2_ratio
    plain, corrected = variances(0.75)
    excess = corrected / plain * (1 - 7 / 120)
    assert excess.min() < 1 < excess.max()
    assert_allclose(hc2_ratio, np.sqrt(np.maximum(excess, 1)), rtol=1e-8)


def test_weighted_intercepts_allow_for_each_clusters_share_of_its_stratum():
    data, cluster = confounded(600), np.arange(600) % 12
    ols, kappa = (
        smf.ols("y ~ d + x1", data).fit(),
        1 / reference.normal_pgps(data, "d ~ x1", 0.1)(data.d),
    )
    x, residual, expected = ols.model.exog, ols.resid.to_numpy(), []
    for *_, inside in reference.strata_of(data, EDGES):
        share = inside * kappa / (inside @ kappa)
        influence = share * (residual - share @ residual) - share @ x @ np.linalg.pinv(x) * residual
        totals = np.bincount(cluster, influence) / (1 - np.bincount(cluster, share))
        expected.append(np.linalg.norm(totals))
    results = fit("y ~ d + x1", "d ~ x1", data, method="weighted", cluster=cluster, **FIXED)
    assert_allclose(results.phi.std_err, expected, rtol=1e-6)
