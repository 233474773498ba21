"""Where the curve holds: at heaps, beside a few zeros, and on top of large unit levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drdose
from tests.support import fit, panel, warned

RNG = np.random.default_rng(0)
X, E, U = RNG.normal(size=(3, 1500))
ROUNDED = np.round(20.4 + 2 * X + 7 * E)


def heaped(count, jump=0.0):
    """With exactly this many rows at 20."""
    d = np.where(np.arange(1500) < count, 20, np.where(ROUNDED == 20, 19, ROUNDED))
    return pd.DataFrame({"x": X, "d": d, "y": 0.2 * d + jump * (d == 20) + X + U, "g": X > 0})


@pytest.mark.parametrize("basis", ["polynomial", "spline", "~ d + I(d**2)"])
def test_a_heap_lies_on_the_curve_and_informs_it(basis):
    results = fit("y ~ d + x", "d ~ x", heaped(600), curve_basis=basis, by="g")
    assert results.point_masses == (20,)
    for each in (results, *results.groups.values()):
        assert abs(each.contrast(20 + 1e-6, 20).estimate[0]) < 1e-5
    named = fit("y ~ d + x", "d ~ x", heaped(600), curve_basis=basis, point_mass=20)
    assert results.apo().equals(named.apo())
    assert named.curve(20).estimate[0] == pytest.approx(
        named.apo().query("left == 20 == right").estimate.item()
    )
    # 600 more rows tell of the dose next to theirs.
    assert results.curve(21).std_err[0] < 0.9 * named.curve(21).std_err[0]


def test_the_advice_on_a_few_zeros_leaves_a_heap_on_the_curve():
    data = heaped(600).assign(d=lambda rows: rows.d.clip(lower=5) * (rows.index < 1460))
    option = r"point_mass=\['auto', 0.0\]"
    with pytest.warns(drdose.ExtrapolationWarning, match=option):
        fit("y ~ d + x", "d ~ x", data).curve(0)
    with pytest.raises(drdose.DoseResponseError, match=option):
        fit("y ~ d + x", "d ~ x", data, treatment_family="gamma")
    results = fit("y ~ d + x", "d ~ x", data, point_mass=["auto", 0.0], by="g")
    for each in (results, *results.groups.values()):
        assert each.point_masses == (0, 20)
        assert abs(each.contrast(20 + 1e-6, 20).estimate[0]) < 1e-5
        assert each.curve(0).estimate[0] == pytest.approx(
            each.apo().query("right == 0").estimate.item()
        )


def test_a_group_with_few_rows_at_a_mass_is_told_what_works():
    data = heaped(600).assign(g=lambda rows: (rows.index > 595) & (rows.index % 2 == 0))
    notes = " ".join(fit("y ~ d + x", "d ~ x", data, by="g").notes)
    assert "only 2 rows with d = 20, a point mass" in notes
    assert len(fit("y ~ d + x", "d ~ x", data, by="g", point_mass=None).groups) == 2


def test_one_row_more_at_a_heap_changes_little():
    below, above = (fit("y ~ d + x", "d ~ x", heaped(count)) for count in (299, 300))
    assert (below.point_masses, above.point_masses) == ((), (20,))
    a, b = (results.contrast([15, 21, 25], 20) for results in (below, above))
    for table in (a, b):
        assert (np.abs(table.estimate - 0.2 * (table.dose - 20)) < 3.3 * table.std_err).all()
    assert_allclose(a.std_err, b.std_err, rtol=0.35)


def test_a_heap_that_does_jump_is_noticed_and_the_remedy_works():
    results = fit("y ~ d + x", "d ~ x", heaped(600, 1.0))
    (note,) = (note for note in results.notes if note.startswith("LackOfFit"))
    assert "point_mass=[20.0]" in note
    named = fit("y ~ d + x", "d ~ x", heaped(600, 1.0), point_mass=[20.0])
    assert "LackOfFitWarning" not in warned(named)
    row = named.contrast(20, 19).iloc[0]
    assert abs(row.estimate - 1.2) < 3.3 * row.std_err


@pytest.mark.parametrize("side", [1, -1])
def test_a_few_rows_at_an_end_are_outside_the_curve_and_the_remedy_works(side, tmp_path):
    d = side * np.random.default_rng(1).gamma(0.5, 1, 1500) * (np.arange(1500) >= 30)
    data, formulas = {"x": X, "d": d, "y": 2 * (d != 0) + X + U}, ("y ~ I(d != 0) + d + x", "d ~ x")
    fit(*formulas, data).save(tmp_path / "fit.json")
    results = drdose.load(tmp_path / "fit.json")
    assert np.abs(results.support).min() < 1e-3 * np.ptp(results.support)
    with pytest.warns(drdose.ExtrapolationWarning, match=r"30 rows .* point_mass=\[0.0\]"):
        results.contrast(side, 0)
    assert not results.supported(0)[0]
    results.curve([float(f"{end:.4g}") for end in results.support])  # as a paper would give them
    row = fit(*formulas, data, point_mass=[0.0]).contrast(side, 0).iloc[0]
    assert abs(row.estimate - 2) < 3.3 * row.std_err


def test_slack_is_measured_on_the_scale_of_the_basis():
    data = {"x": X, "d": np.exp(2.5 * E), "y": E + X + U}
    results = fit("y ~ np.log(d) + x", "np.log(d) ~ x", data, curve_basis="log")
    with pytest.warns(drdose.ExtrapolationWarning):
        results.curve(results.support[0] / 2)


def test_a_curve_is_judged_only_at_doses_that_occur():
    d = np.random.default_rng(1).poisson(0.6 * np.exp(0.3 * X))
    y = np.random.default_rng(2).poisson(0.05 + d + 0.2 * d**2)
    for outcome in (d * d + X + U, y):
        results = fit(
            "y ~ d + x", "d ~ x", {"x": X, "d": d, "y": outcome}, treatment_family="poisson"
        )
        assert "LackOfFitWarning" not in warned(results)


@pytest.mark.parametrize("n_boot", [0, 30])
@pytest.mark.filterwarnings("ignore::drdose.InferenceWarning")
@pytest.mark.parametrize("size", [1e3, 1e5, 1e7])
def test_large_unit_levels_change_no_contrast_or_test(size, n_boot):
    data, formulas = panel(100, 8), ("y ~ d + x1 | unit + year", "d ~ x1 + x2 | unit + year")
    plain, raised = (
        fit(*formulas, data.assign(y=data.y + each * (data.unit % 10)), n_boot, strata=6)
        for each in (0, size)
    )
    assert raised.degree == plain.degree
    found, expected = (each.contrast(1, 0).iloc[0, 3:5].astype(float) for each in (raised, plain))
    assert_allclose(found, expected, rtol=0.02)
    if size < 1e7:  # beyond that, the APOs' covariance has too few digits
        assert_allclose(
            raised.shape_test().statistic,
            plain.shape_test().statistic,
            rtol=0.01 + 0.02 * bool(n_boot),
        )


def test_the_ends_as_printed_are_inside_in_a_small_sample():
    for seed in range(20):
        x, e, u = np.random.default_rng(seed).normal(size=(3, 300))
        results = fit("y ~ d + x", "d ~ x", {"x": x, "d": 20 + 7 * e, "y": x + u})
        assert not results._record.outside(np.round(results.support, 2)).any()


def test_a_comparator_is_not_supported_where_its_overlap_is_poor():
    data = {"x": X, "d": 2 * X + E, "y": X + U}
    assert not fit("y ~ d + x", "d ~ x", data, method="zhang").supported([-3, 3]).any()
    with pytest.raises(drdose.DoseResponseError, match="no meaning"):
        fit("y ~ d + x", "d ~ x", data, method="outcome").supported(0)
