"""Times and events as users code them, and what is refused."""

import re

import numpy as np
import pandas as pd
import pytest

import drdose
from benchmarks.survival import Cohort
from tests.support import fit, said, warned

DATA = Cohort(600, level=-0.7, other=-1).sample(0)
DATA = DATA.assign(time=(DATA.time * 100).round(), died=(DATA.status > 0) * 1)
START = pd.Timestamp("2001-03-01") + pd.to_timedelta(np.arange(600), "D")
DATA = DATA.assign(
    start=START,
    end=START + pd.to_timedelta(DATA.time, "D"),
    span=pd.to_timedelta(DATA.time, "D"),
    flag=DATA.died == 1,
    coded=DATA.died + 1,
    label=DATA.died.map({0: "Alive", 1: "Dead"}),
    causes=DATA.status.map({0: "censored", 1: "relapse", 2: "death"}),
    letters=DATA.status.map({0: "C", 1: "R", 2: "D"}),
    from_one=DATA.status + 1,
    unit=np.arange(600) // 6,
)


def run(left="Surv(time, died)", data=DATA, right="d + x1", **options):
    return fit(f"{left} ~ {right}", "d ~ x1 + x2", data, **{"horizon": 400} | options)


def same(first, second):
    np.testing.assert_allclose(first.apo().estimate, second.apo().estimate, rtol=1e-9)


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time, flag)",
        "Surv(time, label)",
        "Surv(time, C(label))",
        "Surv(time, coded == 2)",
        "Surv(time, (status == 1) | (status == 2))",
        "Surv(time, letters != 'C')",
        "Surv(time, coded, censored=1)",
        "Surv(event=died, time=time)",
        "Surv(span, died)",
        "Surv(end - start, died)",
        "Surv((end - start).dt.days, died)",
    ],
)
def test_codings_of_one_event(left):
    results = run(left)
    same(results, run())
    assert "FormulaWarning" not in warned(results)


def test_dates_as_objects_and_a_horizon_as_a_duration():
    data = DATA.assign(start=DATA.start.dt.date, end=DATA.end.dt.date)
    results = run("Surv(end - start, died)", data, horizon=pd.Timedelta(days=400))
    same(results, run())
    assert "Risk of died by day 400" in results.summary().as_text()


def test_one_and_two_are_read_as_in_r_with_a_warning_even_in_a_group_without_twos():
    results = run("Surv(time, coded)", by="g", data=DATA.assign(g=(DATA.died == 0) & (DATA.x2 > 0)))
    same(results, run())
    assert results.notes[0].startswith("FormulaWarning: coded holds 1 and 2")
    assert list(results.groups) == [False]
    assert "There are no events" in " ".join(results.notes)


@pytest.mark.parametrize(
    ("left", "cause"),
    [
        ("Surv(time, causes)", "relapse"),
        ("Surv(time, letters, censored='C')", "R"),
        ("Surv(time, from_one, censored=[1])", 2),
    ],
)
def test_codings_of_competing_events(left, cause):
    same(run(left, cause=cause), run("Surv(time, status)", cause=1))


def test_the_summary_counts_what_happened_by_the_horizon():
    data = DATA.copy()
    data.loc[:3, ["time", "status"]] = [[400, 0], [400, 1], [0, 0], [0, 1]]
    results = run("Surv(time, status)", data, cause=1, censoring="~ 1")
    shown = results.summary()["specification"].to_frame().set_index("item").value
    events, competing = (np.sum((data.status == k) & (data.time <= 400)) for k in (1, 2))
    lost = data.time[(data.status == 0) & (data.time < 400)]
    assert (
        shown["By the horizon"]
        == f"{events} events, {competing} competing events, {len(lost)} censored"
    )
    at_risk = [
        np.sum((data.time > t) | ((data.time == t) & (data.status == 0))) for t in lost.unique()
    ]
    chance = np.prod(1 - lost.value_counts()[lost.unique()] / at_risk)
    assert shown["Chance of being followed"] == f"smallest {chance:.1%}"
    assert shown["Measure"] == "Cumulative incidence of status = 1 by time 400"


def test_poor_follow_up_is_noted_with_a_horizon_that_avoids_it():
    data = Cohort(1500, level=-2, lost=0.3).sample(0)
    options = {"right": "d + x1 + x2", "data": data, "left": "Surv(time, status)"}
    results = run(horizon=5, **options)
    shorter = float(re.search(r"support horizon=([\d.]+)\.", said(results, "follow-up"))[1])
    assert not said(run(horizon=shorter, **options), "follow-up")
    assert said(run(horizon=1.2 * shorter, **options), "follow-up")


