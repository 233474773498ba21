"""What a hazard accepts and refuses, and what it prints."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drdose
from drdose._learning.folds import Folds
from tests.hazards.cohorts import FORMULAS, RIGHT, first_visits, visits
from tests.support import curve_of, fit, said, slope, warned

DATA, SINGLE = visits(), first_visits()
TWO = f"Surv(time, event) ~ d + {RIGHT}", FORMULAS[1]


def changed(row, **values):
    data = DATA.copy()
    data.loc[row, list(values)] = list(values.values())
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed(3, stop=20.0), {}, r"stop is before the start start in 1 row \(index 3\)"),
        (changed(1, start=DATA.start[1] - 1), {}, "starts before another row stops.*0, 1"),
        (pd.concat([DATA, DATA[5:6]]), {}, "repeats another row"),
        (pd.concat([DATA, DATA]), {}, "repeats another row"),
        (
            DATA.assign(start=pd.Timestamp(0)),
            {},
            "start holds dates, and the stop stop holds numbers",
        ),
        (DATA.assign(stop=pd.to_timedelta(DATA.stop, "D")), {}, "Put both on one time scale"),
        (DATA, {"horizon": 5}, "has no horizon or other measure"),
        (DATA, {"measure": "risk"}, "has no horizon or other measure"),
        (DATA, {"exposure": "w"}, "takes no offset, exposure or censoring"),
        (DATA, {"censoring": "~ z"}, "takes no offset, exposure or censoring"),
        (DATA, {"censoring": True}, "takes no offset, exposure or censoring"),
        (DATA, {"family": "binomial"}, "Leave family out"),
        (DATA, {"by": [5]}, "must lie within follow-up, from 50"),
        (DATA, {"by": ["old"]}, "by"),
        (DATA, {"by": []}, "by"),
        (DATA, {"by": [pd.Timestamp(0)]}, "pass numbers in its unit"),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        drdose.DoseResponse(*FORMULAS, data, cluster="id", **options)


def test_two_arguments_need_a_horizon_or_the_hazard():
    with pytest.raises(drdose.DoseResponseError, match=r"needs horizon=.*or measure='hazard'"):
        drdose.DoseResponse(*TWO, SINGLE)
    with pytest.raises(drdose.DoseResponseError, match="takes all of follow-up"):
        drdose.DoseResponse(*TWO, SINGLE, measure="hazard", horizon=3)
    two = slope(*TWO, SINGLE, "ratio", measure="hazard")
    for left in ("0 * time, time, event", "time2=time, time=0 * time, event=event"):
        three = slope(f"Surv({left}) ~ d + {RIGHT}", TWO[1], SINGLE, "hazard_ratio")
        assert_allclose(three.effects("hazard_ratio").estimate, two.effects().estimate)


def test_what_has_no_form_for_a_hazard_says_why():
    model = drdose.DoseResponse(*FORMULAS, DATA, cluster="id")
    with pytest.raises(drdose.DoseResponseError, match="would change who is still at risk"):
        model.fit_shift(1)
    curve = fit(*FORMULAS, DATA, cluster="id")
    for results in (curve, model.fit_slope("ratio", n_boot=0)):
        with pytest.raises(drdose.DoseResponseError, match="Use it on a risk"):
            results.sensitivity()
    with pytest.raises(drdose.DoseResponseError, match="odds ratio needs a risk"):
        curve.contrast(1, 0, "odds_ratio")


def test_poor_overlap_is_met_with_a_call_that_a_hazard_has():
    x, e, u = np.random.default_rng(0).normal(size=(3, 1500))
    data = {"x": x, "d": x + 0.15 * e, "time": np.exp(u - x**2), "event": np.ones(1500)}
    model = drdose.DoseResponse("Surv(time, event) ~ d + x", "d ~ x", data, measure="hazard")
    with pytest.warns(drdose.DoseResponseWarning):
        fits = model.fit(n_boot=0), model.fit_categories(n_boot=0)
    with pytest.warns(drdose.DoseResponseWarning) as caught:
        fits[0].curve(fits[0].support), fits[0].shape_test("flat")
    for texts in ([str(each.message) for each in caught], fits[0].notes, fits[1].notes):
        assert "fit_slope('ratio')" in " ".join(texts) and "fit_shift" not in " ".join(texts)
    assert model.fit_slope("ratio", n_boot=0).bse.iloc[0] > 0


def test_rows_without_time_at_risk_are_dropped_and_counted():
    censored, died = (DATA.index[DATA.event == value][0] for value in (0, 1))
    quiet, loud = (
        slope(*FORMULAS, changed(row, stop=DATA.start[row]), "ratio", cluster="id")
        for row in (censored, died)
    )
    assert said(quiet, "no time at risk") and "FormulaWarning" not in warned(quiet)
    assert "with 1 of the events" in said(loud, "no time at risk")
    assert "1 dropped for having no time at risk" in str(loud.summary())
    assert loud.params.d == pytest.approx(slope(*FORMULAS, DATA.drop(died), "ratio").params.d)


def test_repeated_people_are_told_from_single_rows_with_whole_ages():
    whole = DATA.assign(start=np.floor(DATA.start), stop=np.floor(DATA.start) + 4)
    apart = DATA.assign(start=DATA.start + 1e-4)
    for repeated in (
        DATA,
        DATA.sample(frac=1, random_state=0),
        whole,
        whole.sort_values("start"),
        apart,
    ):
        assert "cluster=" in said(slope(*FORMULAS, repeated, "ratio"), "repeated people")
    single = whole.groupby("id").tail(1)
    for rows in (single, single.sort_values("start")):
        assert not said(slope(*FORMULAS, rows, "ratio"), "repeated people")


def test_a_cluster_of_many_people_gets_a_note():
    results = slope(*FORMULAS, SINGLE.assign(town=SINGLE.id % 50), "ratio", cluster="town")
    assert "different people in one cluster" in said(results, "overlapping rows")
    assert "people," not in str(results.summary())


def test_rows_that_all_run_to_the_persons_end_are_refused():
    whole = DATA.groupby("id")[["stop", "event"]].transform("max")
    data = DATA.assign(end=whole.stop, died=whole.event, since=DATA.stop - 50)
    for left in ("start, end, died", "end, died", "0 * start, since, event"):
        with pytest.raises(drdose.DoseResponseError, match="starts before another row stops"):
            drdose.DoseResponse(f"Surv({left}) ~ d", "d ~ x", data, cluster="id", measure="hazard")
    copied = slope("Surv(start, stop, died) ~ d", "d ~ x", data, "ratio", cluster="id")
    assert "last row alone" in said(copied, "copied events")
    assert not said(slope(*FORMULAS, DATA, "ratio", cluster="id"), "copied events")


def test_few_events_warn():
    data = DATA.assign(event=DATA.event * (DATA.event.cumsum() <= 7))
    assert "only 7 events" in said(slope(*FORMULAS, data, "ratio", cluster="id"), "few events")


def test_a_standard_deviation_is_that_of_the_people():
    results = slope(*TWO, SINGLE, "ratio", "sd", measure="hazard")
    assert results.effects().per[0] == pytest.approx(SINGLE.d.std())


def test_unit_effects_are_refused():
    with pytest.raises(drdose.DoseResponseError, match="cannot have unit effects"):
        drdose.DoseResponse(FORMULAS[0], "d ~ x + (1 | id)", DATA)


@pytest.mark.parametrize("survey", ["none", "rows", "replicates"])
def test_the_pieces_of_a_row_stay_together(survey):
    draws = np.random.default_rng(0).exponential(size=(len(SINGLE), 30)) * SINGLE[["w"]].to_numpy()
    designs = {"none": None, "rows": drdose.Survey("w")}
    designs["replicates"] = drdose.Survey("w", replicate_weights=draws, replicate_type="bootstrap")
    model = drdose.DoseResponse(*TWO, SINGLE, measure="hazard", survey=designs[survey])
    design = curve_of(model).design
    assert pd.Series(design.source).duplicated().any()
    for values in (design.sampling.replicate_weights(0, 1), Folds.of(design).fold):
        assert pd.Series(values).groupby(design.source).nunique().max() == 1


def test_split_rows_are_no_ties_of_the_dose():
    results = fit(*TWO, SINGLE, measure="hazard")
    assert "Some doses repeat" not in str(results.summary())
    assert results.apo().n.sum() <= results.nobs == len(SINGLE)
    assert (results.overlap().ess <= results.apo().n).all()


def test_categories_lie_over_a_curve_under_either_name_of_the_hazard_ratio():
    model = drdose.DoseResponse(*FORMULAS, DATA, cluster="id")
    curve, categories = model.fit(n_boot=0), model.fit_categories(3, n_boot=0)
    for under, over in [("ratio", "hazard_ratio"), ("hazard_ratio", "ratio")]:
        ax = curve.plot(reference=categories.reference_dose, scale=under)
        assert categories.plot(ax, scale=over) is ax
    with pytest.raises(drdose.DoseResponseError, match="same scale"):
        categories.plot(ax, scale="difference")


def test_the_summary_and_the_methods_count_people_events_and_time(tmp_path):
    outcome = FORMULAS[0].replace("event", "cause")
    labels = {"stop": "Age (years)"}
    results = fit(outcome, FORMULAS[1], DATA, 20, cluster="id", cause=2, labels=labels)
    counts = f"400 people, {sum(DATA.cause == 2)} events, {sum(DATA.cause == 1)} competing events"
    years = f"{sum(DATA.stop - DATA.start):,.0f} person-years"
    text, methods = " ".join(str(results.summary()).split()), results.methods(supplement=True)
    assert f"{counts}, {years}" in text and f"{counts} and {years}" in methods
    assert "Cause-specific hazard ratio for cause = 2, against d" in text
    assert "not a ratio of risks" in methods
    assert results.plot(reference=0, scale="hazard_ratio").get_yscale() == "log"
    results.save(tmp_path / "fit.json")
    for copy in (drdose.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert (str(copy.summary()), copy.methods(supplement=True)) == (
            str(results.summary()),
            methods,
        )
    assert not any(f"{time:.10g}" in (tmp_path / "fit.json").read_text() for time in DATA.stop)


def test_groups_and_bands_share_out_the_events_and_the_time():
    data = visits(1500).eval("older = x > 0")
    for by in ("older", [62, 70]):
        results = fit(*FORMULAS, data, 10, cluster="id", by=by)
        totals = [group._record.spec.hazard for group in results.groups.values()]
        assert sum(own.n_events for own in totals) == data.event.sum()
        assert sum(own.person_time for own in totals) == pytest.approx(sum(data.stop - data.start))
        assert 0 < results.heterogeneity_test().pvalue < 1
        assert results.summary()["groups"].title.startswith("Hazard ratio for event, against d")


def test_a_ratio_that_fades_is_found():
    rng = np.random.default_rng(0)
    d, (first, second) = rng.normal(size=3000), rng.exponential(size=(2, 3000)) / 0.15
    time = np.where(first / np.exp(0.6 * d) < 1, first / np.exp(0.6 * d), 1 + second)
    data = {"d": d, "time": np.minimum(time, 3), "event": time < 3}
    results = slope("Surv(time, event) ~ d", "d ~ 1", data, "ratio", measure="hazard", by=[1])
    for group, truth in zip(results.groups.values(), (0.6, 0), strict=True):
        assert abs(group.params.d - truth) < 3 * group.bse.d
    assert results.heterogeneity_test().pvalue < 1e-6


def test_imputations_pool_by_rubins_rules():
    rng = np.random.default_rng(0)
    frames = [DATA.assign(x=DATA.x + 0.3 * rng.normal(size=len(DATA))) for _ in range(3)]
    each = [slope(*FORMULAS, frame, "ratio", cluster="id") for frame in frames]
    values, variances = np.array([(own.params.d, own.bse.d**2) for own in each]).T
    pooled = slope(*FORMULAS, frames, "ratio", cluster="id")
    assert pooled.params.d == pytest.approx(values.mean())
    assert pooled.bse.d**2 == pytest.approx(variances.mean() + 4 / 3 * values.var(ddof=1))
    curve = fit(*FORMULAS, frames, cluster="id", by=[65])
    assert "400 people" in str(curve.summary()) and len(curve.groups) == 2


def test_flexible_models_find_a_confounders_bend():
    data = visits(2500)
    data["d"] += 1.2 * np.abs(data.z)  # which leaves the hazard as it was, given z and the old dose
    data["event"] *= np.random.default_rng(0).random(len(data)) < np.exp(0.6 * np.abs(data.z) - 1.2)
    formulas = "Surv(start, stop, event) ~ d + x + z", "d ~ x + z"
    right = slope(*(f"{f} + np.abs(z)" for f in formulas), data, "ratio", cluster="id")
    plain, learned = (
        slope(*formulas, data, "ratio", cluster="id", flexible=f) for f in (False, True)
    )
    assert abs(learned.params.d - right.params.d) < abs(plain.params.d - right.params.d) / 2
    curve = fit(*formulas, data, cluster="id", flexible=True).contrast(2, 1, "hazard_ratio").iloc[0]
    assert curve.ci_lower < np.exp(0.4) < curve.ci_upper
