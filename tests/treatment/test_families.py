import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import drdose
from drdose._treatment.base import Window
from drdose._treatment.beta import Beta
from drdose._treatment.gamma import Gamma
from drdose._treatment.normal import Normal
from drdose._treatment.student import Student
from tests import reference
from tests.support import confounded, fit, warned

DATA = confounded()
X = np.column_stack([np.ones(len(DATA)), DATA.x1, DATA.x2])
# family: the dose, and scipy's distribution from the linear predictor and the other parameters
LAWS = {
    "normal": ("d", lambda eta, sigma: stats.norm(eta, sigma)),
    "lognormal": ("positive", lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta))),
    "gamma": ("positive", lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape)),
    "t": ("heavy", lambda eta, scale, df: stats.t(df, eta, scale)),
    "beta": ("share", lambda eta, size: stats.beta(size * expit(eta), size * expit(-eta))),
    "poisson": ("visits", lambda eta: stats.poisson(np.exp(eta))),
    "negative_binomial": ("visits", lambda eta, a: stats.nbinom(1 / a, 1 / (1 + a * np.exp(eta)))),
}


@pytest.mark.parametrize("family", LAWS)
def test_each_family_is_scipys_maximum_likelihood_fit(family):
    dose, law = LAWS[family]
    data = DATA.assign(d=DATA[dose])
    results = fit("y ~ d + x1", "d ~ x1 + x2", data, treatment_family=family, strata=3, cap=False)
    treatment, count = results.treatment_results, dose == "visits"

    def loss(theta):
        fitted = law(X @ theta[:3], *np.exp(theta[3:]))
        return -(fitted.logpmf if count else fitted.logpdf)(data.d).sum()

    best = optimize.minimize(loss, np.zeros(3 + len(treatment.spread_params)), method="BFGS")
    assert_allclose(treatment.params, best.x[:3], atol=1e-4)
    assert_allclose(treatment.spread_params, np.exp(best.x[3:]), rtol=1e-3)
    assert_allclose(treatment.llf, -best.fun, atol=1e-3)

    pgps = reference.window(law(X @ treatment.params, *treatment.spread_params), results.delta)
    assert_allclose(treatment.pgps, pgps(data.d), rtol=1e-6)
    table = results.apo()
    edges = [*table.left, table.right.iloc[-1]]
    average = reference.observed_mean(data.d, 1 / pgps(data.d)) if count else None
    apo, _ = reference.augmented(data, "y ~ d + x1", pgps, edges, average=average)
    assert_allclose(table.estimate, apo, rtol=1e-6, atol=1e-7)


def test_normal_coefficients_and_errors_are_ols_with_hc0():
    ols = smf.ols("d ~ x1 + g", DATA).fit(cov_type="HC0")
    treatment = fit("y ~ d", "d ~ x1 + g", DATA).treatment_results
    assert_allclose(treatment.params[ols.params.index], ols.params, rtol=1e-9)
    assert_allclose(treatment.bse[ols.params.index], ols.bse, rtol=1e-4)
    assert_allclose(treatment.aic, ols.aic + 2)
    assert "sigma" in str(treatment)


def test_treatment_scale_is_a_model_for_the_log_spread():
    data = DATA.assign(d=DATA.d * np.exp(0.3 * DATA.x1))

    def loss(theta):
        return -stats.norm.logpdf(data.d, X @ theta[:3], np.exp(X[:, :2] @ theta[3:])).sum()

    best = optimize.minimize(loss, np.zeros(5), method="BFGS").x
    treatment = fit("y ~ d", "d ~ x1 + x2", data, treatment_scale="~ x1").treatment_results
    assert_allclose(treatment.to_frame().estimate, best, atol=1e-4)
    assert list(treatment.spread_params.index) == ["log_spread:Intercept", "log_spread:x1"]


def test_a_logged_left_side_is_the_lognormal_family():
    logged = fit("y ~ positive", "np.log(positive) ~ x1", DATA)
    named = fit("y ~ positive", "positive ~ x1", DATA, treatment_family="lognormal")
    assert_allclose(logged.curve(), named.curve(), rtol=1e-9)
    assert_allclose(logged.treatment_results.llf, named.treatment_results.llf)


