import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from statsmodels.iolib.summary2 import summary_col

import drdose
from tests.support import confounded, fit, warned

DATA = confounded(3000)
Z = stats.norm.isf(0.025)


@pytest.fixture(scope="module")
def mean():
    return fit("y ~ d + x1", "d ~ x1 + x2", DATA, 399, degree=2, support=(-1.5, 2))


@pytest.fixture(scope="module")
def risk():
    return fit("event ~ d + x1", "d ~ x1 + x2", DATA, family="binomial", degree=2)


def delta_method(results, function):
    """The value and standard error of function(params), from the public covariance."""
    theta, steps = results.params.to_numpy(), 1e-6 * np.eye(3)
    gradient = np.array([function(theta + h) - function(theta - h) for h in steps]) / 2e-6
    return function(theta), np.sqrt(gradient @ results.cov_params().to_numpy() @ gradient)


def at(theta, d):
    return np.polyval(theta[::-1], d)


def test_the_three_kinds_of_interval(mean):
    draws, table = mean._record.estimates.draws[:, 0], mean.apo().iloc[0]
    assert_allclose(table.std_err, draws.std(ddof=1))
    assert_allclose(
        [table.ci_lower, table.ci_upper], table.estimate + Z * table.std_err * np.r_[-1, 1]
    )
    tails = np.sort(draws)[[9, 389]]  # the (B + 1) α / 2-th from each end
    assert_allclose(mean.apo(ci="percentile").iloc[0, -2:], tails)
    assert_allclose(mean.apo(ci="basic").iloc[0, -2:], 2 * table.estimate - tails[::-1])


def test_params_and_their_companions_agree(mean):
    assert_allclose(mean.bse**2, np.diag(mean.cov_params()))
    assert_allclose(mean.pvalues, 2 * stats.norm.sf(np.abs(mean.params / mean.bse)))
    assert_allclose(mean.conf_int(0.1)[1], mean.params + stats.norm.isf(0.05) * mean.bse)
    assert_allclose(mean.curve(0.7).iloc[0, 1:3], delta_method(mean, lambda t: at(t, 0.7)))
    assert f"{mean.params['d^2']:.4f}" in summary_col([mean, mean]).as_text()


def test_a_dose_may_be_a_number_a_list_or_an_array(mean):
    assert mean.curve(1).equals(mean.curve([1]))
    assert mean.curve(1).equals(mean.curve(np.array([1.0])))


def test_changing_a_table_does_not_change_the_results(mean):
    before = mean.summary().as_text()
    for table in (mean.apo(True), mean.phi, mean.overlap(), mean.balance(), mean.cov_params()):
        table.iloc[:, -2:] *= 2
    assert mean.summary().as_text() == before


def test_a_risks_interval_is_formed_on_the_logit_scale(risk):
    eta, std_err = delta_method(risk, lambda theta: at(theta, 1))
    row = risk.curve(1).iloc[0]
    assert_allclose([row.ci_lower, row.ci_upper], expit(eta + Z * std_err * np.r_[-1, 1]))
    assert_allclose(row.std_err, delta_method(risk, lambda theta: expit(at(theta, 1)))[1])


@pytest.mark.parametrize(
    ("scale", "forward", "back"),
    [
        ("difference", np.asarray, np.asarray),
        ("ratio", np.log, np.exp),
        ("odds_ratio", logit, np.exp),
    ],
)
def test_contrasts(risk, scale, forward, back):
    value, std_err = delta_method(
        risk, lambda theta: forward(expit(at(theta, 1))) - forward(expit(at(theta, -1)))
    )
    table = risk.contrast([1, -1], -1, scale)
    row = table.iloc[0]
    expected = back(value + Z * std_err * np.r_[0, -1, 1])
    assert_allclose([row.estimate, row.ci_lower, row.ci_upper], expected, rtol=1e-6)
    assert_allclose(row.pvalue, 2 * stats.norm.sf(abs(value / std_err)), rtol=1e-5)
    assert table.pvalue[1] == 1


def test_a_contrast_from_the_bootstrap(mean):
    expected = delta_method(mean, lambda theta: at(theta, 1) - at(theta, 0))
    assert_allclose(mean.contrast(1, 0)[["estimate", "std_err"]].iloc[0], expected)


