"""The check of the formulas, and the order of the warnings."""

import re

import numpy as np
import pytest
from scipy.special import expit

import drdose
from drdose._diagnostics import bends
from tests.support import bent, confounded, fit, most_rejections, panel, said, warned

FORMULAS, DATA = ("y ~ d + x1 + x2", "d ~ x1 + x2"), bent()
FIXED = {"slides": 1, "strata": 4, "degree": 3}
RNG = np.random.default_rng(4)
# Here the one missing term is x1:x2, which the check and a formula write alike.
CROSSED = DATA.assign(d=0.4 * DATA.x1 * DATA.x2 + RNG.normal(size=1500))
ETA = 0.3 * CROSSED.d + 0.3 * CROSSED.x1 * CROSSED.x2
CROSSED = CROSSED.assign(y=ETA + RNG.normal(size=1500), event=RNG.binomial(1, expit(ETA)))


def row(results, pattern):
    table = results.specification_check()
    return table[table.term.str.fullmatch(pattern)].iloc[0]


def test_the_warning_names_the_term_and_following_it_mends_the_curve():
    with pytest.warns(drdose.SpecificationWarning, match=r"most to blame is bs\(x1, df=5\)"):
        results = drdose.DoseResponse(*FORMULAS, DATA).fit(n_boot=0)
    advice = re.search(r"Add (.*) to the outcome formula, or pass flexible=True", results.notes[0])
    mended = fit(f"{FORMULAS[0]} + {advice[1]}", FORMULAS[1], DATA)
    assert "SpecificationWarning" not in warned(mended)
    found = results.specification_check().iloc[0]
    moved = mended.curve(found.dose).estimate[0] - results.curve(found.dose).estimate[0]
    assert found.change == pytest.approx(moved, rel=0.15)


@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"method": "outcome"}, {"cluster": np.arange(1500) % 50}]
)
def test_the_change_is_that_of_a_refit(options):
    before, after = (
        fit(FORMULAS[0] + more, FORMULAS[1], CROSSED, **FIXED, **options)
        for more in ("", " + x1:x2")
    )
    found, apo = row(before, "x.:x."), before.apo(mean_dose=True)
    changes = after.apo().estimate - apo.estimate
    assert found.change == pytest.approx(changes[(apo.mean_dose - found.dose).abs().argmin()], 1e-6)
    assert found.std_errors == pytest.approx(np.sqrt(np.mean((changes / apo.std_err) ** 2)), 1e-6)


def test_under_a_link_it_is_that_to_first_order():
    before, after = (
        fit(f"event ~ d + x1 + x2{more}", FORMULAS[1], CROSSED, family="binomial", **FIXED)
        for more in ("", " + x1:x2")
    )
    changes = (after.apo().estimate - before.apo().estimate) / before.apo().std_err
    assert row(before, "x.:x.").std_errors == pytest.approx(np.sqrt(np.mean(changes**2)), rel=0.2)


@pytest.mark.parametrize("effects", ["| unit + year", "+ (1 | unit)"])
def test_and_with_unit_effects(effects):
    data = panel(150, 6).eval("d = d + 0.5 * x1 * x2").eval("y = y + 0.6 * x1 * x2")
    before, after = (
        fit(f"y ~ d + x1 + x2 {more} {effects}", "d ~ x1 + x2 | unit", data, **FIXED)
        for more in ("", "+ x1:x2")
    )
    changes = (after.apo().estimate - before.apo().estimate) / before.apo().std_err
    tolerance = 1e-6 if effects.startswith("|") else 0.1  # a refit has another variance ratio
    assert row(before, "x.:x.").std_errors == pytest.approx(np.sqrt(np.mean(changes**2)), tolerance)


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
def test_and_for_a_shift():
    before, after = (
        drdose.DoseResponse(FORMULAS[0] + more, FORMULAS[1], CROSSED).fit_shift(0.3, n_boot=0)
        for more in ("", " + x1:x2")
    )
    found = row(before, "x.:x.")
    assert found["shift"] == 0.3
    assert found.change == pytest.approx((after.effects().estimate - before.effects().estimate)[0])
    assert "SpecificationWarning" in warned(before)


def test_a_large_sample_finds_its_coefficients_on_some_rows(monkeypatch):
    data = bent(20_000)
    whole = fit(*FORMULAS, data).specification_check().iloc[0]
    monkeypatch.setattr(bends, "MOST_CHECKED_ROWS", 5000)
    part = fit(*FORMULAS, data).specification_check().iloc[0]
    assert part.term == whole.term
    assert part.std_errors == pytest.approx(whole.std_errors, rel=0.1)


def test_codes_taken_for_numbers_and_odd_names_get_terms_that_can_be_written():
    code = np.digitize(DATA.x1, [-1, -0.3, 0.3, 1])
    data = DATA.assign(**{"a code": code})
    results = fit('y ~ d + Q("a code")', 'd ~ Q("a code")', data)
    terms = results.specification_check().term
    assert terms[0] == 'C(Q("a code"))'
    assert not warned(fit(f"y ~ d + {' + '.join(terms[:-1])}", 'd ~ Q("a code")', data))


