"""Designs for slopes: one for each feature, the plasmodes with a constant slope, and real panels.

A feature's design takes a random generator, and gives the data, the options, and the true values.
Its wrong formula lacks two bends of a confounder.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import drdose

from . import plasmodes

RIGHT, WRONG = "x1 + x2 + np.abs(x2) + np.sin(2 * x2)", "x1 + x2"
AT = pd.DataFrame({"x1": [-1.5, 0.0, 1.5], "g": [0, 1, 0]})
SLOPE = 0.2  # for one SD of the dose
PANELS = {  # outcome, dose and unit
    "airfare": ("lpassen", "lfare", "id"),
    "crime4": ("lcrmrte", "lpolpc", "county"),
    "driving": ("totfatrte", "unem", "state"),
}


@dataclass(frozen=True)
class Drawn:
    """``truth`` is on the log scale for a ratio. ``read`` gives the table that estimates it."""

    data: Any
    truth: Any
    model: dict[str, Any] = field(default_factory=dict)
    ask: dict[str, Any] = field(default_factory=dict)
    outcome: str = "y ~ d + {}"
    treatment: Any = "d ~ {}"
    read: Callable[[Any], pd.DataFrame] = drdose.SlopeResults.effects

    def fit(self, right: str, n_boot: int, seed: int) -> drdose.SlopeResults:
        outcome = self.outcome.format(WRONG if right == "treatment" else RIGHT)
        terms = WRONG if right == "outcome" else RIGHT
        treatment = [text.format(terms) for text in np.atleast_1d(self.treatment).tolist()]
        model = drdose.DoseResponse(outcome, treatment, self.data, **self.model)
        return model.fit_slope(**self.ask, n_boot=n_boot, seed=seed, n_jobs=1, progress=False)


def _rows(rng: np.random.Generator, n: int, shared: Any = 0.0) -> tuple[pd.DataFrame, Any, Any]:
    """With the dose's mean and the covariates' effect. ``shared`` is added to four noises."""
    x1, x2, e, u = rng.normal(size=(4, n)) + shared
    bend, wave = np.abs(x2) - 0.8, np.sin(2 * x2)
    mean = 0.3 * x1 + 0.2 * x2 + 0.7 * bend + 0.2 * wave
    data = pd.DataFrame({"x1": x1, "x2": x2, "g": rng.integers(2, size=n), "d": mean + e, "u": u})
    return data, mean, 0.4 * x1 + 0.3 * x2 + 0.7 * bend + 0.6 * wave


def _linear(data: pd.DataFrame, effect: Any) -> pd.DataFrame:
    return data.assign(y=0.5 * data.d + effect + data.u * (0.7 + 0.3 * np.abs(data.x1)))


def plain(rng: np.random.Generator, n: int = 1000) -> Drawn:
    data, _, effect = _rows(rng, n)
    return Drawn(_linear(data, effect), 0.5)


def heaped(rng: np.random.Generator) -> Drawn:
    """A third of the doses are 0, and most others are rounded to an even number."""
    data, mean, effect = _rows(rng, 1000)
    dose = np.maximum(data.d + 5, 0) * (rng.random(len(data)) < 2 / 3)
    data["d"] = np.where(
        rng.random(len(data)) < 0.7, 2 * np.floor(dose / 2 + rng.random(len(mean))), dose
    )
    return Drawn(_linear(data, effect), 0.5)


def skewed(rng: np.random.Generator) -> Drawn:
    data, mean, effect = _rows(rng, 1000)
    data["d"] = rng.gamma(1.5, np.exp(mean / 2) / 1.5)
    return Drawn(_linear(data, effect), 0.5, {"treatment_family": "gamma"})


def _risk(data: pd.DataFrame, effect: Any) -> Any:
    return np.minimum(np.exp(-2.4 + 0.25 * data.d + 0.4 * effect), 1)


def risk_ratio(rng: np.random.Generator) -> Drawn:
    data, _, effect = _rows(rng, 2000)
    data["y"] = rng.binomial(1, _risk(data, effect))
    return Drawn(data, 0.25, {"family": "binomial"}, {"scale": "ratio"})


def risk_difference(rng: np.random.Generator) -> Drawn:
    data, _, effect = _rows(rng, 2000)
    data["y"] = rng.binomial(1, np.clip(0.4 + 0.04 * data.d + 0.08 * effect, 0, 1))
    return Drawn(data, 0.04, {"family": "binomial"})


def logistic_null(rng: np.random.Generator) -> Drawn:
    """The risk is logistic in the covariates, and so far from straight in them."""
    data, _, effect = _rows(rng, 4000)
    data["y"] = rng.binomial(1, expit(-3 + 1.5 * effect))
    return Drawn(data, 0.0, {"family": "binomial"})


def rate(rng: np.random.Generator, scale: str = "ratio") -> Drawn:
    data, mean, effect = _rows(rng, 1000)
    data["time"] = rng.gamma(4, np.exp(0.3 * mean) / 4)
    linear = np.maximum(3 + 0.25 * data.d + 0.4 * effect, 0)
    each = np.exp(0.25 * data.d + 0.4 * effect) if scale == "ratio" else linear
    data["y"] = rng.poisson(data.time * each * rng.gamma(3, 1 / 3, len(data)))
    return Drawn(data, 0.25, {"family": "poisson", "exposure": "time"}, {"scale": scale})


def costs(rng: np.random.Generator) -> Drawn:
    data, _, effect = _rows(rng, 2000)
    data["y"] = rng.gamma(0.8, np.exp(0.25 * data.d + 0.4 * effect) / 0.8)
    data["d"] = np.exp(data.d)
    formulas = "y ~ np.log(d) + {}", "np.log(d) ~ {}"
    return Drawn(data, 0.25, {"family": "gamma"}, {"scale": "ratio"}, *formulas)


def modified(rng: np.random.Generator) -> Drawn:
    """Scored on the average, and at three rows."""
    data, _, effect = _rows(rng, 1000)
    data = _linear(data, effect + data.d * (0.2 * data.x1 + 0.3 * data.g))
    truth = np.append(0.65, 0.5 + 0.2 * AT.x1 + 0.3 * AT.g)

    def read(results: Any) -> pd.DataFrame:
        return pd.concat([results.effects(), results.predict(AT)])

    return Drawn(data, truth, ask={"modifier": "~ cr(x1, df=4) + g"}, read=read)


def several(rng: np.random.Generator) -> Drawn:
    """Scored on each of three correlated doses, on their sum, and on an exchange."""
    data, mean, effect = _rows(rng, 1000)
    own = rng.normal(size=(2, len(data)))
    data = data.assign(b=0.6 * data.d + 0.3 * mean + own[0], c=data.x1 - 0.4 * data.d + own[1])

    def read(results: Any) -> pd.DataFrame:
        return pd.concat([results.effects(), results.combine(), results.combine({"d": 1, "b": -1})])

    formulas = "y ~ d + b + c + {}", ["d ~ {}", "b ~ {}", "c ~ {}"]
    truth = np.array([0.5, -0.3, 0, 0.2, 0.8])
    return Drawn(_linear(data, effect - 0.3 * data.b), truth, {}, {}, *formulas, read)


def panel(rng: np.random.Generator, kind: str) -> Drawn:
    """200 units of 5 years. Their effects confound the dose, unless the intercept is random."""
    data, _, effect = _rows(rng, 1000)
    data["unit"], data["year"] = np.divmod(np.arange(len(data)), 5)
    own, other = rng.normal(size=(2, 200))[:, data.unit]
    trend = 0.2 * data.year * (kind != "random")
    data["d"] += 0.7 * (other if kind == "random" else own) + trend
    bars = "+ (1 | unit)" if kind == "random" else "| unit + year"
    formulas = f"y ~ d + {{}} {bars}", f"d ~ {{}} {bars}"
    if kind != "counts":
        return Drawn(_linear(data, effect + own + trend), 0.5, {}, {}, *formulas)
    data["y"] = rng.poisson(np.exp(0.5 + 0.25 * data.d + 0.4 * (effect + own) - trend))
    return Drawn(data, 0.25, {"family": "poisson"}, {"scale": "ratio"}, *formulas)


def censored(rng: np.random.Generator) -> Drawn:
    """The risk by time 1 is log-linear, and a third of the rows are censored before then."""
    data, _, effect = _rows(rng, 3000)
    event, lost = rng.exponential(size=(2, len(data)))
    event /= -np.log1p(-np.minimum(_risk(data, effect), 0.99))
    lost /= 0.4 * np.exp(0.3 * data.d + 0.3 * data.x1)
    data = data.assign(time=np.minimum(event, lost), died=1 * (event < lost))
    return Drawn(data, 0.25, {"horizon": 1}, {"scale": "ratio"}, "Surv(time, died) ~ d + {}")


def weighted(rng: np.random.Generator) -> Drawn:
    """The chance of being sampled depends on the outcome and the dose."""
    data, _, effect = _rows(rng, 2000)
    data = _linear(data, effect)
    data["w"] = 1 / (0.2 + 0.6 * expit(data.u * data.d + data.u))
    return Drawn(data[rng.random(len(data)) * data.w < 1], 0.5, {"weights": "w"})


def clusters(rng: np.random.Generator, survey: bool = False) -> Drawn:
    """40 clusters of 25 rows; or a survey with weights, and 30 strata of two PSUs."""
    count = 60 if survey else 40
    cluster = np.arange(count).repeat(25)
    data, _, effect = _rows(rng, len(cluster), 0.5 * rng.normal(size=(4, count))[:, cluster])
    data = _linear(data, effect).assign(cluster=cluster, stratum=cluster // 2)
    data["w"] = np.exp(0.5 * rng.normal(size=len(data)))
    design = drdose.Survey("w", "stratum", "cluster")
    return Drawn(data, 0.5, {"survey": design} if survey else {"cluster": "cluster"})


def groups(rng: np.random.Generator) -> Drawn:
    """Scored on each group, and on their difference."""
    data, _, effect = _rows(rng, 1000)

    def read(results: Any) -> pd.DataFrame:
        each = [group.effects() for group in results.groups.values()]
        return pd.concat([*each, results.group_contrast(1, 0)])

    data = _linear(data, effect + 0.3 * data.g * data.d)
    return Drawn(data, np.array([0.5, 0.8, 0.3]), {"by": "g"}, read=read)


def imputed(rng: np.random.Generator) -> Drawn:
    """30% of x1 is missing at random, and is drawn ten times from its true linear model."""
    data, _, effect = _rows(rng, 1000)
    data["y"] = 0.5 * data.d + effect + data.u
    lost = rng.random(len(data)) < expit(data.y / 2 - 1)
    x = np.column_stack(
        [np.ones(len(data)), data.x2, np.abs(data.x2), np.sin(2 * data.x2), data.d, data.y]
    )
    coef, (squares,), *_ = np.linalg.lstsq(x[~lost], data.x1[~lost], rcond=None)
    root, frames = np.linalg.cholesky(np.linalg.inv(x[~lost].T @ x[~lost])), []
    for _ in range(10):
        sigma = np.sqrt(squares / rng.chisquare(np.sum(~lost) - len(coef)))
        drawn = x @ (coef + sigma * root @ rng.normal(size=len(coef)))
        frames.append(data.assign(x1=data.x1.mask(lost, drawn + sigma * rng.normal(size=len(x)))))
    return Drawn(frames, 0.5)


DESIGNS: dict[str, Callable[[np.random.Generator], Drawn]] = {
    "a difference": plain,
    "150 rows": partial(plain, n=150),
    "a heaped dose": heaped,
    "a gamma dose": skewed,
    "a risk ratio": risk_ratio,
    "a risk difference": risk_difference,
    "no effect on a logistic risk": logistic_null,
    "a rate ratio": rate,
    "a rate difference": partial(rate, scale="difference"),
    "the elasticity of costs": costs,
    "a modifier": modified,
    "three doses": several,
    "fixed effects": partial(panel, kind="fixed"),
    "fixed effects, counts": partial(panel, kind="counts"),
    "random intercepts": partial(panel, kind="random"),
    "a censored risk": censored,
    "weights": weighted,
    "clusters": clusters,
    "a survey": partial(clusters, survey=True),
    "groups": groups,
    "imputations": imputed,
}


@cache
def dose_moments(name: str) -> tuple[float, float]:
    d = plasmodes.CASES[name].draw(np.random.default_rng(0), 0)[1]
    return d.mean(), d.std()


def straightened(seed: int, name: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """That design, with the covariates' effect at the mean dose, and a constant slope."""
    case, rng, (mean, spread) = (
        plasmodes.CASES[name],
        np.random.default_rng(seed),
        dose_moments(name),
    )
    x, d, eta = case.draw(rng, case.n)
    if case.family == "binomial":  # A risk could not keep its ratio along a long upper tail.
        d = 2 * mean - d
    level, change = eta(mean), SLOPE * (d - mean) / spread
    y = {
        "gaussian": lambda: rng.normal(level + change),
        "binomial": lambda: rng.binomial(1, expit(level) * np.exp(change - change.max())),
        "poisson": lambda: rng.poisson(np.exp(level + change)),
        "gamma": lambda: rng.gamma(0.8, np.exp(level + change) / 0.8),
    }[case.family]()
    return x.assign(d=d, y=y), {"scale": "difference" if case.family == "gaussian" else "ratio"}


@cache
def real_panel(name: str) -> pd.DataFrame:
    return plasmodes.load(f"wooldridge/{name}")[[*PANELS[name], "year"]]
