import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from drdose._outcome.links import Link
from drdose._outcome.regression import Regression, StratumColumns


@pytest.mark.parametrize("seed", range(20))
def test_a_stratum_whose_means_have_vanished_stays_there(seed):
    """As for a censored risk without events, whose transformed outcomes are a little below 0."""
    rng, n, few = np.random.default_rng(seed), 600, 60
    x = np.array([np.ones(n), rng.normal(size=n)])
    y = np.where(rng.random(n) < expit(x[1] - 2), 1.0, -0.05 * rng.random(n))
    y[:few] = -1e-5 * rng.uniform(1, 9, few)
    strata = StratumColumns(rng.uniform(30, 1800, n), np.array([0, few]))
    regression = Regression(x, y, np.ones(n), None, Link("logit"), strata)
    others = Regression(x[:, few:], y[few:], np.ones(n - few), None, Link("logit")).fit()
    for phi in -1.5, -2.0, -3.0:
        coef = regression.fit(np.append(others, phi))
        assert expit(regression.predictor(coef))[:few].max() < 1e-6
        assert_allclose(coef[:2], others, atol=1e-4)