def test_it_depends_on_neither_the_seed_nor_the_units():
    first = fit(*FORMULAS, DATA).specification_check()
    data = DATA.sample(frac=1, random_state=0).eval("x1 = 100 * x1 + 5").eval("y = y * 3")
    second = fit(*FORMULAS, data, n_boot=20).specification_check()
    np.testing.assert_allclose(second.std_errors, first.std_errors, rtol=1e-6)
    np.testing.assert_allclose(second.change, 3 * first.change, rtol=1e-6)


def test_correct_formulas_seldom_warn():
    runs, formulas = 60, ("y ~ d + I(d**2) + x1 + x2", "d ~ x1 + x2")
    found = [warned(fit(*formulas, confounded(150, seed))) for seed in range(runs)]
    assert sum("SpecificationWarning" in kinds for kinds in found) <= most_rejections(runs, 0.05)


def test_a_method_that_ignores_the_formula_has_no_check():
    with pytest.raises(drdose.DoseResponseError, match="hirano_imbens"):
        fit(*FORMULAS, DATA, method="hirano_imbens").specification_check()


def test_warnings_come_by_size_and_before_notes():
    data = DATA.assign(d=np.exp(DATA.d), ones=1.0)
    results = fit("y ~ d + x1 + x2 + ones", "d ~ x1", data, cluster=np.arange(1500) % 20)
    kinds = [note.kind for note in results._record.notes]
    assert kinds[0] == "SpecificationWarning"
    assert kinds.index("CalibrationWarning") < kinds.index("FewClustersWarning") < kinds.index("")
    assert not any(kinds[kinds.index("") :])


@pytest.mark.parametrize("seed", range(3))
def test_a_term_that_the_scores_all_but_hold_moves_a_risk_as_little_as_a_refit_does(seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, 600))
    data = {"x": x, "d": 0.4 * x + noise, "e": rng.random(600) < 1 / (1 + np.exp(-x - noise))}
    options = {"flexible": True, "family": "binomial"}
    results = fit("e ~ d + x", "d ~ x", data, **options)
    row = results.specification_check().set_index("term").loc["bs(x, df=5)"]
    before = results.curve(row.dose).iloc[0]
    after = fit("e ~ d + x + bs(x, df=5)", "d ~ x", data, **options).curve(row.dose).iloc[0]
    assert abs(row.change - (after.estimate - before.estimate)) < before.std_err


def test_the_advice_names_no_spline_that_the_formula_has():
    rng = np.random.default_rng(0)
    x, d, noise = rng.normal(size=(3, 900))
    data = {"x": x, "d": d, "y": 3 * np.sin(2 * d) + noise}
    results = fit("y ~ x + cr(d,df=5)", "d ~ x", data, method="outcome")
    assert results.specification_check().term[0] == "cr(d, df=10)"


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_outcomes_units_change_no_test(unit):
    plain, scaled = (fit(*FORMULAS, DATA.assign(y=s * DATA.y)) for s in (1, unit))
    plain, scaled = plain.specification_check(), scaled.specification_check()
    assert plain.term.equals(scaled.term)
    np.testing.assert_allclose(
        scaled[["pvalue", "std_errors"]], plain[["pvalue", "std_errors"]], 1e-4
    )


@pytest.mark.parametrize("psu", ["psu", None])
def test_nor_does_declaring_the_same_design_as_a_survey(psu):
    data = CROSSED.assign(psu=np.arange(1500) % 30)
    survey, plain = (
        fit(*FORMULAS, data, **FIXED, **options).specification_check().set_index("term").pvalue
        for options in ({"survey": drdose.Survey("w", psu=psu)}, {"weights": "w", "cluster": psu})
    )
    # Independent rows lack a survey's factor n / (n - 1).
    np.testing.assert_allclose(np.log(survey[plain.index]), np.log(plain), 1e-6 if psu else 3e-3)


def test_the_spline_that_it_advises_can_bend_where_most_rows_share_a_value():
    rng = np.random.default_rng(1)
    x = rng.exponential(size=1500) * (rng.random(1500) < 0.2)
    bend = np.minimum(4 * (x - 0.2) ** 2, 5)
    d = 0.5 * x + 0.5 * bend + rng.normal(size=1500)
    data = {"x": x, "d": d, "y": 0.3 * d + bend + rng.normal(size=1500)}
    formula = "y ~ d + x"
    for df in (5, 10):
        advice = said(fit(formula, "d ~ x", data), "specification")
        formula += " + " + re.search(rf"Add (cr\(x, df={df}\))", advice)[1]
    assert "SpecificationWarning" not in warned(fit(formula, "d ~ x", data))
