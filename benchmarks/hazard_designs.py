"""Cohorts with proportional hazards, and the Cox model that their curves are compared with.

A design takes a random generator and the dose's effect on the log hazard. Its wrong formula lacks
two bends of a confounder.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

import drdose

from .slope_designs import RIGHT, WRONG

Effect = Callable[[Any], Any]
SLOPE = 0.3
PERCENTILES = [5, 15, 30, 70, 85, 95]
AGEING = 0.09  # of the log hazard, in a year


def straight(d: Any) -> Any:
    return SLOPE * d


def bent(d: Any) -> Any:
    """Flat at low doses, and rising at high ones."""
    return 0.25 * np.logaddexp(0, 2 * d)


@dataclass(frozen=True)
class Cohort:
    data: pd.DataFrame
    left: str = "Surv(start, stop, event)"
    options: dict[str, Any] = field(default_factory=dict)

    def model(self, right: str, dose: str) -> drdose.DoseResponse:
        """``right`` is the formula that is; with "flexible", both have main effects alone."""
        outcome = f"{dose} + {RIGHT}" if right == "outcome" else f"d + {WRONG}"
        treatment = f"d ~ {RIGHT if right == 'treatment' else WRONG}"
        options = self.options | {"measure": "hazard", "flexible": right == "flexible"}
        return drdose.DoseResponse(f"{self.left} ~ {outcome}", treatment, self.data, **options)


def _people(rng: np.random.Generator, n: int, uneven: float = 0.0) -> tuple[pd.DataFrame, Any]:
    """And their covariates' effect. With ``uneven``, the dose's spread depends on a confounder."""
    x1, x2, e = rng.normal(size=(3, n))
    bend, wave = np.abs(x2) - 0.8, np.sin(2 * x2)
    d = 0.3 * x1 + 0.2 * x2 + 0.5 * bend + 0.2 * wave + e * np.exp(uneven * np.tanh(bend))
    data = pd.DataFrame({"id": np.arange(n), "x1": x1, "x2": x2, "d": d, "start": 0.0})
    return data, 0.4 * x1 + 0.3 * x2 + 0.5 * bend + 0.4 * wave


def from_entry(
    rng: np.random.Generator, effect: Effect, n: int, rate: float, shape: float, uneven: float = 0.0
) -> Cohort:
    """A Weibull baseline up to time 1. Censoring depends on the dose and on a covariate."""
    data, risk = _people(rng, n, uneven)
    event, lost = rng.exponential(size=(2, n))
    event = (event / (rate * np.exp(effect(data.d) + risk))) ** (1 / shape)
    lost = np.minimum(lost / (0.3 * np.exp(0.2 * data.d + 0.3 * data.x1)), 1)
    data = data.assign(stop=np.minimum(event, lost), event=1 * (event < lost))
    return Cohort(data, "Surv(stop, event)")


def _ageing(rng: np.random.Generator, data: pd.DataFrame, risk: Any, years: Any) -> pd.DataFrame:
    """A Gompertz baseline, for so many years from each row's start."""
    needed = AGEING * rng.exponential(size=len(data)) / np.exp(risk - 10.3)
    age, end = np.log(np.exp(AGEING * data.start) + needed) / AGEING, data.start + years
    return data.assign(stop=np.minimum(age, end), event=1 * (age < end))


def by_age(rng: np.random.Generator, effect: Effect, n: int = 3000) -> Cohort:
    """People enter at 40 to 75, the older with higher doses, and stay for 5 to 15 years."""
    data, risk = _people(rng, n)
    data["start"] = rng.uniform(40, 75, n)
    data["d"] += (data.start - 57.5) / 25
    return Cohort(_ageing(rng, data, effect(data.d) + risk, rng.uniform(5, 15, n)))


def measured_again(rng: np.random.Generator, effect: Effect, n: int = 2000) -> Cohort:
    """Four visits three years apart. The dose is half one's own level, and rises with age."""
    people, risk = _people(rng, n)
    people["start"] = rng.uniform(40, 75, n)
    data = people.loc[people.index.repeat(4)].reset_index(drop=True)
    data["start"] += 3 * (data.index % 4)
    data["d"] += (data.start - 62) / 25 + 0.6 * rng.normal(size=len(data))
    data = _ageing(rng, data, effect(data.d) + risk.repeat(4), 3)
    alive = data.groupby("id").event.cumsum() == data.event
    return Cohort(data[alive], options={"cluster": "id"})


