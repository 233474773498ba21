import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import drdose
from tests.reference import stratum_mean
from tests.support import confounded, fit, warned

DATA = confounded(1500)


def stratum_weights(results):
    """The root of each stratum's effective sample size under 1/π."""
    kappa = 1 / results.treatment_results.pgps
    strata = results.apo(all_slides=True)[["left", "right"]].to_numpy()
    inside = [kappa[DATA.d.between(*ends, inclusive="right")] for ends in strata]
    return np.array([own.sum() / np.linalg.norm(own) for own in inside])


@pytest.mark.parametrize("slides", [1, 4])
@pytest.mark.parametrize("options", [{}, {"family": "binomial", "curve_link": "identity"}])
def test_the_polynomial_is_least_squares_on_the_stratum_means_of_the_powers(options, slides):
    results = fit("event ~ d + x1", "d ~ x1 + x2", DATA, degree=3, slides=slides, **options)
    table = results.apo(all_slides=True)
    left, right, powers = table[["left"]].values, table[["right"]].values, np.arange(1, 5)
    means = (right**powers - left**powers) / (powers * (right - left))
    root = np.sqrt(stratum_weights(results)) if slides > 1 else np.ones(len(table))
    theta = np.linalg.lstsq(means * root[:, None], table.estimate * root, rcond=None)[0]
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
        return powers.T @ (stratum_weights(results) * (table.estimate - means))

    assert_allclose(results.params, optimize.root(score, np.zeros(3), tol=1e-12).x, atol=1e-7)


def test_an_exact_polynomial_keeps_its_own_degree():
    results = fit("y ~ d + I(d**2) + x1", "d ~ x1", DATA, method="outcome")
    assert results.degree == 2
    assert_allclose(results.params.iloc[1:], results.glm.params.iloc[1:3])


def test_the_default_follows_a_sine_and_a_fixed_quadratic_is_flagged():
    sim = drdose.datasets.simulate_sine(5000, seed=0)
    chosen, fixed = (fit(sim.outcome, sim.treatment, sim.data, degree=k) for k in ("auto", 2))
    band = chosen.curve(band="simultaneous", alpha=0.001)
    truth = sim.true_curve(band.dose)
    assert ((band.ci_lower < truth) & (truth < band.ci_upper)).all()
    assert not warned(chosen)
    assert warned(fixed) == {"LackOfFitWarning"}


@pytest.mark.filterwarnings("ignore::drdose.OverlapWarning")
def test_the_curve_does_not_swing_inside_uneven_strata():
    sim = drdose.datasets.simulate_hirano_imbens(seed=0)
    results = fit(sim.outcome, sim.treatment, sim.data, slides=1, **sim.options)
    assert results.curve().std_err.max() < 10 * results.apo().std_err.max()


def test_one_partition_is_not_interpolated_just_because_it_can_be():
    data = DATA.assign(y=DATA.d + DATA.x1 + np.random.default_rng(0).normal(size=len(DATA)))
    assert fit("y ~ d + x1", "d ~ x1 + x2", data, strata=7, slides=1).edf < 6


# Without its point mass the treatment model is wrong. The stratum at −20, the support's end, is
# then discounted for its overlap, by an amount that depends on its edges.
@pytest.mark.parametrize(("point_mass", "most"), [("auto", 0.5), (None, 0.6)])
def test_the_nhefs_contrast_does_not_follow_strata_or_slides(point_mass, most):
    data, d = drdose.datasets.load_nhefs().query("smokeintensity <= 25"), "smkintensity82_71"
    x = "sex + race + age + C(education) + smokeintensity + smokeyrs + C(exercise) + wt71"
    formulas = f"wt82_71 ~ {d} + {x}", f"{d} ~ {x}"
    found = pd.concat(
        fit(*formulas, data, strata=q, slides=s, point_mass=point_mass).contrast(-20, 0)
        for q in (6, 7, 10)
        for s in (1, 2, 8)
    )
    assert np.ptp(found.estimate) < most * found.std_err.min()
