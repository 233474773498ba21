"""The other studies' designs in one form, and more whose intervals fail for a reason of their own.

A trial takes a seed, and gives a fit with sandwich standard errors and the share of its intervals
that cover.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import drdose
from drdose import datasets

from . import doses, harness, overlap, panels, plasmodes, policies, precision, survival
from .defaults import RIGHT
from .designs import DESIGNS, WRONG_OUTCOME, WRONG_TREATMENT, Design

Trial = Callable[[int], tuple[Any, float]]
_RUN = {"n_boot": 0, "n_jobs": 1, "progress": False}
_SIDES = ("treatment", "outcome")
_MIDDLE = np.linspace(-1.5, 1.5, 21)


def _scored(fit: Any, at: Any, truth: Any) -> tuple[Any, float]:
    return fit, harness.covers(fit.curve(at), truth).mean()


def simulated(seed: int, design: Design, right: str, **options: Any) -> tuple[Any, float]:
    sim = design.simulate(seed=seed)
    outcome = sim.outcome if RIGHT[right][0] else WRONG_OUTCOME
    treatment = sim.treatment if RIGHT[right][1] else WRONG_TREATMENT
    fit = harness.fit(outcome, treatment, sim.data, 0, seed, **sim.options | options)
    return _scored(fit, design.doses, sim.true_curve(design.doses))


def main_effects(seed: int, name: str, flexible: bool) -> tuple[Any, float]:
    case = plasmodes.CASES[name]
    data, options = case.sample(seed), {"family": case.family, "flexible": flexible}
    fit = harness.fit(*case.formulas(data), data, 0, seed, **options)
    return _scored(fit, *plasmodes.truth(name))


@cache
def _shift(name: str) -> tuple[float, float]:
    """A quarter of the dose's SD, and the effect of adding it."""
    case = plasmodes.CASES[name]
    _, d, eta = case.draw(np.random.default_rng(0), 0)
    return (by := round(d.std() / 4, 2)), np.mean(case.mean(eta(d + by)) - case.mean(eta(d)))


def shifted_main_effects(seed: int, name: str, flexible: bool) -> tuple[Any, float]:
    case, (by, truth) = plasmodes.CASES[name], _shift(name)
    data, options = case.sample(seed), {"family": case.family, "flexible": flexible}
    fit = drdose.DoseResponse(*case.formulas(data), data, **options).fit_shift(by, **_RUN)
    return fit, harness.covers(fit.effects(), truth).mean()


def policy(seed: int, name: str, right: str) -> tuple[Any, float]:
    """The design's policies take turns."""
    asked = policies.policies(name)
    _, options, truth, _ = asked[seed % len(asked)]
    fit = policies.model_of(seed, name, right).fit_shift(**options, **_RUN)
    return fit, harness.covers(fit.effects(), truth).mean()


def shaped(seed: int, name: str) -> tuple[Any, float]:
    """The six curves take turns."""
    shapes = list(precision.SHAPES)
    scenario = replace(precision.SETTINGS[name], shape=shapes[seed % len(shapes)])
    fit = precision.model_of(scenario, scenario.sample(seed), False).fit(**_RUN)
    at = scenario.doses(precision.PERCENTILES)
    return _scored(fit, at, scenario.truth(at))


def recorded(seed: int, design: doses.DoseDesign, right: str, **options: Any) -> tuple[Any, float]:
    formulas = design.formulas(right)
    fit = harness.fit(*formulas, design.simulate(seed), 0, seed, **design.options | options)
    at = fit.curve().dose
    return _scored(fit, at, design.truth(at))


def panel(seed: int, name: str) -> tuple[Any, float]:
    data, options = panels.simulate(seed, 200, 10), {"cluster": "unit", "support": (-1.5, 1.5)}
    fit = harness.fit(*panels.MODELS[name], data, 0, seed, **options)
    return _scored(fit, _MIDDLE, panels.truth(_MIDDLE))


def cohort(seed: int, design: survival.Cohort, right: str) -> tuple[Any, float]:
    fit = design.fit(design.sample(seed), right, 0, seed)
    return _scored(fit, survival.DOSES, design.truth(survival.DOSES))