def test_a_stratum_without_events_is_set_apart_and_risks_stay_in_range():
    data = DATA.assign(died=DATA.died * (DATA.d > -0.5))
    results = run(data=data, strata=[-1.5, -0.5, 0.5, 1.5], degree=1, n_boot=20)
    assert "SeparationWarning" in warned(results)
    assert results.apo().std_err.isna().tolist() == [True, False, False]
    assert results.curve().drop(columns="dose").stack().between(0, 1).all()


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("Surv(time - 5, died)", {}, "is negative in"),
        ("Surv(time, died)", {"horizon": None}, "needs horizon=.*the longest is"),
        ("Surv(time, died)", {"horizon": 1e5}, "past the end of follow-up"),
        ("Surv(time, died)", {"horizon": [0, 100]}, "above 0"),
        ("Surv(time + 50, died)", {"horizon": 20}, r"no events \(died\) by horizon=20. The first"),
        ("Surv(time + 50, died)", {"horizon": [20, 400]}, "no events .* by horizon=20"),
        ("Surv(time, 0 * died)", {}, "There are no events"),
        ("Surv(x1, time, died)", {}, "gives a hazard, and has no horizon"),
        ("Surv(x1, time2=time, event=died)", {}, "gives a hazard, and has no horizon"),
        ("Surv(end, died)", {}, "holds dates, and must be a length"),
        ("Surv(label, time)", {}, "The time comes first"),
        ("Surv(died, time / 7)", {}, "The time comes first"),
        ("Surv(time, died, type='left')", {}, "cannot be read"),
        ("Surv(time, status)", {}, "several kinds of event.*pass cause=1"),
        ("Surv(time, status)", {"cause": 3}, "Choose from 1, 2"),
        ("Surv(time, coded)", {"cause": 2}, "not clear which means censored"),
        ("Surv(time, letters)", {"cause": "R"}, r"censored=...\) with 'C' or 'D' or 'R'"),
        ("Surv(time, letters, censored='c')", {}, "is not a value of letters"),
        ("Surv(time, status)", {"cause": 1, "measure": "survival"}, "no survival from one cause"),
        ("Surv(time, died)", {"measure": "odds"}, "Choose from 'risk'"),
        ("Surv(time, died)", {"offset": "x2"}, "offset and exposure cannot"),
        ("Surv(time, died)", {"right": "d | unit"}, "cannot have unit effects"),
        ("Surv(time, died)", {"censoring": "died ~ d"}, "must have no left side"),
        ("died", {}, r"Write it as Surv\(time, event\)"),
    ],
)
def test_refusals(left, options, message):
    with pytest.raises(drdose.DoseResponseError, match=message):
        run(left, **options)


def test_only_the_outcomes_gaps_keep_their_rows():
    data = DATA.assign(y=DATA.time.mask(DATA.index % 4 == 0) + 1, x1=DATA.x1.mask(DATA.index < 9))
    results = run("np.log(y)", data, horizon=None, censoring="~ d + x2")
    assert results.nobs == 591
    assert "147; smallest chance of a known one" in results.summary().as_text()
    assert "censoring=" in said(run("y", data, horizon=None), "incomplete rows")
    same(run("time", horizon=None, censoring=True), run("time", horizon=None))


@pytest.mark.parametrize(
    ("left", "lacking", "options"),
    [
        ("time", "x1", {"horizon": None}),
        ("Surv(time, died)", "time", {}),
        ("Surv(time, died)", "time", {"horizon": None, "measure": "hazard"}),
    ],
)
def test_censoring_is_not_advised_where_it_would_keep_no_row(left, lacking, options):
    data = DATA.assign(**{lacking: DATA[lacking].mask(DATA.index % 4 == 0)})
    advice = said(run(left, data, **options), "incomplete rows")
    assert advice.endswith("pass the list of frames as data.")


def test_the_advice_for_any_event_keeps_every_kind_of_censoring():
    lost = (DATA.status == 0) & (DATA.index % 2 == 0)
    data = DATA.assign(causes=DATA.causes.mask(lost, "lost_to_follow_up"))
    with pytest.raises(drdose.DoseResponseError, match="several kinds") as error:
        run("Surv(time, causes)", data)
    same(run(re.search(r"write (Surv.*)\.$", str(error.value))[1], data), run())


def test_a_note_says_which_labels_compete_and_its_advice_censors_one():
    left = (DATA.status == 0) & (DATA.index % 2 == 0)
    data = DATA.assign(causes=DATA.causes.mask(left, "withdrew"))
    notes = " ".join(run("Surv(time, causes)", data, cause="relapse").notes)
    assert "'death', 'withdrew' as competing with 'relapse'" in notes
    advised = run(re.search(r"as in (Surv.*?\]\))", notes)[1], data, cause="relapse")
    same(advised, run("Surv(time, status)", cause=1))


@pytest.mark.parametrize("code", [".", "NA"])
def test_a_missing_code_is_no_competing_event(code):
    data = DATA.assign(causes=DATA.causes.mask(DATA.index < 9, code))
    with pytest.raises(drdose.DoseResponseError, match="set it to NaN"):
        run("Surv(time, causes)", data, cause="relapse")


def test_a_condition_that_is_never_false_warns():
    spelling, effect = run("Surv(time, label != 'alive')").notes[:2]
    assert "it holds 'Alive'" in spelling
    assert "true in every row" in effect
    assert "FormulaWarning" not in warned(run("Surv(time)"))


def test_a_duration_in_years_is_not_called_days_nor_an_event_yes():
    data = DATA.assign(died=DATA.died.map({0: "No", 1: "Yes"}))
    results = run("Surv((end - start) / 365.25, died)", data, horizon=1.2, labels={"died": "death"})
    assert "risk of death by time 1.2" in results.methods(supplement=True)


@pytest.mark.filterwarnings("ignore::drdose.DoseResponseWarning")
def test_one_unit_whose_weight_decides_the_estimate_is_warned_of_and_the_remedy_works():
    rng = np.random.default_rng(2)
    x, e = rng.normal(size=(2, 3000))
    event, lost = rng.exponential(size=(2, 3000)) * [3 + 0 * x, 4 * np.exp(-0.8 * x)]
    x[0], event[0], lost[0] = 5.5, 0.9, 9
    data = {"x": x, "d": e, "time": np.minimum(event, lost), "event": event < lost}

    def warned(**options):
        model = drdose.DoseResponse(
            "Surv(time, event) ~ d + x", "d ~ x", data, horizon=1, **options
        )
        return any(
            n.startswith("CensoringWarning: One unit") for n in model.fit_slope(n_boot=0).notes
        )

    assert warned()
    assert not warned(censoring="~ d")
