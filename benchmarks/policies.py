"""Ceilings, floors and shifts of heaped doses, with one model correctly specified."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import drdose

from . import harness

N = 2000


@dataclass(frozen=True)
class Design:
    """``dose`` takes the confounders' index, a normal error and a uniform one."""

    dose: Callable[[Any, Any, Any], Any]
    curve: Callable[[Any], Any]
    terms: str
    family: str = "gaussian"
    treatment_family: str = "normal"
    shifts: tuple[dict[str, float], ...] = ()

    def mean(self, data: pd.DataFrame, doses: Any) -> Any:
        if self.family == "binomial":
            return expit(self.curve(doses) + 0.5 * (data.x1 + data.x2))
        return self.curve(doses) + data.x1 + data.x2

    def sample(self, seed: int, n: int = N) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        x1, x2, e, u = rng.normal(size=(4, n))
        data = pd.DataFrame({"x1": x1, "x2": x2, "d": self.dose(x1 + x2, e, rng.random(n))})
        mean = self.mean(data, data.d)
        return data.assign(
            y=1.0 * (rng.random(n) < mean) if self.family == "binomial" else mean + u
        )


def _bent(d: Any) -> Any:
    return (d - 10) / 2 - 0.05 * (d - 10) ** 2


def _normal(x: Any, e: Any, _: Any) -> Any:
    return np.abs(10 + 0.6 * x + 2 * e)


SQUARE = "d + I(d**2)"
DESIGNS = {
    "a mean": Design(_normal, _bent, SQUARE, shifts=({"factor": 0.9, "at_least": 8},)),
    "a risk": Design(_normal, lambda d: _bent(d) - 1.5, SQUARE, "binomial"),
    "a skewed dose": Design(
        lambda x, e, _: np.exp(0.2 * x + 0.6 * e), np.log, "np.log(d)", treatment_family="lognormal"
    ),
    "a rounded dose": Design(lambda *parts: np.round(_normal(*parts)), _bent, SQUARE),
    "a heap at 10": Design(
        lambda x, e, r: np.where(r < expit(0.3 * x - 1), 10, np.round(_normal(x, e, r))),
        _bent,
        SQUARE,
        shifts=({"by": 1},),
    ),
    "a ladder of prices": Design(
        lambda x, e, r: np.where(r < 0.7, 2 * np.round(_normal(x, e, r) / 2), _normal(x, e, r)),
        _bent,
        SQUARE,
        shifts=({"factor": 1.05}, {"by": 2}),
    ),
    "a dose with zeros": Design(
        lambda x, e, r: (r < expit(0.8 + 0.4 * x)) * np.exp(0.1 * x + 0.45 * e),
        lambda d: (d > 0) + d - 0.2 * d**2,
        f"I(d > 0) + {SQUARE}",
        treatment_family="lognormal",
        shifts=({"factor": 0.8}, {"factor": 1.2}),
    ),
}


@cache
def policies(name: str) -> list[tuple[str, dict[str, float], float, float]]:
    """Each one's label and options, and its true difference and attributable fraction."""
    design = DESIGNS[name]
    data = design.sample(10**6, 4_000_000)
    low, middle, high = (float(f"{q:.3g}") for q in data.d[data.d > 0].quantile([0.2, 0.5, 0.8]))
    asked = {
        "ceiling at the median": {"at_most": middle},
        "ceiling at the 80th percentile": {"at_most": high},
        "floor at the 20th percentile": {"at_least": low},
    }
    for shift in design.shifts:
        asked[", ".join(f"`{option}={size:g}`" for option, size in shift.items())] = shift
    found, observed = [], design.mean(data, data.d).mean()
    for label, options in asked.items():
        new = options.get("factor", 1) * data.d + options.get("by", 0)
        floor = options.get("at_least", -np.inf)
        floor = np.minimum(floor, data.d) if "factor" in options else floor
        mean = design.mean(data, np.clip(new, floor, options.get("at_most", np.inf))).mean()
        found.append((label, options, mean - observed, 1 - mean / observed))
    return found


def model_of(seed: int, name: str, right: str) -> drdose.DoseResponse:
    design, formulas = DESIGNS[name], ("y ~ d + x1", "d ~ x1 + x2")
    if right == "outcome":
        formulas = f"y ~ {design.terms} + x1 + x2", "d ~ x1"
    options = {"family": design.family, "treatment_family": design.treatment_family}
    return drdose.DoseResponse(*formulas, design.sample(seed), **options)


def run(seed: int, name: str, right: str, asked: list[Any], n_boot: int) -> Any:
    """By policy: the error, its standard error, and whether it and the fraction cover."""
    design, model, found = DESIGNS[name], model_of(seed, name, right), []
    for _, policy, difference, fraction in asked:
        fit = model.fit_shift(**policy, n_boot=n_boot, seed=seed, n_jobs=1, progress=False)
        effect, covers = fit.effects(), np.nan
        if design.family == "binomial":
            covers = harness.covers(fit.effects("attributable_fraction"), fraction)[0]
        error, std_err = effect.estimate[0] - difference, effect.std_err[0]
        found.append([error, std_err, harness.covers(effect, difference)[0], covers])
    return found


def rows(name: str, seeds: range, n_boot: int) -> list[list[str]]:
    asked = policies(name)[: 1 if n_boot else None]
    table = [[name + ", bootstrap" * bool(n_boot), label] for label, *_ in asked]
    fractions = [["its attributable fraction", label] for label, *_ in asked]
    for right in ("treatment", "outcome"):
        one = partial(run, name=name, right=right, asked=asked, n_boot=n_boot)
        runs = np.array(harness.repeat(one, seeds, name), dtype=float).transpose(1, 2, 0)
        for row, fraction, (error, std_err, covers, also) in zip(
            table, fractions, runs, strict=True
        ):
            row += [f"{error.mean() / error.std():+.2f}", f"{std_err.mean() / error.std():.2f}"]
            row += [harness.percent(covers)]
            fraction += ["", "", harness.percent(also)]
    return table + fractions * (DESIGNS[name].family == "binomial")


def main() -> None:
    quick, found = harness.parser(__doc__).parse_args().quick, []
    for name, n_boot in [*((name, 0) for name in DESIGNS), ("a mean", 100), ("a risk", 100)]:
        found += rows(name, range(2 if quick else 400), min(n_boot, 5) if quick else n_boot)
    scores = ["bias / SD", "SE / SD", "coverage, %"]
    header = ["design", "policy", f"treatment model correct: {scores[0]}", *scores[1:]]
    header += [f"outcome model correct: {scores[0]}", *scores[1:]]
    harness.publish("validation.md", {"policies": harness.table(header, found)}, quick)


if __name__ == "__main__":
    main()