def selective_loss(seed: int, censored: bool, right: bool) -> tuple[Any, float]:
    """Units with a high x2 are nearly all lost, and the model of that is correct.

    The outcome is bent in x2, which only the ``right`` outcome formula knows.
    """
    rng = np.random.default_rng(seed)
    x1, x2, e, u = rng.normal(size=(4, n := 3000))
    data = pd.DataFrame({"x1": x1, "x2": x2, "d": (d := 0.25 * (x1 + x2) + 0.9 * e)})
    terms = "d + x1 + x2" + " + np.maximum(x2, 0.5)" * right

    def index(d: Any, x1: Any, x2: Any) -> Any:
        return 0.4 * d + 0.4 * x1 + 2 * np.maximum(x2, 0.5) - 2.5

    everyone = index(_MIDDLE[:, None], *np.random.default_rng(0).normal(size=(2, 100_000)))
    if not censored:
        data["y"] = np.where(rng.random(n) < expit(3.5 * x2 - 1.5), np.nan, index(d, x1, x2) + u)
        fit = harness.fit(f"y ~ {terms}", "d ~ x1 + x2", data, 0, seed, censoring=True)
        return _scored(fit, _MIDDLE, everyone.mean(axis=1))
    event, lost = rng.exponential(size=(2, n)) / np.exp([index(d, x1, x2), 2.5 * x2 - 0.5])
    data = data.assign(time=np.minimum(event, lost), died=1 * (event < lost))
    fit = harness.fit(f"Surv(time, died) ~ {terms}", "d ~ x1 + x2", data, 0, seed, horizon=1)
    return _scored(fit, _MIDDLE, -np.expm1(-np.exp(everyone)).mean(axis=1))


def _sides(trial: Any, designs: dict[str, Any], sides: Any = _SIDES) -> dict[str, Trial]:
    return {
        f"{name}; {right} correct": partial(trial, right=right, **design)
        for name, design in designs.items()
        for right in sides
    }


def _each(trial: Any, names: Any, **options: Any) -> dict[str, Trial]:
    return {name: partial(trial, name=name, **options) for name in names}


def _designs(designs: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {name: {"design": design} for name, design in designs.items()}


def _confounded(r2: float, n: int = 2000) -> Design:
    return Design(partial(datasets.simulate_confounded, n, r2=r2), -1.5, 1.5)


_SHIFTED = ["steps and kinks", "a risk", "costs", "Kang and Schafer", "linear", "linear risk"]
_POOR = {"R² = 0.7": _confounded(0.7), "R² = 0.8": _confounded(0.8), "R² = 0.9": _confounded(0.9)}
_HEAVY = doses.DoseDesign(
    lambda rng, z: 0.6 * z + 0.5 * rng.standard_t(3, len(z)), "np.tanh(d)", "np.tanh(d)", n=500
)
_NORMAL = {"treatment_family": "normal"}
TRIALS: dict[str, dict[str, Trial]] = {
    "one model correct": _sides(simulated, _designs(DESIGNS)),
    "six curves": _each(shaped, precision.SETTINGS),
    "heaped and skewed doses": _sides(recorded, _designs(doses.TIED | doses.SKEWED)),
    "panels": _each(panel, [name for name in panels.MODELS if name != "no unit effects"]),
    "censored outcomes": _sides(cohort, _designs(survival.COHORTS), survival.RIGHT),
    "policies": _sides(policy, {name: {"name": name} for name in policies.DESIGNS}),
    "main effects": _each(main_effects, plasmodes.CASES, flexible=False),
    "main effects, flexible": _each(main_effects, plasmodes.CASES, flexible=True),
    "shifts, main effects": _each(shifted_main_effects, _SHIFTED, flexible=False),
    "shifts, flexible": _each(shifted_main_effects, _SHIFTED, flexible=True),
    "very poor overlap": _sides(simulated, _designs(_POOR), ("treatment", "both"))
    | {
        f"{name}; treatment correct, weighted": partial(
            simulated, design=design, right="treatment", method="weighted"
        )
        for name, design in _POOR.items()
    },
    "very poor overlap, bent": {
        f"R² = {r2}{', flexible' * flexible}": partial(
            simulated,
            design=Design(partial(overlap.simulate_bent, r2=r2), -1.5, 1.5),
            right="both",
            flexible=flexible,
        )
        for r2 in (0.5, 0.7, 0.8, 0.9)
        for flexible in (False, True)
    },
    "a skewed dose taken as normal": _sides(
        recorded, {name: {"design": design} | _NORMAL for name, design in doses.SKEWED.items()}
    ),
    "a heavy-tailed dose taken as normal": _sides(
        recorded, {"default": {"design": _HEAVY}, "trim=None": {"design": _HEAVY, "trim": None}}
    ),
    "selective loss": {
        f"{'a risk' if censored else 'a mean'}; outcome {'correct' if right else 'wrong'}": partial(
            selective_loss, censored=censored, right=right
        )
        for censored in (False, True)
        for right in (False, True)
    },
    "a line through a bend": {
        name: partial(simulated, design=DESIGNS[name], right="both", degree=1)
        for name in ("R² = 0.1", "sine")
    },
}
