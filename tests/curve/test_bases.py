import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import drdose
from benchmarks.doses import SKEWED
from tests.support import confounded, fit, warned

DATA = SKEWED["log d"].simulate(0)
TREATMENT = "np.log(d) ~ x1 + x2"
BASES = ["log", "spline", "~ np.sqrt(d) + np.maximum(d - 2, 0)", "~ bs(d, df=4)"]


@pytest.mark.parametrize(
    ("terms", "basis"),
    [
        ("np.log(d) + I(np.log(d)**2)", "log"),
        ("d + np.maximum(d - 2, 0)", None),
        ("I(d > 1) + np.sqrt(d)", None),
        ("cr(d, df=3, constraints='center')", None),
        ("I(d >= 1):d", None),
    ],
)
def test_a_regression_with_the_curves_own_terms_is_reproduced(terms, basis):
    options = {"method": "outcome", "curve_basis": basis or f"~ {terms}"}
    results = fit(
        f"y ~ {terms} + center(x1)", TREATMENT, DATA, **options, degree=2 if basis else "auto"
    )
    # Steps and kinks are integrated to 2e-4 of a term's standard deviation.
    assert_allclose(results.params, results.glm.params.drop("center(x1)"), atol=2e-3)


def test_a_formula_keeps_the_exact_side_of_each_step():
    formula = "~ I(d > 1) + I(d >= 2) + I(d > 0) + I(d >= 0.5)"
    data = confounded(1000).assign(d=lambda rows: 1 + rows.d)
    results = fit("y ~ d + x1", "d ~ x1", data, curve_basis=formula)
    doses = np.array([-0.2, 0, 1e-300, np.nextafter(0.5, 0), 0.5, 1, np.nextafter(1, 2), 2])
    design = np.column_stack([doses > -9, doses > 1, doses >= 2, doses > 0, doses >= 0.5])
    assert_allclose(results.curve(doses).estimate, design @ results.params, atol=1e-8)
    with pytest.raises(drdose.DoseResponseError, match="has no value at d = 9"):
        results.curve(9)


def test_a_polynomial_formula_is_the_polynomial():
    data = confounded(1000).assign(d=lambda rows: 2000 + 5 * rows.d)
    formula = fit("y ~ d + x1", "d ~ x1", data, curve_basis="~ d + I(d**2) + I(d**3)")
    plain = fit("y ~ d + x1", "d ~ x1", data, degree=3)
    assert_allclose(formula.curve(), plain.curve(), atol=1e-4)


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_spline_is_the_natural_one_through_its_coefficients(degree):
    results = fit("y ~ d + x1", TREATMENT, DATA, curve_basis="spline", degree=degree)
    knots, params = results._record.basis.knots, results.params.to_numpy()
    named = [float(name.split()[2]) for name in results.params.index[1:]]
    assert_allclose(named, knots[1:], rtol=1e-3)
    spline = CubicSpline(knots, params[0] + np.append(0, params[1:]), bc_type="natural")
    curve = results.curve()
    assert_allclose(curve.estimate, spline(curve.dose), atol=1e-10)
    with pytest.warns(drdose.ExtrapolationWarning):
        beyond = results.curve(knots[-1] + 3).estimate
    assert_allclose(beyond, spline(knots[-1]) + 3 * spline(knots[-1], 1))


def test_strata_are_even_in_log_dose():
    table = fit("y ~ d", TREATMENT, DATA, curve_basis="log").apo()
    assert np.ptp(np.log(table.right / table.left)[1:-1]) < 1e-9
    spline = fit("y ~ d", TREATMENT, DATA, curve_basis="spline").apo()
    assert spline.n.max() == pytest.approx(table.n.max(), rel=0.25)


