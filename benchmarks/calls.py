"""Whole calls as a user makes them, each timed in turn with its baseline."""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import drdose

from . import harness, panels, peers
from .survival import Cohort
from .timing import Timer, paired, seconds


def paper_data() -> pd.DataFrame:
    data, rng = drdose.datasets.simulate_paper(seed=1).data, np.random.default_rng(1)
    index = (data.y - data.y.mean()) / data.y.std()
    return data.assign(event=rng.binomial(1, expit(index)), visits=rng.poisson(np.exp(index / 2)))


def whole_call(
    outcome: str, treatment: str, data: pd.DataFrame, n_boot: int, **options: Any
) -> Timer:
    return partial(
        seconds, lambda: harness.fit(outcome, treatment, data, n_boot, 1, **options).curve(), 1
    )


def default_call(data: pd.DataFrame, y: str = "y", n_boot: int = 999, **options: Any) -> Timer:
    return whole_call(f"{y} ~ d + x1", "d ~ x1 + x2", data, n_boot, **options)


def peer_call(peer: str) -> Timer:
    """On the paper's design. It times the second call, as ours is not our first."""
    sim = drdose.datasets.simulate_paper(seed=1)
    doses = harness.fit("y ~ d + x1", "d ~ x1 + x2", sim.data, 0, 1).curve().dose
    return lambda: peers.run(peer, [sim] * 2, doses)[1]["seconds"]


def default_cases(n_boot: int) -> dict[str, Timer]:
    data, rng = paper_data(), np.random.default_rng(2)
    z1, z2 = (stats.zscore(data[name]) for name in ("x1", "x2"))
    zeros = data.assign(d=data.d * (rng.random(len(data)) > expit(-1 - 0.4 * z1 + 0.3 * z2)))
    wide = data.assign(**{name: rng.normal(size=len(data)) for name in ("x3", "x4", "x5")})
    rare = data.assign(event=data.event * (rng.random(len(data)) < 0.015 / data.event.mean()))
    call, whole = partial(default_call, n_boot=n_boot), partial(whole_call, n_boot=n_boot)
    panel = partial(whole, data=panels.simulate(1, 1000, 10), cluster="unit")
    links, x = sm.families.links, "age + sex + race"
    return {
        "Gaussian outcome": call(data),
        "binomial outcome": call(data, "event", family="binomial"),
        "Poisson outcome": call(data, "visits", family="poisson"),
        "a point mass: 28% zeros": call(zeros),
        "binomial, with that point mass": call(zeros, "event", family="binomial"),
        "binomial, with five dose interactions": whole(
            "event ~ d * (x1 + x2 + x3 + x4 + x5)", "d ~ x1 + x2", wide, family="binomial"
        ),
        "the same for `y > 16`, which the dose nearly decides": whole(
            "I(y > 16) ~ d * (x1 + x2 + x3 + x4 + x5)", "d ~ x1 + x2", wide, family="binomial"
        ),
        "binomial, with 1.5% events": call(rare, "event", family="binomial"),
        "binomial, probit link": call(data, "event", family=sm.families.Binomial(links.Probit())),
        "Poisson, square-root link": call(data, "visits", family=sm.families.Poisson(links.Sqrt())),
        '`treatment_scale="~ x1 + x2"`': call(data, treatment_scale="~ x1 + x2"),
        '`method="propensity_spline"`': call(data, method="propensity_spline"),
        "two groups": call(data.assign(g=rng.integers(2, size=len(data))), by="g"),
        "fixed effects for 1,000 units": panel(*panels.MODELS["both correct"]),
        "random intercepts for 1,000 units": panel(*panels.MODELS["random intercepts in both"]),
        "the NHANES vignette: flexible, with `Surv()` and a survey": whole(
            f"Surv(time, event) ~ bmi + {x}",
            f"bmi ~ {x}",
            drdose.datasets.load_nhanes(),
            horizon=10,
            survey=drdose.Survey("weight", "strata", "psu"),
            subset="age >= 40",
            flexible=True,
        ),
    }


def default_calls(n_boot: int, rounds: int, alone: bool) -> str:
    """The unit is timed before every fourth call. ``alone`` takes a Gaussian call for it."""
    unit = default_call(paper_data(), n_boot=n_boot) if alone else peer_call("npDoseResponse")
    for timer in default_cases(5).values():  # imports and caches
        timer()
    cases, ours, units = default_cases(n_boot), [], []
    for _ in range(rounds):
        for j, timer in enumerate(cases.values()):
            units.append(units[-1] if j % 4 else unit())
            ours.append(timer())
    times, ratios = (np.reshape(a, (rounds, -1)).T for a in (ours, np.divide(ours, units)))
    rows = [
        [name, f"{np.median(t):.2g} s", f"{np.median(r):.2f}", f"{r.min():.2f} to {r.max():.2f}"]
        for name, t, r in zip(cases, times, ratios, strict=True)
    ]
    rows.append(["npDoseResponse, the unit", f"{np.median(units):.2g} s", "1", ""])
    return harness.table(["", "time", "in units", "range"], rows)


