"""Censored and missing outcomes: coverage with either side's models right, and the flat test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import hermite_e, legendre
from scipy.special import expit

from . import harness

HORIZON, SHAPE, DOSES = 5.0, 1.5, np.linspace(-1.4, 1.4, 9)
# The right sides of the outcome, treatment and censoring formulas. The first leaves censoring to
# its default, which takes x2 from the treatment formula.
RIGHT = {
    "treatment and censoring": ("d + x1", "x1 + x2", None),
    "outcome": ("d + I(d**2) + x1 + x2", "x1", "~ x1"),
}


@dataclass(frozen=True)
class Cohort:
    """Weibull hazards that rise. ``level`` and ``other`` are the log cumulative hazards by the
    horizon, of the event and of any competing one, and ``lost`` that of censoring.
    """

    n: int = 3000
    level: float = -1.2
    other: float | None = None
    lost: float = -0.75
    effect: float = 1.0
    measure: str = "risk"

    def hazards(self, d: Any, x1: Any, x2: Any) -> tuple[Any, Any]:
        own = np.exp(self.level + self.effect * (0.4 * d - 0.1 * d**2) + 0.4 * x1 + 0.5 * x2)
        if self.other is None:
            return own, 0 * own
        return own, np.exp(self.other - 0.2 * self.effect * d + 0.3 * x2)

    def sample(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        x1, x2, e = rng.normal(size=(3, self.n))
        d = 0.25 * x1 + 0.25 * x2 + 0.9 * e
        own, other = self.hazards(d, x1, x2)
        event = HORIZON * (rng.exponential(size=self.n) / (own + other)) ** (1 / SHAPE)
        cause = 1 + (rng.random(self.n) * (own + other) > own)
        end = HORIZON * rng.exponential(size=self.n) / np.exp(self.lost + 0.3 * d + 0.4 * x2)
        columns = {"time": np.minimum(event, end), "status": cause * (event <= end)}
        return pd.DataFrame({"d": d, "x1": x1, "x2": x2, **columns})

    def truth(self, doses: Any) -> Any:
        (z, normal), (t, uniform) = hermite_e.hermegauss(24), legendre.leggauss(24)
        own, other = self.hazards(np.reshape(doses, (-1, 1, 1)), z[:, None], z)

        def risk(share: float) -> Any:
            by_row = own / (own + other) * -np.expm1(-(own + other) * share**SHAPE)
            return by_row @ normal @ normal / normal.sum() ** 2

        if self.measure == "risk":
            return risk(1)
        lost = HORIZON * sum(w / 2 * risk((u + 1) / 2) for u, w in zip(t, uniform, strict=True))
        return HORIZON - lost if self.other is None else lost

    def fit(self, data: pd.DataFrame, right: str, n_boot: int, seed: int) -> Any:
        outcome, treatment, censoring = RIGHT[right]
        options = {"horizon": HORIZON, "measure": self.measure, "cause": 1}
        formulas = f"Surv(time, status) ~ {outcome}", f"d ~ {treatment}"
        return harness.fit(*formulas, data, n_boot, seed, censoring=censoring, **options)

    def share_lost(self, data: pd.DataFrame) -> float:
        return float(np.mean((data.status == 0) & (data.time < HORIZON)))


@dataclass(frozen=True)
class Dropout(Cohort):
    """A continuous outcome that is missing more often at high doses and for a high x2."""

    def sample(self, seed: int) -> pd.DataFrame:
        data, rng = super().sample(seed), np.random.default_rng([seed, 1])
        y = self.truth(data.d) + 0.4 * data.x1 + 0.8 * data.x2 + rng.normal(size=self.n)
        return data.assign(
            y=y.mask(rng.random(self.n) < expit(-0.7 + 0.4 * data.d + 0.6 * data.x2))
        )

    def truth(self, doses: Any) -> Any:
        return self.effect * (0.4 * doses - 0.1 * doses**2)

    def fit(self, data: pd.DataFrame, right: str, n_boot: int, seed: int) -> Any:
        outcome, treatment, censoring = RIGHT[right]
        formulas = f"y ~ {outcome}", f"d ~ {treatment}"
        return harness.fit(*formulas, data, n_boot, seed, censoring=censoring or True)

    def share_lost(self, data: pd.DataFrame) -> float:
        return float(data.y.isna().mean())


COHORTS = {
    "risk": Cohort(),
    "a 3% risk": Cohort(n=8000, level=-3.6, lost=-0.9),
    "cumulative incidence": Cohort(other=-1.2, lost=-0.6),
    "restricted mean": Cohort(measure="rmst"),
    "time lost to a cause": Cohort(other=-1.2, lost=-0.6, measure="rmst"),
    "a missing outcome": Dropout(),
}


def run(seed: int, cohort: Cohort, right: str, n_boot: int) -> dict[str, Any]:
    data, null = cohort.sample(seed), replace(cohort, effect=0.0)
    curve, truth = cohort.fit(data, right, n_boot, seed).curve(DOSES), cohort.truth(DOSES)
    found = {"covers": harness.covers(curve, truth), "error": curve.estimate - truth}
    found |= {"std_err": curve.std_err, "lost": cohort.share_lost(data)}
    if not n_boot:
        found["rejects"] = null.fit(null.sample(seed), right, 0, seed).shape_test().pvalue < 0.05
    return found


def row(name: str, right: str, count: int, n_boot: int) -> list[object]:
    one = partial(run, cohort=COHORTS[name], right=right, n_boot=n_boot)
    runs = harness.repeat(one, count, f"{name}, {right}")
    found = {key: np.array([each[key] for each in runs]) for key in runs[0]}
    spread = found["error"].std(axis=0, ddof=1)
    return [
        name + ", bootstrap" * bool(n_boot),
        right,
        f"{100 * found['lost'].mean():.0f}",
        f"{np.mean(np.abs(found['error'].mean(axis=0)) / spread):.2f}",
        f"{np.mean(found['std_err'].mean(axis=0) / spread):.2f}",
        harness.percent(found["covers"].mean(axis=1)),
        f"{100 * found['covers'].mean(axis=0).min():.0f}",
        harness.percent(found["rejects"]) if "rejects" in found else "",
    ]


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    cases = [(name, 400, 0) for name in COHORTS] + [("risk", 200, 100)]
    rows = []
    for name, count, n_boot in cases:
        for right in RIGHT:
            rows.append(row(name, right, *((2, min(n_boot, 5)) if quick else (count, n_boot))))
            print(rows[-1], flush=True)
    header = ["outcome", "correct models", "censored, %", "bias / SD", "SE / SD", "coverage, %"]
    header += ["worst dose, %", "flat test's size, %"]
    harness.publish("validation.md", {"censored": harness.table(header, rows)}, quick)


if __name__ == "__main__":
    main()
