"""The lattice that stands in for the rows: what it averages exactly, and what it costs a result."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drdose
from drdose._apo.estimate import estimate
from drdose._fast import averages
from drdose._fast.lattice import Lattice
from drdose._sampling import Sampling
from drdose._treatment.normal import Normal
from tests.fast.cases import CASES, simulate
from tests.support import curve_of, fit, panel, use_exact_replicates


def test_a_quadratic_in_the_indices_is_averaged_and_interpolated_exactly():
    location, spread, mass = np.random.default_rng(0).normal(size=(3, 40_000))
    lattice = Lattice((7, 5), Normal((location, spread)), None)
    rows, points = ((a + 2 * b - 1) ** 2 for a, b in ((location, spread), lattice.points.index))
    assert_allclose(lattice.gather(mass) @ points, mass @ rows, rtol=1e-10)
    assert_allclose(lattice.interpolate(points[None], np.empty((1, 40_000)))[0], rows, atol=1e-9)


@pytest.mark.parametrize(
    ("outcome", "treatment", "options"),
    [
        ("y ~ visits + x1", "visits ~ male", {"treatment_family": "poisson"}),
        ("y ~ zeros + x1", "zeros ~ male", {"treatment_scale": "~ I(x1 > 0)"}),
        ("y ~ d + x1", "d ~ 1", {}),
    ],
)
def test_discrete_covariates_need_no_way_of_their_own(outcome, treatment, options, monkeypatch):
    data = simulate(5000, 0.1)
    quick = fit(outcome, treatment, data, n_boot=20, **options).apo(True)
    use_exact_replicates(monkeypatch)
    exact = fit(outcome, treatment, data, n_boot=20, **options).apo(True)
    assert 0 < np.abs(quick.std_err / exact.std_err - 1).max() < 0.01


def test_a_constant_location_leaves_the_spreads_axis_in_its_range():
    spread = np.random.default_rng(0).uniform(0.1, 0.2, 1000)
    location = 0.3 + 1e-16 * (spread > 0.15)
    points = Lattice((5, 9), Normal((location, spread)), None).points
    assert 0.09 < points.index[1].min() < points.index[1].max() < 0.21


def test_a_replicate_refines_a_lattice_that_is_too_coarse_for_it():
    data = simulate(5000, 0.3)
    curve = curve_of(drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", data))
    std_err = fit("y ~ d + x1", "d ~ x1 + x2", data).apo(True).std_err.to_numpy()
    counts, coarse = Sampling(len(data)).replicate_weights(1, 0), (5,)
    exact, unchecked, checked = (
        estimate(curve.problems, counts, None, average).values
        for average in (
            averages.exact_apo,
            lambda own: averages.on_lattice(own, coarse),
            partial(averages.checked_apo, coarse, std_err),
        )
    )
    assert np.max(np.abs(unchecked - exact) / std_err) > 0.1
    assert 0 < np.max(np.abs(checked - exact) / std_err) < 0.01


@pytest.mark.parametrize(
    ("n", "case"),
    [
        (10_000, "poor overlap"),
        (26_000, "scale"),
        (26_000, "point mass"),
        (12_000, "panel"),
    ],
)
def test_standard_errors_from_a_lattice_are_those_from_the_rows(n, case, monkeypatch):
    if case == "panel":
        formulas, data = ("y ~ d + x1 | year", "d ~ x1 + x2 | year"), panel(n // 6)
        options = {}
    else:
        r2, outcome, dose, options = CASES[case]
        formulas, data = (outcome, f"{dose} ~ x1 + x2"), simulate(n, r2)
    on_grid = fit(*formulas, data, slides=2, **options).apo(True)
    monkeypatch.setattr(averages, "for_derivatives", lambda *_: None)
    exact = fit(*formulas, data, slides=2, **options).apo(True)
    assert on_grid.estimate.equals(exact.estimate)
    assert 0 < np.abs(on_grid.std_err / exact.std_err - 1).max() < 0.002


@pytest.mark.parametrize("options", [{}, {"treatment_family": "t"}, {"offset": "x2"}])
def test_under_the_log_link_a_lattice_gives_the_estimates_of_the_rows(options, monkeypatch):
    rng = np.random.default_rng(0)
    x1, x2, e = rng.normal(size=(3, 25_000))
    d = 0.6 * x1 + e
    data = {"x1": x1, "x2": x2 / 4, "d": d, "y": rng.poisson(np.exp(0.3 * d + 0.5 * np.abs(x1)))}
    options = options | {"family": "poisson", "strata": 4, "slides": 2}
    quick = fit("y ~ d + x1", "d ~ x1", data, **options).apo(True)
    monkeypatch.setattr(averages, "factorises", lambda _: False)
    exact = fit("y ~ d + x1", "d ~ x1", data, **options).apo(True)
    assert 0 < np.abs(quick.estimate / exact.estimate - 1).max() < 1e-7
    assert_allclose(quick.std_err, exact.std_err, rtol=1e-4)
