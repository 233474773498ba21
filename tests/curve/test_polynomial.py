import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import drdose
from tests.reference import stratum_mean
from tests.support import confounded, fit, warned

DATA = confounded(1500)


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "curve_link": "identity"}])
def test_the_polynomial_is_ols_on_the_stratum_means_of_the_powers(options):
    results = fit("event ~ d + x1", "d ~ x1 + x2", DATA, degree=3, **options)
    table = results.apo(all_slides=True)
    left, right, powers = table[["left"]].values, table[["right"]].values, np.arange(1, 5)
    means = (right**powers - left**powers) / (powers * (right - left))
    theta = np.linalg.lstsq(means, table.estimate, rcond=None)[0]
    assert_allclose(results.params, theta, rtol=1e-8)
    assert list(results.params.index) == ["Intercept", "d", "d^2", "d^3"]
    assert_allclose(results.curve([-1, 0.5]).estimate, np.polyval(theta[::-1], [-1, 0.5]))


def test_with_a_link_the_residuals_are_orthogonal_to_the_stratum_means_of_the_powers():
    results = fit("event ~ d + x1", "d ~ x1 + x2", DATA, degree=2, family="binomial")
    table = results.apo(all_slides=True)
    strata = table[["left", "right"]].to_numpy()
    powers = np.array([stratum_mean(lambda d: d ** np.arange(3), *ends) for ends in strata])

    def score(theta):
        means = [
            stratum_mean(lambda d: expit(np.polyval(theta[::-1], d)), *ends) for ends in strata
        ]
        return powers.T @ (table.estimate - means)

    assert_allclose(results.params, optimize.root(score, np.zeros(3), tol=1e-12).x, atol=1e-7)


def test_an_exact_polynomial_keeps_its_own_degree():
    results = fit("y ~ d + I(d**2) + x1", "d ~ x1", DATA, method="outcome")
    assert results.degree == 2
    assert_allclose(results.params.iloc[1:], results.glm.params.iloc[1:3])


def test_the_degree_follows_a_sine_and_a_fixed_quadratic_is_flagged():
    sim = drdose.datasets.simulate_sine(5000, seed=0)
    chosen, fixed = (fit(sim.outcome, sim.treatment, sim.data, degree=k) for k in ("auto", 2))
    band = chosen.curve(band="simultaneous", alpha=0.001)
    truth = sim.true_curve(band.dose)
    assert ((band.ci_lower < truth) & (truth < band.ci_upper)).all()
    assert not warned(chosen)
    assert warned(fixed) == {"LackOfFitWarning"}


def test_uneven_strata_limit_the_degree():
    sim = drdose.datasets.simulate_hirano_imbens(seed=0)
    results = fit(sim.outcome, sim.treatment, sim.data, slides=1, **sim.options)
    assert results.curve().std_err.max() < 10 * results.apo().std_err.max()
