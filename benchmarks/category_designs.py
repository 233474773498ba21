"""Designs in which the mean of each category is known.

The dose is normal given two covariates, and a wrong formula lacks two bends of the second.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

import drdose

from .slope_designs import RIGHT, WRONG

EDGES = [-1.0, 0.0, 1.0]


def steps(d: Any) -> Any:
    """A regression on the categories' dummies is correct for this effect."""
    return np.array([0.0, 0.1, 0.3, 0.6])[np.searchsorted(EDGES, d, "right")]


def line(d: Any) -> Any:
    return 0.25 * d


def _bends(x2: Any) -> tuple[Any, Any]:
    return np.abs(x2) - 0.8, np.sin(2 * x2)


def _on_dose(x1: Any, x2: Any) -> Any:
    bend, wave = _bends(x2)
    return 0.3 * x1 + 0.2 * x2 + 0.5 * bend + 0.2 * wave


def _on_outcome(x1: Any, x2: Any) -> Any:
    bend, wave = _bends(x2)
    return 0.4 * x1 + 0.3 * x2 + 0.5 * bend + 0.4 * wave


@dataclass(frozen=True)
class Design:
    """``mean`` takes the linear predictor to the outcome's mean, and ``observe`` that to the data.

    ``strength`` multiplies the covariates' effect on the dose.
    """

    n: int = 2000
    effect: Callable[[Any], Any] = steps
    mean: Callable[[Any], Any] = np.asarray
    observe: Callable[..., pd.DataFrame] | None = None
    categories: Any = tuple(EDGES)
    strength: float = 1.0
    scale: str = "difference"
    left: str = "y"
    options: dict[str, Any] = field(default_factory=dict)

    def data(self, rng: np.random.Generator) -> pd.DataFrame:
        x1, x2, e = rng.normal(size=(3, self.n))
        data = pd.DataFrame({"x1": x1, "x2": x2, "d": self.strength * _on_dose(x1, x2) + e})
        mean = self.mean(self.effect(data.d) + _on_outcome(x1, x2))
        return (self.observe or _normal)(rng, data, mean)

    def model(self, data: Any, right: str) -> drdose.DoseResponse:
        """ "regression" is the correct outcome formula alone, standardised."""
        outcome = RIGHT if right in ("outcome", "regression") else WRONG
        options = self.options | {"flexible": right == "flexible"}
        options |= {"method": "outcome"} if right == "regression" else {}
        treatment = f"d ~ {RIGHT if right == 'treatment' else WRONG}"
        return drdose.DoseResponse(f"{self.left} ~ d + {outcome}", treatment, data, **options)

    def truth(self, edges: Any) -> Any:
        """By quadrature over both covariates and over each category's doses."""
        x1, x2 = (
            grid.ravel() for grid in np.meshgrid(np.linspace(-5, 5, 21), np.linspace(-5, 5, 201))
        )
        weights, centre = np.exp(-(x1**2 + x2**2) / 2), self.strength * _on_dose(x1, x2)
        below = ndtr(np.array([-np.inf, *edges, np.inf])[:, None] - centre)
        levels, sizes = np.polynomial.legendre.leggauss(12)
        inside = below[:-1, None] + np.diff(below, axis=0)[:, None] * (levels[:, None] + 1) / 2
        doses = centre + ndtri(np.clip(inside, 1e-15, 1 - 1e-15))
        means = sizes / 2 @ self.mean(self.effect(doses) + _on_outcome(x1, x2))
        return means @ weights / weights.sum()


def _normal(rng: np.random.Generator, data: pd.DataFrame, mean: Any) -> pd.DataFrame:
    return data.assign(y=mean + rng.normal(size=len(data)))


def _binary(rng: np.random.Generator, data: pd.DataFrame, mean: Any) -> pd.DataFrame:
    return data.assign(y=1 * (rng.random(len(data)) < mean))


def _counts(rng: np.random.Generator, data: pd.DataFrame, mean: Any) -> pd.DataFrame:
    time = rng.uniform(0.5, 2, len(data))
    return data.assign(time=time, y=rng.poisson(time * mean * rng.gamma(2, 0.5, len(data))))


def _censored(rng: np.random.Generator, data: pd.DataFrame, mean: Any) -> pd.DataFrame:
    event, lost = rng.exponential(size=(2, len(data)))
    event, lost = event / -np.log1p(-mean), lost / (0.4 * np.exp(0.2 * data.d + 0.3 * data.x1))
    return data.assign(time=np.minimum(event, lost), event=1 * (event < lost))


def _rounded(rng: np.random.Generator, data: pd.DataFrame, mean: Any) -> pd.DataFrame:
    return _normal(rng, data.assign(d=np.floor(2 * data.d) / 2 + 0.25), mean)


def _with_zeros(rng: np.random.Generator, data: pd.DataFrame, mean: Any) -> pd.DataFrame:
    """The lowest category becomes one dose, as at a limit of detection."""
    return _normal(rng, data.assign(d=np.where(data.d < EDGES[0], EDGES[0] - 1e-6, data.d)), mean)


def _surveyed(rng: np.random.Generator, data: pd.DataFrame, mean: Any) -> pd.DataFrame:
    """30 strata of two PSUs, which differ in their outcomes. Low outcomes are oversampled."""
    psu = np.arange(len(data)) % 60
    data = _normal(rng, data, mean + 0.3 * rng.normal(size=60)[psu])
    data = data.assign(psu=psu, stratum=psu // 2, w=np.where(data.y > 0.5, 3, 1))
    return data[rng.random(len(data)) * data.w < 1]


def _risk(eta: Any) -> Any:
    return expit(eta - 1.5)


def _rare(eta: Any) -> Any:
    return expit(eta - 3.6)


def _none(d: Any) -> Any:
    return 0 * d


_RISKS: dict[str, Any] = {"scale": "ratio", "observe": _binary, "options": {"family": "binomial"}}
DESIGNS = {
    "a mean": Design(),
    "300 rows": Design(n=300),
    "no effect, in quartiles": Design(effect=_none, categories=4),
    "a straight line, in quartiles": Design(effect=line, categories=4),
    "a straight line, 20,000 rows": Design(n=20_000, effect=line, categories=4),
    "strong confounding": Design(strength=2.0),
    "a rounded dose": Design(observe=_rounded),
    "a point mass": Design(observe=_with_zeros),
    "a risk": Design(mean=_risk, **_RISKS),
    "a rare event": Design(mean=_rare, **_RISKS),
    "a rare event, no effect": Design(effect=_none, mean=_rare, **_RISKS),
    "a rate": Design(
        mean=np.exp,
        observe=_counts,
        scale="ratio",
        options={"family": "poisson", "exposure": "time"},
    ),
    "a censored risk": Design(
        mean=_risk,
        observe=_censored,
        scale="ratio",
        left="Surv(time, event)",
        options={"horizon": 1},
    ),
    "a survey": Design(
        n=3500, observe=_surveyed, options={"survey": drdose.Survey("w", "stratum", "psu")}
    ),
}