def test_slopes(mean, risk):
    def rise(theta):
        return theta[1] + 2 * theta[2] * 0.5

    assert_allclose(mean.slope(0.5).iloc[0, 1:3], delta_method(mean, rise))
    expected = delta_method(risk, lambda theta: stats.logistic.pdf(at(theta, 0.5)) * rise(theta))
    assert_allclose(risk.slope(0.5).iloc[0, 1:3], expected, rtol=1e-6)


def test_the_optimum_is_the_vertex(mean):
    row = mean.optimum().iloc[0]
    assert_allclose(row.estimate, -mean.params["d"] / (2 * mean.params["d^2"]))
    assert_allclose(row.response, mean.curve(row.estimate).estimate[0])
    assert row.ci_lower < row.estimate < row.ci_upper
    assert not row.on_boundary


def test_the_sandwichs_interval_for_the_optimum_is_fiellers():
    data = drdose.datasets.simulate_paper(seed=0).data
    results = fit("y ~ d", "d ~ x1 + x2", data, degree=2)
    ends = results.optimum()[["ci_lower", "ci_upper"]].iloc[0]
    slopes = results.slope(ends.to_numpy())
    # The 2.5% quantile of 9,999 normal draws has a standard error of 0.027.
    assert_allclose(slopes.estimate / slopes.std_err, [Z, -Z], atol=4 * 0.027)


def test_an_optimum_on_the_boundary_says_so(mean):
    with pytest.warns(drdose.BoundaryWarning, match="minimum lies on the boundary"):
        row = mean.optimum("min").iloc[0]
    assert row.on_boundary
    assert row.estimate == -1.5


@pytest.mark.parametrize("n_boot", [0, 1999])
def test_the_simultaneous_critical_value_is_the_quantile_of_the_largest_t(n_boot):
    results = fit("y ~ d + x1", "d ~ x1 + x2", DATA.head(1500), n_boot, degree=3, strata=4)
    band = results.curve(band="simultaneous")
    noise = stats.multivariate_normal(cov=results.cov_params()).rvs(20_000, random_state=0)
    paths = noise @ np.vander(band.dose, 4, increasing=True).T / band.std_err.to_numpy()
    critical = ((band.ci_upper - band.estimate) / band.std_err).to_numpy()
    assert_allclose(critical, critical[0])
    covered = (np.abs(paths).max(axis=1) <= critical[0]).mean()
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / (n_boot or 20_000))
    assert results.curve(band.dose[3], "simultaneous").ci_upper[0] == pytest.approx(
        band.ci_upper[3]
    )


def test_a_shape_test_with_a_term_for_each_stratum_is_generalised_least_squares():
    results = fit("y ~ d + x1", "d ~ x1 + x2", confounded(60_000), strata=5, slides=1)
    apo, inverse = results.apo(), np.linalg.inv(results._record.estimates.cov)
    design = np.column_stack([np.ones(5), (apo.left + apo.right) / 2])
    theta = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ apo.estimate)
    residual = apo.estimate - design @ theta
    test = results.shape_test("linear")
    # With over 5,000 effective rows a stratum, the working variance has a share under 30 / 5,000.
    assert_allclose(test.statistic, residual @ inverse @ residual, rtol=0.006)
    assert (test.df, test.pvalue) == (3, pytest.approx(stats.chi2.sf(test.statistic, 3)))


def test_shape_tests_find_the_quadratic(mean):
    assert mean.shape_test("flat").pvalue < 1e-6
    assert mean.shape_test("linear").pvalue < 1e-3
    assert mean.shape_test("quadratic").pvalue > 1e-3
    assert "H0: the curve is a straight line" in str(mean.shape_test("linear"))


def test_a_shape_that_the_formula_imposes_cannot_be_tested():
    results = fit("y ~ d + x1", "d ~ x1", DATA, method="outcome")
    assert results.shape_test("flat").df == 1
    with pytest.raises(drdose.DoseResponseError, match="by construction"):
        results.shape_test("linear")


def test_clusters_use_the_t_distribution():
    results = fit("y ~ d", "d ~ x1", DATA, cluster=np.arange(3000) % 40)
    table = results.curve(0)
    assert_allclose((table.ci_upper - table.estimate) / table.std_err, stats.t.isf(0.025, 39))
    with pytest.warns(drdose.InferenceWarning, match="not valid with cluster"):
        results.wald_test("nonrobust")


