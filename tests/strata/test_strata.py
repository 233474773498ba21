import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import drdose
from drdose._strata import quadrature
from tests.support import confounded, fit, warned

DATA = confounded(2000)
RNG = np.random.default_rng(0)
DOSES = {
    "normal": DATA.d,
    "skewed": np.exp(1.2 * DATA.d),
    "heaped": np.where(RNG.random(2000) < 0.7, 10 * np.round(DATA.d), np.round(10 * DATA.d)),
    "five values": np.clip(np.round(DATA.d), -2, 2),
    "three values": np.clip(np.round(DATA.d), -1, 1),
    "mostly zero": np.maximum(DATA.d - 0.3, 0),
    "two humps": DATA.d + 30 * (RNG.random(2000) < 0.5),
    "an outlier": np.where(DATA.index == 0, 1e4, DATA.d),
}


@pytest.mark.parametrize("name", DOSES)
def test_default_strata_are_valid_for_awkward_doses(name):
    data = DATA.assign(d=DOSES[name])
    results = fit("y ~ d + x1", "d ~ x1 + x2", data, 20)
    table, (low, high) = results.apo(all_slides=True), results.support
    mass, rest = table.left == table.right, data.d[~data.d.isin(results.point_masses)]
    assert table.n[mass].tolist() == [(data.d == dose).sum() for dose in table.left[mass]]
    table = table[~mass]
    counts = [
        rest.between(a, b, inclusive="right").sum() for a, b in table[["left", "right"]].values
    ]
    assert table.n.tolist() == counts
    assert table.groupby("slide").n.sum().nunique() == 1
    assert table.n[table.slide == 0].min() >= 25
    assert table.n.min() >= 15  # a partial stratum at an end
    assert table.left.min() <= low
    assert table.right.max() >= high
    assert not table.duplicated(["left", "right", "slide"]).any()
    assert np.isfinite(results.curve()).all(axis=None)
    assert results.n_failed == 0


def shares_below(data, doses):
    return [np.mean(data.d <= dose) for dose in doses]


@pytest.mark.parametrize(
    ("n", "count", "tail", "outermost"),
    [(300, 8, 10 / 300, 1 / 300), (2000, 8, 0.01, 0.002), (20_000, 11, 0.01, 0.002)],
)
def test_defaults_go_into_the_tails_and_grow_slowly(n, count, tail, outermost):
    data = confounded(n)
    results = fit("y ~ d", "d ~ x1", data)
    table = results.apo()
    assert_allclose(shares_below(data, results.support), [tail, 1 - tail])
    ends = table.left.min(), table.right.max()
    assert_allclose(shares_below(data, ends), [outermost, 1 - outermost])
    assert results.delta < 0.03 * data.d.std()
    assert len(table) == count


@pytest.mark.parametrize("options", [{"strata": 5}, {"cap": False}, {"degree": 2}])
def test_a_few_strata_no_cap_or_a_given_degree_keep_to_central_doses(options):
    results = fit("y ~ d", "d ~ x1", DATA, **options)
    assert_allclose(shares_below(DATA, results.support), [0.05, 0.95])
    assert (results.apo().left.min(), results.apo().right.max()) == results.support


def test_rare_events_and_long_tails_narrow_the_support_and_keep_the_strata():
    data = DATA.assign(rare=np.arange(2000) < 65)
    plain = fit("y ~ d", "d ~ x1", data)
    for outcome, family in ("rare ~ d", "binomial"), ("np.exp(2 * y) ~ d", "gaussian"):
        results = fit(outcome, "d ~ x1", data, family=family)
        assert results.apo().left.equals(plain.apo().left)
        assert_allclose(shares_below(data, results.support), [0.05, 0.95])


def test_a_skewed_dose_is_reported_up_to_its_outer_fence():
    data = DATA.assign(d=np.exp(0.8 * DATA.d))
    lower, upper = np.quantile(data.d, [0.25, 0.75])
    beyond = np.mean(data.d > upper + 3 * (upper - lower))
    assert 0.015 < beyond < 0.04
    found = shares_below(data, fit("y ~ d", "np.log(d) ~ x1", data).support)
    assert_allclose(found, [beyond, 1 - beyond], atol=1 / 2000)


@pytest.mark.parametrize(("zeros", "options"), [(60, {}), (7, {"curve_basis": "log"})])
def test_a_few_zeros_stay_out_of_the_strata(zeros, options):
    data = DATA.assign(d=DATA.positive * (DATA.index >= zeros))
    assert fit("y ~ d", "d ~ x1", data, **options).apo().left.min() > 0


def test_a_count_with_a_support_gives_equal_widths():
    table = fit("y ~ d", "d ~ x1", DATA, strata=5, support=(-1.5, 1.5)).apo()
    assert_allclose(table.left, [-1.5, -0.9, -0.3, 0.3, 0.9])


def test_a_stratum_includes_its_right_edge_and_the_first_its_left_too():
    data = DATA.assign(d=np.round(DATA.d))
    results = fit("y ~ d", "d ~ x1", data, strata=[-1, 0, 1])
    assert results.apo().n.tolist() == [data.d.between(-1, 0).sum(), (data.d == 1).sum()]
    assert "[-1, 0]" in results.summary().as_text()
    assert "[-1, 0]" in str(drdose.Table(results.overlap()))
    assert list(results.glm.params.index[-2:]) == ["kappa[-1, 0]", "kappa(0, 1]"]


