import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_cluster_2groups

from drdose._sampling import Clusters, Sampling, clustered

RNG = np.random.default_rng(0)
FIRM, YEAR = np.divmod(np.arange(600) // 2, 12)
Y = RNG.normal(size=25)[FIRM] + RNG.normal(size=12)[YEAR] + RNG.normal(size=600)
MEAN = sm.OLS(Y, np.ones(600)).fit()
INFLUENCE = (Y - Y.mean())[None] / 600


def test_covariances_are_statsmodels():
    assert_allclose(Sampling(600).covariance(INFLUENCE), MEAN.cov_HC0)
    assert_allclose(clustered(600, FIRM).covariance(INFLUENCE), cov_cluster(MEAN, FIRM))
    both = clustered(600, FIRM, YEAR)
    assert_allclose(both.covariance(INFLUENCE), cov_cluster_2groups(MEAN, FIRM, YEAR)[0])
    assert (Sampling(600).df, clustered(600, FIRM).df, both.df) == (None, 24, 11)


def test_a_cluster_is_drawn_whole_and_a_group_follows_the_whole_population():
    whole, rows = clustered(600, FIRM), np.flatnonzero(YEAR < 5)
    weights = whole.replicate_weights(1, 3)
    assert weights.sum() == 600
    assert_array_equal(weights, weights[::24][FIRM])
    group = Clusters(len(rows), FIRM[rows], whole=whole, rows=rows)
    assert_array_equal(group.replicate_weights(1, 3), weights[rows])