def test_doses_outside_the_strata_warn(mean):
    for ask in (mean.curve, mean.slope, lambda dose: mean.contrast(0, dose)):
        with pytest.warns(drdose.ExtrapolationWarning, match="d = 3 is outside"):
            ask(3)


def test_too_few_replicates_for_a_percentile_warns(mean):
    with pytest.warns(drdose.InferenceWarning, match="too few"):
        mean.curve(0, alpha=0.001, ci="percentile")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda mean, risk: mean.curve(alpha=0.95), "pass alpha=0.05"),
        (lambda mean, risk: mean.curve(alpha=5), "below 1"),
        (lambda mean, risk: mean.curve(np.nan), "finite number"),
        (lambda mean, risk: mean.curve("low"), "finite number"),
        (lambda mean, risk: mean.curve(band="uniform"), "'pointwise', 'simultaneous'"),
        (lambda mean, risk: mean.apo(ci="bca"), "'normal', 'percentile', 'basic'"),
        (lambda mean, risk: mean.apo(level=0.9), "Unknown option"),
        (lambda mean, risk: mean.apo(0.1), "True or False"),
        (lambda mean, risk: risk.apo(ci="percentile"), "n_boot=0"),
        (lambda mean, risk: mean.contrast(1, 0, "odds_ratio"), "needs a risk"),
        (lambda mean, risk: mean.contrast(1, -1, "ratio"), "undefined here"),
        (lambda mean, risk: mean.contrast([0, 1], [0, 0.5, 1]), "one reference"),
        (lambda mean, risk: mean.optimum("best"), "'max', 'min'"),
        (lambda mean, risk: mean.shape_test("cubic"), "'flat', 'linear'"),
        (lambda mean, risk: mean.wald_test("HC1"), "'HC3', 'nonrobust'"),
    ],
)
def test_a_question_without_an_answer_is_an_error(mean, risk, ask, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        ask(mean, risk)


def test_slides_test_a_shape_that_the_unslid_strata_cannot():
    test = fit("y ~ d + x1", "d ~ x1 + x2", DATA, strata=2).shape_test("linear")
    assert test.df == 1
    assert test.pvalue < 0.05


def test_a_ratio_of_mean_logs_warns():
    results = fit("np.log(100 * cost) ~ d", "d ~ x1", DATA)
    with pytest.warns(drdose.FormulaWarning, match="geometric means"):
        assert results.contrast(1, 0, "ratio").scale[0] == "ratio"


def test_a_shape_test_under_poor_overlap_warns():
    data = drdose.datasets.simulate_confounded(r2=0.5, seed=0).data
    with pytest.warns(drdose.InferenceWarning, match="leaves them out"):
        fit("y ~ d + x1", "d ~ x1 + x2", data).shape_test()


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
@pytest.mark.parametrize("n_boot", [0, 30])
def test_two_clusters_rule_out_no_dose_as_the_optimum(n_boot):
    results = fit("y ~ d + x1", "d ~ x1", confounded(), n_boot, cluster=np.arange(600) % 2)
    for alpha in (0.01, 0.05):
        best = results.optimum(alpha=alpha)
        assert (best.ci_lower[0], best.ci_upper[0]) == results.support
    if n_boot:
        with pytest.warns(drdose.InferenceWarning, match="Use ci='normal'"):
            results.curve(alpha=0.01, ci="percentile")


def test_a_plateau_has_no_best_dose():
    data = confounded().eval("y = y + 2 * d - 2 * (d - 0.5) * (d > 0.5)")
    results = fit("y ~ d + x1 + x2", "d ~ x1 + x2", data, curve_basis="~ np.minimum(d, 0.5)")
    with pytest.raises(drdose.DoseResponseError, match=r"all the way from d = 0\.50"):
        results.optimum()
    with pytest.warns(drdose.BoundaryWarning):
        assert results.optimum("min").on_boundary[0]


@pytest.mark.parametrize("dose", ["d", "bs(d, df=4)"])
def test_a_support_far_beyond_the_doses_warns(dose):
    wide, narrow = (fit(f"y ~ {dose}", "d ~ x1", confounded(), support=(a, 1)) for a in (-9, -1))
    assert "ExtrapolationWarning" in warned(wide) - warned(narrow)
