"""The curve on doses as people record them: heaped, top-coded, zero for many, or skewed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from . import harness
from .designs import WRONG_OUTCOME, WRONG_TREATMENT

Draw = Callable[[np.random.Generator, Any], Any]


def heaped(rng: np.random.Generator, z: Any) -> Any:
    exact = 9.4 * (np.sqrt(0.1) * z + np.sqrt(0.9) * rng.normal(size=len(z)))
    return np.where(rng.random(len(z)) < 0.75, 5 * np.round(exact / 5), np.round(exact))


def top_coded(rng: np.random.Generator, z: Any) -> Any:
    return np.minimum(np.sqrt(0.1) * z + np.sqrt(0.9) * rng.normal(size=len(z)), 1)


def zero_inflated(rng: np.random.Generator, z: Any) -> Any:
    amount = np.exp(1 + 0.16 * z + 0.5 * rng.normal(size=len(z)))
    return amount * (rng.random(len(z)) > expit(-0.13 - 0.6 * z))


def hurdle(rng: np.random.Generator, z: Any) -> Any:
    count = np.zeros(len(z))
    while (redraw := count == 0).any():
        count[redraw] = rng.negative_binomial(2, 2 / (2 + np.exp(1.5 + 0.2 * z[redraw])))
    return count * (rng.random(len(z)) > expit(-0.13 - 0.6 * z))


def skewed(rng: np.random.Generator, z: Any) -> Any:
    return np.exp(0.3 * z + 1.2 * rng.normal(size=len(z)))


@dataclass(frozen=True)
class DoseDesign:
    """y = curve(d) + x1 + x2 + u, with the dose drawn from z = (x1 + x2) / √2."""

    draw: Draw
    curve: str
    terms: str
    options: dict[str, Any] = field(default_factory=dict)
    n: int = 2000

    def truth(self, d: Any) -> Any:
        return eval(self.curve, {"np": np, "d": np.asarray(d)})

    def formulas(self, right: str) -> tuple[str, str]:
        if right == "outcome":
            return f"y ~ {self.terms} + x1 + x2", WRONG_TREATMENT
        return WRONG_OUTCOME, "d ~ x1 + x2"

    def simulate(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        x1, x2, u = rng.normal(size=(3, self.n))
        d = self.draw(rng, (x1 + x2) / np.sqrt(2))
        return pd.DataFrame({"y": self.truth(d) + x1 + x2 + u, "d": d, "x1": x1, "x2": x2})


LOGNORMAL = {"treatment_family": "lognormal"}
TIED = {
    "heaped": DoseDesign(heaped, "2 * np.sin(d / 7)", "np.sin(d / 7)", n=1500),
    "top-coded": DoseDesign(
        top_coded, "d - 0.3 * d**2 + 0.5 * (d == 1)", "d + I(d**2) + I(d == 1)"
    ),
    "zero-inflated": DoseDesign(
        zero_inflated, "(d > 0) + np.log1p(d)", "I(d > 0) + np.log1p(d)", LOGNORMAL
    ),
    "hurdle count": DoseDesign(
        hurdle, "-2 * (d > 0) - 0.1 * d", "I(d > 0) + d", {"treatment_family": "negative_binomial"}
    ),
}
SKEWED = {
    "log d": DoseDesign(skewed, "np.log(d)", "np.log(d)", LOGNORMAL),
    "saturating": DoseDesign(skewed, "3 * d / (1 + d)", "I(d / (1 + d))", LOGNORMAL),
    "straight": DoseDesign(skewed, "0.3 * d", "d", LOGNORMAL),
}


def run(seed: int, design: DoseDesign, right: str, basis: str) -> dict[str, float]:
    data = design.simulate(seed)
    fit = harness.fit(*design.formulas(right), data, 0, seed, curve_basis=basis, **design.options)
    curve = fit.curve()
    truth = design.truth(curve.dose)
    covered = harness.covers(curve, truth)
    found = {
        "square": np.mean((curve.estimate - truth) ** 2),
        "coverage": covered.mean(),
        "low": covered[0],
        "high": covered[-1],
        "warned": any(note.startswith("LackOfFit") for note in fit.notes),
        "contrast": np.nan,
    }
    if fit.point_masses:
        against = fit.contrast(curve.dose, fit.point_masses[0])
        found["contrast"] = harness.covers(
            against, truth - design.truth(fit.point_masses[0])
        ).mean()
    return found


def study(designs: dict[str, DoseDesign], bases: list[str], seeds: range) -> str:
    rows = []
    for name, design in designs.items():
        for basis in bases:
            for right in ("treatment", "outcome"):
                one = partial(run, design=design, right=right, basis=basis)
                runs = pd.DataFrame(harness.repeat(one, seeds, f"{name}, {basis}, {right}"))
                last = runs.contrast if len(bases) == 1 else runs.warned
                rows.append(
                    [
                        name + f', `"{basis}"`' * (len(bases) > 1) if right == "treatment" else "",
                        right,
                        f"{np.sqrt(runs.square.mean()):.3f}",
                        *(harness.percent(runs[key]) for key in ("coverage", "low", "high")),
                        "" if last.isna().all() else harness.percent(last),
                    ]
                )
    last_name = "contrast with the mass, %" if len(bases) == 1 else "`LackOfFitWarning`, %"
    scores = ["RMSE", "coverage, %", "at the low end, %", "at the high end, %", last_name]
    return harness.table(["design", "correct model", *scores], rows)


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    seeds = range(2 if quick else 200)
    harness.publish("validation.md", {"tied": study(TIED, ["polynomial"], seeds)}, quick)
    skew = study(SKEWED, ["polynomial", "log", "spline"], seeds)
    harness.publish("validation.md", {"skewed": skew}, quick)


if __name__ == "__main__":
    main()