@pytest.mark.filterwarnings("ignore::drdose.InferenceWarning")
@pytest.mark.parametrize("n_boot", [0, 60])
@pytest.mark.parametrize("basis", BASES)
def test_every_question_works_with_every_basis_and_from_a_file(basis, n_boot, tmp_path):
    data = DATA.assign(count=np.random.default_rng(0).poisson(np.exp(2 - np.log(DATA.d) ** 2 / 3)))
    model = drdose.DoseResponse("count ~ d", TREATMENT, data, family="poisson", curve_basis=basis)
    assert len(pickle.dumps(model)) > 0
    fitted = fit("count ~ d", TREATMENT, data, n_boot, family="poisson", curve_basis=basis)
    fitted.save(tmp_path / "fit.json")
    results = drdose.load(tmp_path / "fit.json")
    assert results.summary().as_latex() == fitted.summary().as_latex()
    doses, step = np.array([0.3, 1.1, 4]), 1e-6
    change = results.contrast(doses + step, doses - step)
    assert_allclose(results.slope(doses).estimate, change.estimate / (2 * step), rtol=1e-5)
    assert_allclose(results.slope(doses).std_err, change.std_err / (2 * step), rtol=1e-3)
    fine = results.curve(np.geomspace(*results.support, 5000))
    assert_allclose(results.optimum().estimate, fine.dose[fine.estimate.idxmax()], rtol=1e-3)
    pointwise, band = results.curve(), results.curve(band="simultaneous")
    assert (band.ci_upper > pointwise.ci_upper).all()
    assert results.shape_test("linear").pvalue < 1e-6
    assert results.shape_test("fitted").df == max(len(results.apo()) - len(results.params), 1)
    pytest.importorskip("matplotlib").use("Agg")
    assert_allclose(results.plot().lines[0].get_ydata()[[0, -1]], pointwise.estimate[[0, 100]])


@pytest.mark.parametrize("basis", ["log", "spline"])
def test_the_doses_units_change_nothing(basis):
    first, second = (
        fit("y ~ d + x1", TREATMENT, DATA.assign(d=DATA.d * unit), curve_basis=basis).curve()
        for unit in (1, 1e6)
    )
    assert_allclose(first.iloc[:, 1:], second.iloc[:, 1:], rtol=1e-5)


def test_a_polynomial_that_cuts_a_steep_end_names_the_remedy():
    formulas = "y ~ np.log(d) + x1 + x2", TREATMENT
    (note,) = (n for n in fit(*formulas, DATA, degree=3).notes if n.startswith("LackOfFit"))
    assert "curve_basis='spline' or 'log'" in note
    for basis in ("log", "spline"):
        assert "LackOfFitWarning" not in warned(fit(*formulas, DATA, curve_basis=basis))
    straight = SKEWED["straight"].simulate(0)
    assert "LackOfFitWarning" not in warned(fit("y ~ d + x1 + x2", TREATMENT, straight))


def test_a_jump_within_the_last_stratum_is_seen():
    data = confounded(6000).assign(d=np.random.default_rng(0).uniform(size=6000))
    data["y"] += 3 * (data.d > 0.93)
    notes = fit("y ~ d + x1 + x2", "d ~ 1", data, strata=5, degree=4).notes
    assert "misses the" in " ".join(notes)


def test_a_negative_curve_of_an_outcome_that_is_never_negative_warns():
    data = DATA.assign(y=np.exp(-3 * DATA.d + 0.1 * DATA.x1))
    line = {"degree": 1, "support": (0.15, 7)}
    assert "never negative" in " ".join(fit("y ~ d", TREATMENT, data, **line).notes)
    results = fit("y ~ d", TREATMENT, data, family="poisson", **line)
    assert "never negative" not in " ".join(results.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curve_basis": "splines"}, "Did you mean 'spline'"),
        ({"curve_basis": "~ d + x1"}, "uses 'x1'"),
        ({"curve_basis": "y ~ d"}, "no left side"),
        ({"curve_basis": "~ d", "degree": 2}, "Leave degree out"),
        ({"curve_basis": "~ d + I(d > 1000)"}, "constant or repeats"),
        ({"curve_basis": "~ I(d - d.mean())"}, "doses of other rows"),
        ({"curve_basis": "~ bs(d, df=5)", "strata": 3, "slides": 1}, "Remove a term"),
        ({"curve_basis": "log", "support": (0, 5)}, "needs doses above 0"),
    ],
)
def test_an_impossible_basis_is_explained(options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        drdose.DoseResponse("y ~ d", TREATMENT, DATA, **options)
