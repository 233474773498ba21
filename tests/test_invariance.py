"""Properties that must hold for any data: units, row order, and weights as repeated rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drdose
from tests.support import confounded, fit

ESTIMATES = ["estimate", "std_err", "ci_lower", "ci_upper"]
DOSES = {
    "normal": "d",
    "t": "heavy",
    "kernel": "heavy",
    "lognormal": "positive",
    "gamma": "positive",
    "beta": "share",
    "poisson": "visits",
    "negative_binomial": "visits",
}


def sample(seed, dose="d"):
    data = confounded(500, seed)
    return data.assign(d=np.round(2 * data.d) / 2 if dose == "heaped" else data[dose])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dose", ["d", "heaped", "positive"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 2000), (0.37, -5)])
def test_the_doses_units_and_origin_do_not_matter(seed, dose, factor, shift):
    data, outcome = sample(seed, dose), "y ~ d + I(d**2) + d:x1 + x1"
    before = fit(outcome, "d ~ x1 + x2", data, 10).curve()
    after = fit(outcome, "d ~ x1 + x2", data.assign(d=factor * data.d + shift), 10).curve()
    assert_allclose((after.dose - shift) / factor, before.dose, atol=1e-8)
    assert_allclose(after[ESTIMATES], before[ESTIMATES], atol=1e-5)


@pytest.mark.parametrize("family", ["t", "kernel", "lognormal", "gamma"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_doses_units_do_not_matter_to_other_families(family, factor):
    data = sample(0, DOSES[family])
    before, after = (
        fit("y ~ d", "d ~ x1 + x2", data.assign(d=f * data.d), treatment_family=family).curve()
        for f in (1, factor)
    )
    assert_allclose(after[ESTIMATES], before[ESTIMATES], atol=1e-5)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize(("y", "family"), [("y", "gaussian"), ("cost", "gamma")])
def test_the_outcomes_units_do_not_matter(y, family, factor):
    data = sample(0)
    before, after = (
        fit("z ~ d + x1", "d ~ x1 + x2", data.assign(z=f * data[y]), 10, family=family)
        for f in (1, factor)
    )
    assert_allclose(after.curve()[ESTIMATES] / factor, before.curve()[ESTIMATES], atol=1e-5)
    assert_allclose(after.wald_test().statistic, before.wald_test().statistic, rtol=1e-5)
    assert_allclose(after.shape_test().statistic, before.shape_test().statistic, rtol=1e-5)


@pytest.mark.parametrize("dose", ["d", "heaped"])
@pytest.mark.parametrize("cluster", [None, "school"])
def test_row_order_changes_nothing_not_even_the_bootstrap(dose, cluster):
    data = sample(1, dose).assign(school=np.arange(500) % 45)
    before, after = (
        fit("event ~ d + g", "d ~ x1 + x2", rows, 10, family="binomial", cluster=cluster)
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(after.curve(), before.curve(), atol=1e-9)
    assert_allclose(after.glm.fittedvalues[data.index], before.glm.fittedvalues, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        *({"treatment_family": family} for family in DOSES),
        *(
            {"method": m}
            for m in ["weighted", "outcome", "hirano_imbens", "flores_mitnik", "zhang"]
        ),
        {"family": "poisson", "exposure": "time", "treatment_scale": "~ x1"},
    ],
    ids=str,
)
def test_integer_weights_are_repeated_rows_and_their_scale_is_free(options):
    data = sample(2, DOSES[options.get("treatment_family", "normal")])
    formulas = ("count ~ d + x1", "d ~ x1 + x2")
    weighted = fit(*formulas, data, weights="w", degree=3, **options)
    repeated = fit(*formulas, data.loc[data.index.repeat(data.w)], degree=3, **options)
    columns = ["left", "right", "estimate"]
    assert_allclose(weighted.apo(True)[columns], repeated.apo(True)[columns], atol=1e-6)
    assert_allclose(weighted.params, repeated.params, atol=1e-5)
    before, after = (fit(*formulas, data, 5, weights=f * data.w, **options) for f in (1, 1234.5))
    assert_allclose(after.curve(), before.curve(), atol=1e-6)


def test_a_cluster_for_each_row_is_no_clustering():
    data = sample(0)
    plain = fit("y ~ d", "d ~ x1 + x2", data)
    clustered = fit("y ~ d", "d ~ x1 + x2", data, cluster=np.arange(500))
    assert_allclose(clustered.apo().std_err, plain.apo().std_err * np.sqrt(500 / 499))
    assert_allclose(clustered.phi.std_err, plain.phi.std_err, rtol=1e-6)


def test_a_large_sample_on_the_grid_equals_the_exact_path(monkeypatch):
    data = drdose.datasets.simulate_confounded(30_000, r2=0.3, seed=0).data
    gridded = fit("y ~ d + x1", "d ~ x1 + x2", data).apo(True)
    monkeypatch.setattr("drdose._fast.averages.axes", lambda _: 0)
    exact = fit("y ~ d + x1", "d ~ x1 + x2", data).apo(True)
    assert not gridded.equals(exact)
    assert_allclose(gridded.estimate, exact.estimate, atol=1e-6)