def against_causal_curve(rounds: int) -> str:
    timers = default_call(paper_data()), peer_call("causal-curve")
    rows = [paired("the Gaussian call, against causal-curve", *timers, rounds)]
    return harness.table(["", "ratio", "range"], rows)


def bent_data(n: int, seed: int = 1) -> tuple[tuple[str, str], pd.DataFrame]:
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("x")
    x, kink = " + ".join(data.columns), data.x0.abs()
    data["d"] = 0.5 * kink + 0.2 * (data.x1 + data.x2 + data.x3) + rng.normal(size=n)
    data["y"] = data.d + kink + data.x2 * data.x3 + data.x4 + rng.normal(size=n)
    return (f"y ~ d + {x}", f"d ~ {x}"), data


def against_cleverly(runs: int) -> str:
    """The effect of adding 0.5 to every dose, where the outcome bends in the dose too."""

    def with_sine(data: pd.DataFrame) -> pd.DataFrame:
        return data.assign(y=data.y + np.sin(data.d))

    formulas, large = bent_data(2_000_000, 10**6)
    truth, ours, theirs = 0.5 + np.mean(np.sin(large.d + 0.5) - np.sin(large.d)), [], []
    for seed in range(runs):
        data = with_sine(bent_data(2000, seed)[1])
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", drdose.DoseResponseWarning)
            model = drdose.DoseResponse(*formulas, data, flexible=True)
            effect = model.fit_shift(by=0.5, n_boot=0, progress=False).effects().iloc[0]
        ours.append({**effect, "seconds": time.perf_counter() - began})
        (found,) = peers.run_on("cleverly", [data], {"doses": [0.5]})
        theirs.append({name: np.squeeze(value).item() for name, value in found.items()})
    rows = []
    for name, table in (("drdose", pd.DataFrame(ours)), ("cleverly", pd.DataFrame(theirs))):
        ratio = np.median(table.seconds / pd.DataFrame(ours).seconds)
        rmse = np.sqrt(np.mean((table.estimate - truth) ** 2))
        scores = f"{rmse:.3f}", harness.percent(harness.covers(table, truth))
        rows.append([name, f"{table.seconds.median():.2g} s", f"{ratio:.1f}", *scores])
    return harness.table(["", "time", "ratio", "RMSE", "coverage, %"], rows)


def flexible_calls(n_boot: int, rounds: int) -> str:
    formulas, data = bent_data(10_000)

    def call(**options: Any) -> Timer:
        return partial(seconds, lambda: harness.fit(*formulas, data, n_boot, 1, **options), 1)

    def unchecked(timer: Timer) -> float:
        with mock.patch("drdose._estimands.base.bends", return_value=None):
            return timer()

    flexible, paper = call(flexible=True), default_call(paper_data(), n_boot=n_boot)
    flexible()  # imports and caches
    cases = {
        "`flexible=True`, against the formulas as written": (flexible, call()),
        "`flexible=True`, against the Gaussian call above": (flexible, paper),
        "as written, against no specification check": (call(), partial(unchecked, call())),
    }
    rows = [paired(name, *timers, rounds) for name, timers in cases.items()]
    return harness.table(["", "ratio", "range"], rows)


def cohorts_and_surveys(n_boot: int, rounds: int) -> str:
    call = partial(whole_call, n_boot=n_boot)
    cohort, x = Cohort(10_000, other=-1.2, lost=-0.6).sample(1), "d + x1 + x2"
    cohort["event"] = (cohort.status > 0) & (cohort.time <= 5)
    binomial = call(f"event ~ {x}", "d ~ x1 + x2", cohort, family="binomial")
    timed = partial(call, treatment="d ~ x1 + x2", data=cohort, horizon=5)
    nhanes = partial(
        call, "hdl ~ bmi + age + sex", "np.log(bmi) ~ age + sex", drdose.datasets.load_nhanes()
    )
    cases = {
        "a censored risk, against a binomial outcome": (
            timed(f"Surv(time, status > 0) ~ {x}"),
            binomial,
        ),
        "time lost to a cause, likewise": (
            timed(f"Surv(time, status) ~ {x}", cause=1, measure="rmst"),
            binomial,
        ),
        "the survey bootstrap on NHANES, against the cluster bootstrap": (
            nhanes(survey=drdose.Survey("weight", "strata", "psu")),
            nhanes(weights="weight", cluster="strata:psu"),
        ),
    }
    rows = [paired(name, *timers, rounds) for name, timers in cases.items()]
    return harness.table(["", "ratio", "range"], rows)