def test_another_increasing_left_side_keeps_the_doses_own_scale():
    ols = smf.ols("np.sqrt(positive) ~ x1", DATA).fit()
    law, dose = stats.norm(ols.fittedvalues, np.sqrt(ols.ssr / ols.nobs)), DATA.positive
    treatment = fit("y ~ positive", "sqrt(positive) ~ x1", DATA, delta=0.02).treatment_results
    assert_allclose(treatment.llf, ols.llf - np.log(2 * np.sqrt(dose)).sum(), rtol=1e-6)
    expected = law.cdf(np.sqrt(dose + 0.02)) - law.cdf(np.sqrt(dose - 0.02))
    assert_allclose(treatment.pgps, expected, rtol=1e-6)


def test_beta_bounds_rescale_the_dose():
    unit = fit("y ~ share", "share ~ x1", DATA, treatment_family="beta")
    data = DATA.assign(share=5 + 20 * DATA.share)
    wide = fit("y ~ share", "share ~ x1", data, treatment_family="beta", treatment_bounds=(5, 25))
    assert_allclose(wide.curve().estimate, unit.curve().estimate, atol=1e-7)
    shift = len(DATA) * np.log(20)
    assert_allclose(wide.treatment_results.llf, unit.treatment_results.llf - shift, rtol=1e-6)


def test_the_kernel_is_a_gaussian_mixture_of_the_shrunken_residuals():
    ols = smf.ols("heavy ~ x1 + x2", DATA).fit()
    residual = ols.resid.to_numpy()
    quartiles = np.quantile(residual, [0.25, 0.75], method="inverted_cdf")
    bandwidth = 0.9 * min(residual.std(), np.ptp(quartiles) / 1.349) * len(DATA) ** -0.2
    mixture = stats.norm(residual[:, None] * np.sqrt(1 - bandwidth**2 / residual.var()), bandwidth)
    for delta in (0.01, 0.5):
        results = fit("y ~ heavy", "heavy ~ x1 + x2", DATA, treatment_family="kernel", delta=delta)
        expected = reference.window(mixture, delta)(residual).mean(axis=0)
        # Binning and interpolation at 16 points a bandwidth: twice z²/(8 × 16²), for z up to 2.
        assert_allclose(results.treatment_results.pgps, expected, rtol=4e-3)
    assert "leave out the estimation of the residuals' density" in " ".join(results.notes)


@pytest.mark.parametrize(
    ("family", "dose", "simpler"),
    [("t", stats.uniform(), "normal"), ("negative_binomial", stats.binom(12, 0.5), "poisson")],
)
def test_a_family_falls_back_to_its_limit_when_the_data_ask_for_it(family, dose, simpler):
    data = DATA.assign(d=dose.rvs(len(DATA), random_state=1))
    rich, plain = (fit("y ~ d", "d ~ x1", data, 30, treatment_family=f) for f in (family, simpler))
    assert rich.n_failed == 0
    assert (np.abs(rich.apo().estimate - plain.apo().estimate) < 0.01 * plain.apo().std_err).all()


@pytest.mark.parametrize("half", [1e-4, 0.02, 0.3])
@pytest.mark.parametrize(
    ("ours", "law", "centers"),
    [
        (Normal, stats.norm(0, 1), [-20, -3, 0, 1, 8, 20]),
        (Student, stats.t(1 / 1.001), [-500, -1, 0, 30]),
        (Gamma, stats.gamma(1), [1e-5, 0.1, 1, 60]),
        (Beta, stats.beta(0.5, 0.5), [1e-6, 0.05, 0.5, 1 - 1e-6]),
    ],
)
def test_window_probabilities_keep_their_digits_in_both_tails(ours, law, centers, half):
    centers = np.array(centers, dtype=float)
    lower, upper = centers - half, centers + half
    expected = np.where(
        centers < law.median(), law.cdf(upper) - law.cdf(lower), law.sf(lower) - law.sf(upper)
    )
    distribution = ours((np.zeros(len(centers)), np.asarray(0.0), np.asarray(0.0)))
    with np.errstate(all="ignore"):
        found = distribution.probability(Window(centers, np.asarray(half)))
    assert_allclose(found, expected, rtol=1e-6)