def surveyed(rng: np.random.Generator, effect: Effect) -> Cohort:
    """30 strata of two PSUs, whose weights vary with the outcome."""
    found = by_age(rng, effect, 6000)
    data = found.data.assign(w=np.where(found.data.event == 1, 1, 2.5), psu=found.data.id % 60)
    data = data[rng.random(len(data)) * data.w < 1].eval("stratum = psu // 2")
    return replace(found, data=data, options={"survey": drdose.Survey("w", "stratum", "psu")})


DESIGNS: dict[str, Callable[[np.random.Generator, Effect], Cohort]] = {
    "rare events": partial(from_entry, n=4000, rate=0.08, shape=1.5),
    "common events": partial(from_entry, n=1500, rate=1.2, shape=0.6),
    "delayed entry": by_age,
    "a dose that changes": measured_again,
    "few events": partial(by_age, n=700),
    "a survey": surveyed,
    "a spread that varies": partial(from_entry, n=4000, rate=0.08, shape=1.5, uneven=0.4),
}


@cache
def doses_of(name: str) -> tuple[Any, float]:
    """Those at which a design's curves are judged, and their reference."""
    doses = DESIGNS[name](np.random.default_rng(0), bent).data.d
    return np.percentile(doses, PERCENTILES), float(doses.median())


def cox(data: pd.DataFrame, x: Any) -> tuple[Any, Any]:
    """The coefficients and their covariance, by Newton's method, with Breslow's rule for ties."""
    times, x = np.sort(data.stop[data.event == 1]), np.asarray(x) - np.mean(x, axis=0)
    first, last = (np.searchsorted(times, data[end], "right") for end in ("start", "stop"))
    w = data["w"].to_numpy() if "w" in data else np.ones(len(data))
    events, coef = np.bincount(last, w * data.event)[1:], np.zeros(x.shape[1])

    def at_risk(values: Any) -> Any:
        enter, leave = (np.bincount(end, values, len(times) + 1) for end in (first, last))
        return np.cumsum(enter - leave)[:-1]

    for _ in range(50):
        total = at_risk(relative := w * np.exp(x @ coef))
        baseline = np.append(0, np.cumsum(events / total))
        expected = relative * (baseline[last] - baseline[first])
        means = np.array([at_risk(relative * column) / total for column in x.T])
        cov = np.linalg.inv((x.T * expected) @ x - (means * events) @ means.T)
        step = cov @ x.T @ (w * data.event.to_numpy() - expected)
        if (largest := np.abs(x @ step).max()) < 1e-8:
            return coef, cov
        coef += step / max(largest / 2, 1)
    raise RuntimeError("The Cox model did not converge.")


def cox_spline(
    data: pd.DataFrame, doses: Any, reference: float, terms: str = RIGHT
) -> tuple[Any, Any]:
    """Log hazard ratios and their standard errors, from Harrell's five knots."""
    low, *knots, high = np.quantile(data.d, [0.05, 0.275, 0.5, 0.725, 0.95])
    every = np.concatenate([data.d, doses, [reference]])
    spline = patsy.cr(every, knots=knots, lower_bound=low, upper_bound=high)[:, 1:]
    x = np.column_stack([spline[: len(data)], patsy.dmatrix(terms, data)[:, 1:]])
    rows, own = spline[len(data) : -1] - spline[-1], slice(spline.shape[1])
    coef, cov = cox(data, x)
    return rows @ coef[own], np.sqrt((rows @ cov[own, own] @ rows.T).diagonal())


def wide_cohort(n: int, by_age: bool) -> pd.DataFrame:
    """Ten covariates and ten years of follow-up, with times in whole days."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(x := rng.normal(size=(n, 10))).add_prefix("x")
    data = data.assign(d=x[:, :4].mean(axis=1) + rng.normal(size=n), start=rng.uniform(40, 70, n))
    data = _ageing(rng, data, straight(data.d) + x[:, :5].mean(axis=1), 10)
    start, stop = np.floor(365.25 * data.start), np.ceil(365.25 * data.stop)
    if by_age:
        return data.assign(start=start, stop=stop)
    return data.assign(stop=stop - start).drop(columns="start")