def test_a_count_on_the_lowest_edge_is_on_the_curve():
    results = fit("y ~ visits", "visits ~ x1", DATA, treatment_family="poisson", support=(2, 10))
    assert results.apo().n.sum() == DATA.visits.between(2, 10).sum()
    assert results.curve().dose.tolist() == list(range(2, 11))


def test_one_stratum_gives_a_flat_curve():
    results = fit("y ~ d", "d ~ x1", DATA, strata=1)
    assert_allclose(results.curve().estimate, results.apo().estimate[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": [1, 0, 2]}, "increasing order"),
        ({"strata": [0]}, "two or more edges"),
        ({"strata": [0, np.inf]}, "finite"),
        ({"strata": [0, 1, 50, 60]}, r"No row has 'd' in \(50, 60\]"),
        ({"strata": 0}, "at least 1"),
        ({"strata": 2.5}, "whole number"),
        ({"strata": 10**6}, "the limit for these data is 500"),
        ({"slides": 10**6}, "the limit for these data is 500"),
        ({"slides": 0}, "at least 1"),
        ({"delta": 0}, "above 0"),
        ({"delta": -1}, "above 0"),
        ({"support": (1, -1)}, "low < high"),
        ({"support": (50, 60)}, "No row has"),
        ({"support": (0, 2), "strata": [0, 1]}, "Edges set the support"),
    ],
)
def test_impossible_strata_are_an_error(options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        drdose.DoseResponse("y ~ d", "d ~ x1", DATA, **options)


@pytest.mark.parametrize(("left", "right"), [(-0.5, 3.5), (2, 9), (99.5, 700.5), (0, 30)])
def test_a_count_is_averaged_over_its_integers(left, right):
    rule = quadrature(np.array([left]), np.array([right]), discrete=True)
    integers = np.array([k for k in range(1000) if left < k <= right], dtype=float)
    assert np.isin(rule.nodes, integers).all()
    for power in range(8):
        assert_allclose(rule.mean(rule.nodes**power), np.mean(integers**power), rtol=1e-10)


@pytest.mark.parametrize("step", np.linspace(0.02, 0.98, 13))
def test_a_step_in_the_design_is_resolved(step):
    rule = quadrature(np.zeros(1), np.ones(1), False, profile=lambda d: 1.0 * (d[:, None] > step))
    assert abs(rule.mean(1.0 * (rule.nodes > step))[0] - (1 - step)) < 0.005


def test_a_cluster_level_dose_gets_strata_of_ten_clusters_or_a_warning():
    cluster = np.arange(2000) // 20
    data = DATA.assign(d=DATA.d.to_numpy()[cluster], cluster=cluster)
    table = fit("y ~ d", "d ~ 1", data, cluster="cluster").apo()
    assert 3 < len(table) < 8
    assert table.n.min() >= 10 * 20
    assert "FewClustersWarning" in warned(fit("y ~ d", "d ~ 1", data, cluster="cluster", strata=12))


def test_rows_that_are_equal_by_chance_all_count():
    data = confounded(20_000).assign(male=lambda rows: rows.x1 > 0)
    results = fit("event ~ visits", "visits ~ male", data, treatment_family="poisson")
    assert len(results.apo()) > 6


@pytest.mark.parametrize("method", ["augmented", "weighted"])
@pytest.mark.parametrize("outcome", ["y ~ d", "y ~ C(d)"])
def test_a_randomised_dose_with_few_values_gives_their_means(method, outcome):
    data = DATA.assign(d=np.array([0, 1, 2, 5, 10, 20])[np.arange(2000) % 6])
    data["y"] += 100 + np.sqrt(data.d)
    edges = [-1, 0, 1, 2, 5, 10, 20]
    results = fit(outcome, "d ~ 1", data, 10, method=method, strata=edges, slides=1)
    assert_allclose(results.apo().estimate, data.groupby("d").y.mean())
    assert "takes only 6 values" in " ".join(results.notes)


def test_stratum_columns_that_repeat_the_formula_are_left_out_of_the_wald_test():
    data = DATA.assign(d=np.arange(2000) % 6, y=DATA.y + 100)
    options = {"strata": np.arange(-0.5, 6), "slides": 1}
    line, means = (smf.ols(formula, data).fit() for formula in ("y ~ d", "y ~ C(d)"))
    statistic, _, df = means.compare_f_test(line)
    test = fit("y ~ d", "d ~ 1", data, **options).wald_test("nonrobust")
    assert test.df == df == 4
    assert_allclose(test.statistic, df * statistic, rtol=1e-6)
    for cluster in (None, np.arange(2000) % 47):
        assert fit("y ~ d", "d ~ 1", data, cluster=cluster, **options).wald_test().df == 4
        assert fit("y ~ C(d)", "d ~ 1", data, cluster=cluster, **options).wald_test().df == 0


def test_extreme_outcomes_beyond_the_support_do_not_cost_strata():
    sim = drdose.datasets.simulate_hirano_imbens(seed=0)
    assert sim.data.y.kurtosis() > 30
    assert len(fit(sim.outcome, sim.treatment, sim.data, **sim.options).apo()) == 8
