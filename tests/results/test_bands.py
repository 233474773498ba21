"""Simultaneous bands for contrasts and slopes, and the median as a dose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drdose
from tests.support import confounded, fit

DATA = confounded(1500)
FORMULAS = "y ~ d + x1", "d ~ x1 + x2"


def critical(table):
    return ((table.ci_upper - table.estimate) / table.std_err).dropna().to_numpy()


def test_for_a_straight_line_the_bands_are_the_pointwise_intervals():
    results = fit(*FORMULAS, DATA, degree=1)
    tables = results.contrast(None, 0.1, band="simultaneous"), results.slope(band="simultaneous")
    for table in tables:
        assert_allclose(critical(table), stats.norm.ppf(0.975), rtol=1e-6)


def test_with_a_given_degree_they_hold_normal_draws_of_the_curve_95_percent_of_the_time():
    results, count = fit(*FORMULAS, DATA, degree=3), 20_000
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), results.cov_params(), count)
    against = results.contrast(None, 0.1, band="simultaneous")
    d, k = against.dose.to_numpy()[:, None], np.arange(4)
    cases = (against, d**k - 0.1**k), (results.slope(band="simultaneous"), k * d ** np.abs(k - 1))
    for table, design in cases:
        half = (table.ci_upper - table.estimate).to_numpy()
        inside = (np.abs(draws @ design.T) <= half).all(axis=1).mean()
        assert inside > 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / count)  # the tube formula is a bound
        assert critical(table).max() < np.sqrt(stats.chi2.ppf(0.95, 3))


def test_so_do_those_of_a_smoothed_curve_and_with_clusters_they_are_wider():
    results, count = fit(*FORMULAS, DATA), 20_000
    record = results._record
    draws = np.random.default_rng(0).multivariate_normal(
        0 * record.curve.value, record.curve.cov, count
    )
    against = results.contrast(None, 0.1, band="simultaneous")
    design = record.basis.at(against.dose.to_numpy()) - record.basis.at(np.array([0.1]))
    inside = (np.abs(draws @ design.T) <= (against.ci_upper - against.estimate).to_numpy()).all(1)
    assert 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / count) < inside.mean() < 0.97
    clustered = fit(*FORMULAS, DATA, cluster=np.arange(1500) % 20)
    assert critical(clustered.contrast(1, 0, band="simultaneous")) > 1.05 * critical(against).max()


def test_a_band_needs_one_reference():
    with pytest.raises(drdose.DoseResponseError, match="single reference"):
        fit(*FORMULAS, DATA).contrast([0, 1], [1, 0], band="simultaneous")


def test_the_median_is_that_of_the_repeated_rows_with_any_point_mass(tmp_path):
    data = DATA.assign(d=DATA.positive * (DATA.index % 4 > 0))
    fit(*FORMULAS, data, weights="w", treatment_family="gamma").save(tmp_path / "fit.json")
    expected = np.quantile(data.d.repeat(data.w), 0.5, method="inverted_cdf")
    assert drdose.load(tmp_path / "fit.json").contrast(1, "median").reference[0] == pytest.approx(
        expected, abs=5e-4
    )
