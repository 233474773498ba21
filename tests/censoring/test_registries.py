"""Events and times as registries record them: blanks, flags, codes and rounding error."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

import drdose
from benchmarks.survival import Cohort
from tests.support import fit, said, warned

DATA = Cohort(600, level=-0.7, other=-1).sample(0)
DATA = DATA.assign(died=1 * (DATA.status > 0), cause=DATA.status.where(DATA.status > 0))
EVERY_NINTH = DATA.index % 9 == 0


def run(left="Surv(time, died)", data=DATA, right="d + x1", **options):
    options = {"horizon": 4} | options if left.startswith("Surv") else options
    return fit(f"{left} ~ {right}", "d ~ x1 + x2", data, **options)


def same(first, second):
    assert first.nobs == second.nobs
    np.testing.assert_allclose(first.apo().estimate, second.apo().estimate, rtol=1e-7)


def advised(results, pattern):
    return re.search(pattern, " ".join(results.notes))[1]


@pytest.mark.parametrize("form", ["Surv(time, {})", "I({})", "I(1 * ({}))", "np.where({}, 1, 0)"])
@pytest.mark.parametrize(
    "condition", ["(died == 1) & (cause == 1)", "~((died == 0) | (name != 'heart'))"]
)
def test_a_condition_needs_no_value_that_cannot_change_it(form, condition):
    data = DATA.assign(name=DATA.cause.map({1: "heart", 2: "other"}))
    results = run(form.format(condition), data, missing="raise")
    same(results, run(form.format("status == 1")))
    assert "FormulaWarning" not in warned(results)


def test_a_condition_that_stays_unknown_drops_its_row():
    data = DATA.assign(cause=DATA.cause.mask(EVERY_NINTH))
    known = DATA[~(EVERY_NINTH & (DATA.died == 1))]
    same(run("Surv(time, (died == 1) & (cause == 1))", data), run("Surv(time, status == 1)", known))


@pytest.mark.parametrize("flexible", [False, True])
def test_so_it_is_among_the_covariates_unless_another_term_needs_the_value(flexible):
    data = DATA.assign(smokes=DATA.index % 2, packs=np.sin(DATA.index).where(DATA.index % 2 == 1))
    term = "d + I((smokes == 1) & (packs > 0))"
    assert run(data=data, right=term, flexible=flexible).nobs == 600
    assert run(data=data, right=f"{term} + packs").nobs == 300
    assert run(data=data, right="d + I((d > 0) & (packs > 0))").nobs == 300
    if not flexible:
        same(run(data=data, right=term), run(data=data.fillna({"packs": 0}), right=term))


@pytest.mark.parametrize(
    ("left", "options"),
    [("Surv(time, cause > 0)", {}), ("Surv(time, one)", {}), ("Surv(time, cause)", {"cause": 1})],
)
def test_blanks_that_would_leave_only_the_dead_are_refused(left, options):
    data = DATA.assign(one=DATA.cause * 0 + 1)
    with pytest.raises(drdose.DoseResponseError, match="No complete row is censored.*such as 0"):
        run(left, data, **options)
    right = run("Surv(time, status)", cause=1) if options else run()
    same(run(left, data.fillna(0), **options), right)


def test_blanks_that_leave_other_causes_warn():
    assert "'cause' is missing in" in said(run("Surv(time, cause == 1)"), "blank outcomes")
    rare = DATA.assign(cause=DATA.cause.where(DATA.time < 3))
    assert "'cause' is missing in" in said(run("I(cause == 1)", rare), "blank outcomes")
    few = DATA.assign(died=DATA.died.mask(DATA.index < 20))
    assert "FormulaWarning" not in warned(run(data=few))


@pytest.mark.parametrize("column", ["time", "x1"])
@pytest.mark.parametrize(("kind", "words"), [(0, "are censored"), (1, "had an event")])
def test_a_column_that_one_kind_of_row_lacks(column, kind, words):
    with pytest.raises(drdose.DoseResponseError, match=f"100% of the rows that {words} lack"):
        run(data=DATA.assign(**{column: DATA[column].mask(DATA.died == kind)}))
    most = DATA.assign(**{column: DATA[column].mask((DATA.died == kind) & ~EVERY_NINTH)})
    assert f"{words} lack '{column}'" in said(run(data=most), "selected rows")
    at_random = DATA.assign(**{column: DATA[column].mask(DATA.index % 3 > 0)})
    assert "FormulaWarning" not in warned(run(data=at_random))


def test_times_that_rounding_error_sets_apart_are_tied():
    data = DATA.assign(years=np.ceil(DATA.time).clip(upper=4))
    data["entry"] = np.random.default_rng(1).uniform(60, 64, 600).round(1)
    data["exit"] = (data.entry + data.years).round(1)
    assert (data.exit - data.entry).nunique() > 4
    for horizon in (3, 4):
        found, right = (
            run(f"Surv({t}, died)", data, horizon=horizon) for t in ("exit - entry", "years")
        )
        same(found, right)
    nearly_zero = DATA.assign(time=DATA.time.mask(EVERY_NINTH, -1e-15))
    same(run(data=nearly_zero), run(data=nearly_zero.assign(time=nearly_zero.time.clip(lower=0))))


def test_a_duration_is_counted_in_days_with_a_warning_unless_the_time_is_too():
    data = DATA.assign(weeks=20 * DATA.time, days=20 * DATA.time)
    horizon = pd.Timedelta(weeks=10)
    assert "unit of weeks" in said(run("Surv(weeks, died)", data, horizon=horizon), "horizon")
    assert not said(run("Surv(days, died)", data, horizon=horizon), "horizon")
    with pytest.raises(drdose.DoseResponseError, match="past the end.*counted in days"):
        run("Surv(days / 7, died)", data, horizon=horizon)


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_alive", "os_cens", "osCensored"])
@pytest.mark.parametrize("coding", [{0: 1, 1: 0}, {0: True, 1: False}, {0: "Yes", 1: "No"}])
def test_a_flag_whose_name_means_no_event_warns_and_both_remedies_work(name, coding):
    data = DATA.assign(**{name: DATA.died.map(coding)})
    as_read = run(f"Surv(time, {name})", data)
    turned = run(advised(as_read, r"write (Surv.*?\));"), data)
    confirmed = run(advised(as_read, r"reading with (Surv.*?\))\."), data)
    same(turned, run())
    same(confirmed, as_read)
    assert "FormulaWarning" in warned(as_read) - warned(turned) - warned(confirmed)


@pytest.mark.parametrize("form", ["Surv(time, z == {!r})", "I(z == {!r})"])
@pytest.mark.parametrize(("event", "code"), [("dead", "."), ("dead", "Unknown"), (1, 9), (1, -99)])
def test_a_missing_code_inside_a_condition_warns(form, event, code):
    plain = DATA.died.map({0: "alive" if event == "dead" else 0, 1: event})
    results = run(form.format(event), DATA.assign(z=plain.mask(EVERY_NINTH, code)))
    assert f"s.isin([{code!r}])" in said(results, "codes of z")


def test_a_ninth_cause_is_no_missing_code():
    data = DATA.assign(z=DATA.died * (1 + DATA.index % 9))
    assert "FormulaWarning" not in warned(run("Surv(time, z == 1)", data, horizon=8))


def test_a_label_that_may_only_end_follow_up_warns_until_the_user_says():
    labels = DATA.status.map({0: "Alive", 1: "Cancer", 2: "Other"})
    data = DATA.assign(z=labels.mask((DATA.status == 0) & (DATA.x1 > 0), "Alive with disease"))
    results = run("Surv(time, z)", data, cause="Cancer")
    mended = run(advised(results, r"as in (Surv.*?\]\))"), data, cause="Cancer")
    same(mended, run("Surv(time, status)", cause=1))
    confirmed = run("Surv(time, z, censored=['Alive'])", data, cause="Cancer")
    assert "FormulaWarning" in warned(results) - warned(mended) - warned(confirmed)


def test_the_whole_table_shows_the_coding():
    data = DATA.assign(
        coded=DATA.died + 1, alive=DATA.died == 0, junk=DATA.died.mask(EVERY_NINTH, -9)
    )
    with pytest.raises(drdose.DoseResponseError, match="no events"):
        run("Surv(time, coded)", data, subset="alive")
    dead = run("Surv(time, status, censored=None)", DATA[DATA.died == 1], cause=1)
    same(run("Surv(time, status)", cause=1, subset="died == 1"), dead)
    same(run("Surv(time, junk)", data, subset="junk >= 0"), run(data=DATA[~EVERY_NINTH]))


def test_no_advice_picks_a_label_for_the_user():
    data = DATA.assign(z=DATA.died.map({0: "well", 1: "ill"}))
    with pytest.raises(drdose.DoseResponseError, match=r"censored=\.\.\.\) with 'ill' or 'well'"):
        run("Surv(time, z)", data)
    same(run("Surv(time, z)", DATA.assign(z=DATA.died.map({0: "survived", 1: "died"}))), run())


def test_a_horizon_with_few_events_warns_and_leaves_the_later_ones_alone():
    rng = np.random.default_rng(12)
    x = rng.normal(size=2000)
    d = 5 + 0.5 * x + rng.normal(size=2000)
    dies = rng.exponential(1 / (0.08 * np.exp(0.3 * (d - 5) + 0.4 * x)))
    lost = rng.exponential(15, 2000)
    data = {"x": x, "d": d, "t": np.minimum(dies, lost), "ev": dies <= lost}

    def at(*horizons):
        return fit("Surv(t, ev) ~ d + x", "d ~ x", data, horizon=[*horizons, 5])

    results = at(0.01, 0.1)
    assert "Only 2 had the event by horizon=0.01" in said(results, "few events")
    assert results.horizons[0.1].params.equals(at(0.1).horizons[0.1].params)
    assert not said(
        at(float(advised(results, r"There are 10 by horizon=([\d.]+)\."))), "few events"
    )


def test_horizons_are_found_as_they_were_typed():
    results = run(data=DATA.assign(time=DATA.time / 10), horizon=[0.1 * 3, 1 / 3])
    assert list(results.horizons) == [0.3, 1 / 3]
    assert results.horizons[0.1 * 3] is results.horizons[0.3]
    for endless in (range(1, 10**15), itertools.count(1)):
        with pytest.raises(drdose.DoseResponseError, match="up to 50"):
            run(horizon=endless)


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%Y-%m-%d", "%d%b%Y"])
def test_dates_left_as_text_name_the_conversion(form):
    entry = pd.Timestamp("2010-01-01") + pd.to_timedelta(DATA.index, "D")
    data = DATA.assign(entry=entry.strftime(form), exit=entry + pd.to_timedelta(DATA.time, "D"))
    with pytest.raises(drdose.DoseResponseError, match="'entry' holds dates as text.*to_datetime"):
        run("Surv(exit - entry, died)", data)
    data["entry"] = pd.to_datetime(data.entry, format=form)
    same(run("Surv(exit - entry, died)", data), run())


@pytest.mark.parametrize("part", ["b > np.median(b)", "b.astype(int) == 0"])
def test_a_function_of_a_column_never_sees_its_missing_values(part):
    data = DATA.assign(b=DATA.time.mask(EVERY_NINTH))
    same(*(run(f"I(({part}) | (status == 1))", rows) for rows in (data, data[~EVERY_NINTH])))


def test_even_a_few_blanks_warn_if_no_row_is_censored():
    data = DATA.assign(died=np.where(DATA.index < 30, np.nan, 1))
    assert "'died' is missing in 30 rows" in said(run(data=data), "blank outcomes")


def test_a_subset_that_leaves_out_a_code_of_zero_warns_of_its_reading():
    data = DATA.assign(z=(DATA.died + 1) * ~EVERY_NINTH)
    as_in_r = run("Surv(time, z)", data, subset="z > 0")
    same(as_in_r, run(data=DATA[~EVERY_NINTH]))
    competing = run("Surv(time, z)", data, subset="z > 0", cause=2)
    assert "FormulaWarning" in warned(as_in_r) & warned(competing)
    same(run(advised(competing, r"write (Surv.*?\));"), data, subset="z > 0"), as_in_r)


def test_what_only_looks_like_these_faults_does_not_warn():
    sampled = (DATA.died == 1) | EVERY_NINTH
    cases = DATA.assign(d=DATA.d.where(sampled), w=(9 - 8 * DATA.died).where(sampled))
    named = DATA.assign(graft_lost=DATA.died, wave=np.array([1, 2, 3, 7])[DATA.index % 4])
    assert "FormulaWarning" not in warned(run(data=cases, weights="w"))
    assert "FormulaWarning" not in warned(run("Surv(time, graft_lost)", named, subset="wave > 1"))
