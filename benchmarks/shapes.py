"""Simulated curves of six shapes, for four kinds of dose and four kinds of outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import hermite_e
from scipy.special import expit, ndtri

PERCENTILES = np.array([5, 10, 25, 75, 90, 95])
HORIZON, WEIBULL_SHAPE = 5.0, 1.5
# Of z, the dose's normal score, and of t, the dose itself in about its standard deviations.
SHAPES = {
    "null": lambda z, t: 0 * t,
    "line": lambda z, t: 0.3 * t,
    "J": lambda z, t: 0.15 * (z + 0.6) ** 2,
    "threshold": lambda z, t: 0.5 * np.maximum(t - 0.3, 0),
    "plateau": lambda z, t: 0.5 * np.tanh(1.5 * z + 0.5),
    "wave": lambda z, t: 0.35 * np.sin(2 * z),
}
# The right sides of the outcome formula, apart from the dose, and of the treatment formula.
MODELS = {
    "covariates right": ("x1 + x2", "x1 + x2"),
    "treatment wrong": ("x1 + x2", "x1"),
    "outcome wrong": ("x1", "x1 + x2"),
}
_LEVELS = {"gaussian": 0.0, "binary": -0.9, "rare": -3.8, "censored": -1.2}
_SIGMA = 0.55  # of a skewed dose's logarithm
_NODES, _WEIGHTS = hermite_e.hermegauss(40)


@dataclass(frozen=True)
class Scenario:
    """Two normal confounders explain the share ``r2`` of the variance of the dose's normal score.

    A skewed dose is lognormal. One with zeros is the same for the 60% who have any, and its curve
    is 0.3 lower at 0 than at the median. A heaped one is rounded: half to fives, and the rest to
    integers. ``size`` multiplies the curve.
    """

    n: int
    shape: str
    dose: str = "normal"
    outcome: str = "gaussian"
    models: str = "covariates right"
    size: float = 1.0
    r2: float = 0.15

    def at_score(self, z: Any) -> Any:
        if self.dose in ("skewed", "zeros"):
            return np.exp(_SIGMA * z)
        return 50 + 10 * z if self.dose == "heaped" else z

    def doses(self, percentiles: Any) -> Any:
        """Those of the doses that are not 0."""
        found = self.at_score(ndtri(np.asarray(percentiles) / 100))
        return np.round(found) if self.dose == "heaped" else found

    def effect(self, d: Any) -> Any:
        z = t = (d - 50) / 10 if self.dose == "heaped" else d
        if self.dose in ("skewed", "zeros"):
            z, t = np.log(np.where(d > 0, d, 1)) / _SIGMA, (d - 1) / 0.7
        shape = SHAPES[self.shape]
        found = shape(z, t)
        if self.dose == "zeros" and self.shape != "null":
            found = np.where(d > 0, found, shape(0.0, 0.0) - 0.3)
        return _LEVELS[self.outcome] + self.size * found

    def mean(self, eta: Any) -> Any:
        if self.outcome == "censored":
            return -np.expm1(-np.exp(eta))
        return eta if self.outcome == "gaussian" else expit(eta)

    def truth(self, d: Any) -> Any:
        eta = self.effect(np.asarray(d, dtype=float))[..., None] + 0.5 * np.sqrt(2) * _NODES
        return self.mean(eta) @ _WEIGHTS / _WEIGHTS.sum()

    def sample(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(
            [seed, self.n, *map(ord, self.shape + self.dose + self.outcome)]
        )
        x1, x2, e, u = rng.normal(size=(4, self.n))
        d = self.at_score(np.sqrt(self.r2 / 2) * (x1 + x2) + np.sqrt(1 - self.r2) * e)
        if self.dose == "heaped":
            d = np.where(rng.random(self.n) < 0.5, 5 * np.round(d / 5), np.round(d))
        if self.dose == "zeros":
            d = d * (rng.random(self.n) < expit(0.45 + 0.35 * (x1 + x2)))
        eta, data = self.effect(d) + 0.5 * (x1 + x2), pd.DataFrame({"d": d, "x1": x1, "x2": x2})
        if self.outcome == "gaussian":
            return data.assign(y=eta + u)
        if self.outcome != "censored":
            return data.assign(y=1 * (rng.random(self.n) < self.mean(eta)))
        event = HORIZON * (rng.exponential(size=self.n) / np.exp(eta)) ** (1 / WEIBULL_SHAPE)
        lost = HORIZON * rng.exponential(size=self.n) / np.exp(-0.75 + 0.4 * x1)
        time = np.minimum(np.minimum(event, lost), HORIZON * 1.0001)
        return data.assign(time=time, y=1 * (event == time))

    def call(self, flexible: bool) -> tuple[str, str, dict[str, Any]]:
        """The formulas and the options. The outcome formula is always a line in the dose."""
        outcome, treatment = MODELS[self.models]
        options: dict[str, Any] = {"flexible": flexible}
        if self.dose in ("skewed", "zeros") and not flexible:
            options["treatment_family"] = "lognormal"
        if self.outcome == "censored":
            return (
                f"Surv(time, y) ~ d + {outcome}",
                f"d ~ {treatment}",
                options | {"horizon": HORIZON},
            )
        family = "gaussian" if self.outcome == "gaussian" else "binomial"
        return f"y ~ d + {outcome}", f"d ~ {treatment}", options | {"family": family}