class LeastSquares:
    def fit(self, X, dose, weights):
        mean = sm.WLS(dose, X, weights).fit().fittedvalues
        return stats.norm(mean, np.sqrt(np.average((dose - mean) ** 2, weights=weights)))


class CdfOnly(LeastSquares):
    def fit(self, X, dose, weights):
        self.cdf = super().fit(X, dose, weights).cdf
        return self


@pytest.mark.parametrize("model", [LeastSquares(), CdfOnly()])
def test_a_users_own_model_is_refitted_in_every_replicate(model):
    # In the tails, the bootstrap is widened by a ratio of sandwiches that omit such a model.
    built_in = fit("y ~ d + x1", "d ~ x1 + x2", DATA, 10, weights="w", strata=5)
    own = fit("y ~ d + x1", "d ~ x1 + x2", DATA, 10, weights="w", strata=5, treatment_family=model)
    assert_allclose(own.apo(), built_in.apo(), rtol=2e-3, atol=1e-3)
    assert_allclose(own.treatment_results.llf, built_in.treatment_results.llf, rtol=1e-6)
    assert not hasattr(model, "cdf")
    sandwich = fit("y ~ d + x1", "d ~ x1 + x2", DATA, treatment_family=model)
    assert "treat as known" in " ".join(sandwich.summary().as_text().split())
    assert not warned(sandwich)


class Returns:
    def __init__(self, value):
        self.value = value

    def fit(self, X, dose, weights):
        return self.value


@pytest.mark.parametrize(
    ("treatment", "options", "message"),
    [
        ("d ~ x1", {"treatment_family": "lognormal"}, "'d' to be above 0"),
        ("visits ~ x1", {"treatment_family": "gamma"}, "such as visits = 0"),
        ("positive ~ x1", {"treatment_family": "beta"}, "treatment_bounds"),
        ("positive ~ x1", {"treatment_family": "poisson"}, "a whole number"),
        ("np.log1p(visits) ~ x1", {"treatment_family": "poisson"}, "the count itself"),
        ("visits ~ x1", {"treatment_family": "poisson", "treatment_scale": "~ x1"}, "no spread"),
        ("d ~ x1", {"treatment_bounds": (0, 1)}, "range of a beta dose"),
        ("positive ~ x1", {"treatment_family": "gamma", "strata": [-1, 1, 2]}, "cannot produce"),
        ("d ~ x1", {"treatment_family": "gaussian"}, "Choose from 'normal'"),
        ("d ~ x1", {"treatment_family": LeastSquares}, "an instance"),
        ("d ~ x1", {"treatment_family": stats.norm}, "Wrap it"),
        ("d ~ x1", {"treatment_family": Returns(None)}, "has no cdf"),
        ("d ~ x1", {"treatment_family": Returns(stats.norm(np.zeros(3)))}, "must broadcast"),
        ("d ~ x1", {"treatment_family": Returns(stats.norm(0, -1))}, "missing"),
        ("total ~ x1 + x2 + time", {}, "predicts 'total' exactly"),
    ],
)
def test_a_family_that_cannot_describe_the_dose_is_an_error(treatment, options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        fit("y ~ x1", treatment, DATA.assign(total=DATA.x1 + DATA.x2 + DATA.time), **options)


@pytest.mark.parametrize(("left", "root"), [("np.log(d)", np.log), ("np.sqrt(d)", np.sqrt)])
def test_a_window_that_leaves_the_domain_takes_in_the_lower_tail(left, root):
    data = DATA.assign(d=np.exp(1.75 * DATA.d))
    ols, near = smf.ols(f"{left} ~ x1", data).fit(), data.d < 0.1
    pgps = fit("y ~ d", f"{left} ~ x1", data, delta=0.1).treatment_results.pgps
    expected = stats.norm.cdf(root(data.d + 0.1), ols.fittedvalues, np.sqrt(ols.ssr / ols.nobs))
    assert near.sum() > 20
    assert_allclose(pgps[near], expected[near], rtol=1e-6)
