"""Replicates, ids and conditions that cannot be what the user meant."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import drdose
from drdose import Survey
from tests.support import FIXED, confounded, fit, said, warned

DATA = confounded().assign(psu=np.arange(600) % 30)
DATA = DATA.assign(w=DATA.time / DATA.time.mean(), sex=np.where(DATA.x1 > 0, "Male", "Female"))
JACKKNIFE = (DATA[["psu"]].to_numpy() != np.arange(30)) * 30 / 29
WEIGHTS = DATA[["w"]].to_numpy()


def run(data=DATA, outcome="y ~ d + x1", **options):
    return fit(outcome, "d ~ x1 + x2", data, **FIXED | options)


def replicated(columns, kind="jk1", **options):
    return run(survey=Survey("w", replicate_weights=columns, replicate_type=kind, **options))


@pytest.mark.parametrize(("columns", "whole"), [(JACKKNIFE, True), (JACKKNIFE * WEIGHTS, False)])
def test_multipliers_and_weights_that_are_confused_name_the_remedy(columns, whole):
    text = said(replicated(columns, combined_weights=whole), "replicate weights")
    assert f"combined_weights={not whole}" in text
    assert "FormulaWarning" not in warned(replicated(columns, combined_weights=not whole))


def test_replicates_in_another_order_warn():
    assert "same order" in said(replicated((JACKKNIFE * WEIGHTS)[::-1]), "replicate weights")


@pytest.mark.parametrize("count", [5, 20, 100])
def test_a_bootstraps_own_replicates_do_not(count):
    drawn = np.random.default_rng(count).multinomial(29, np.full(30, 1 / 30), count).T * 30 / 29
    assert not said(replicated(drawn[DATA.psu] * WEIGHTS, "bootstrap"), "replicate weights")


def test_memory_does_not_grow_with_the_square_of_the_replicates():
    columns = np.random.default_rng(0).choice([0.5, 1.5], (60, 2000)) * WEIGHTS[:60]
    tracemalloc.start()
    drdose.DoseResponse(
        "y ~ d", "d ~ x1", DATA[:60], survey=Survey("w", replicate_weights=columns, fay=0.5)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2 / 2


@pytest.mark.parametrize("form", ["{:.1f}", "{:03d}"])
@pytest.mark.parametrize(
    "options",
    [{"survey": Survey("w", psu="id")}, {"cluster": "id"}, {"outcome": "y ~ d | id"}],
)
def test_an_id_that_is_spelt_two_ways_warns(form, options):
    ids = DATA.psu.astype(str).where(DATA.index < 300, DATA.psu.map(form.format))
    data = DATA.assign(id=ids)
    assert any("spell one number in different ways" in n for n in run(data, **options).notes)
    assert "FormulaWarning" not in warned(run(data.assign(id=pd.to_numeric(ids)), **options))


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("sex != 1", "labels 'Female', 'Male', not numbers"),
        ("sex != 'male'", "it holds 'Male'"),
        ("x2 > 0 or sex == 'Femal'", "it holds 'Female'"),
        ("~sex.isin(['MALE ', 'other'])", "it holds 'Male'"),
        ("psu != '3'", "Leave out the quotes"),
    ],
)
def test_a_comparison_that_no_row_can_meet_warns(kind, subset, message):
    note = run(DATA.astype({"sex": kind}), subset=subset).notes[0]
    assert note.startswith("FormulaWarning")
    assert message in note


def test_it_warns_in_a_formula_and_explains_an_empty_subset():
    assert "it holds 'Male'" in run(outcome="y ~ d + I((sex == 'male') | (x2 > 0))").notes[0]
    with pytest.raises(drdose.DoseResponseError, match="holds no row.*it holds 'Male'"):
        run(subset="sex == 'male'")


@pytest.mark.parametrize("subset", ["site != 'site9'", "sex != 'Other'", "psu != 99"])
def test_a_value_that_these_data_happen_to_lack_does_not(subset):
    data = DATA.assign(site=np.where(DATA.x2 > 0, "site1", "site2"))
    assert "FormulaWarning" not in warned(run(data, subset=subset))


def test_a_missing_code_that_a_subset_lets_in_warns():
    data = DATA.assign(sex=DATA.sex.mask(DATA.index < 20, "."))
    assert "in the subset" in said(run(data, subset="sex != 'Male'"), "codes of sex")
    assert not said(run(data, subset="sex == 'Female'"), "codes of sex")
