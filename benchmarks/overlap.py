"""Poor overlap: shifts of the dose, the propensity spline, and the size of the flat test."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import drdose
from drdose import datasets

from . import harness
from .designs import DESIGNS, MARKS, SCORES, WRONG_OUTCOME, WRONG_TREATMENT, Design, marks, scores

RIGHT_OUTCOME, RIGHT_TREATMENT = "y ~ d + I(d**2) + x1 + x2", "d ~ x1 + x2"
# The formulas, the data and the options of one fit.
Case = tuple[str, str, pd.DataFrame, dict[str, Any]]


def risk(d: Any, data: pd.DataFrame) -> Any:
    return expit(-0.5 + 0.5 * (d - 0.3 * d**2 + data.x1 + data.x2))


def shift_and_truth(design: Any, kind: str) -> tuple[float, float]:
    """Half the dose's residual SD, and the effect of adding it."""
    shift = 0.19 if design == "panel" else (1 - design) ** 0.5 / 2
    if kind == "mean":
        return shift, shift - 0.3 * shift**2
    data = datasets.simulate_confounded(2_000_000, r2=design, seed=0).data
    return shift, float(np.mean(risk(data.d + shift, data) - risk(data.d, data)))


def sticky_panel(seed: int, effect: float, heavy: bool = False) -> pd.DataFrame:
    """100 units of 5 periods. The dose's SD is 1 between units and 0.4 within."""
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(100), 5)
    own, (x1, x2, u) = rng.normal(size=100)[unit], rng.normal(size=(3, 500))
    e = rng.standard_t(4, 500) / np.sqrt(2) if heavy else rng.normal(size=500)
    d = own + 0.4 * (0.3 * x2 + np.sqrt(0.91) * e)
    y = effect * (d - 0.3 * d**2) + own + x1 + x2 + u
    return pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2, "unit": unit})


def shift_run(
    seed: int,
    design: Any,
    kind: str,
    right: str,
    target: tuple[float, float],
    n_boot: int,
) -> dict[str, float]:
    shift, truth = target
    outcome = RIGHT_OUTCOME if right == "outcome" else WRONG_OUTCOME
    treatment = WRONG_TREATMENT if right == "outcome" else RIGHT_TREATMENT
    options: dict[str, Any] = {}
    if design == "panel":
        data, options = sticky_panel(seed, 1), {"cluster": "unit"}
        outcome += " | unit" * ("pooled" not in right)
        treatment += " | unit" * (right != "outcome")
    else:
        data = datasets.simulate_confounded(r2=design, seed=seed).data
    if kind == "risk":
        data["y"] = np.random.default_rng([seed, 1]).binomial(1, risk(data.d, data))
        options = {"family": "binomial"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        model = drdose.DoseResponse(outcome, treatment, data, **options)
        effects = model.fit_shift(
            shift, n_boot=n_boot, seed=seed, n_jobs=1, progress=False
        ).effects()
    return {"error": effects.estimate[0] - truth, "covered": harness.covers(effects, truth)[0]}


def shifts(seeds: range, n_boot: int) -> str:
    cases = [
        (r2, kind, right)
        for r2 in (0.5, 0.8)
        for kind in ("mean", "risk")
        for right in ("treatment", "outcome")
    ]
    cases += [
        ("panel", "mean", right)
        for right in ("treatment, with a pooled outcome model", "treatment", "outcome")
    ]
    rows = []
    for design, kind, right in cases:
        target = shift_and_truth(design, kind)
        one = partial(shift_run, design=design, kind=kind, right=right, target=target)
        sandwich, bootstrap = (
            pd.DataFrame(harness.repeat(partial(one, n_boot=b), seeds, "shifts"))
            for b in (0, n_boot)
        )
        errors = f"{sandwich.error.mean():.4f}", f"{sandwich.error.std():.4f}"
        name = design if design == "panel" else f"R² = {design}"
        covered = map(harness.percent, (sandwich.covered, bootstrap.covered))
        rows.append([name, kind, right, *errors, *covered])
    header = [
        "design",
        "outcome",
        "correct model",
        "bias",
        "SD",
        "sandwich covers, %",
        "bootstrap, %",
    ]
    return harness.table(header, rows)


def simulate_bent(n: int = 2000, *, r2: float = 0.5, seed: int | None = None) -> Any:
    """Confounding that a spline of the predictor and one product cannot describe."""
    sim = datasets.simulate_confounded(n, r2=r2, seed=seed)
    d, x1, x2 = sim.data.d, sim.data.x1, sim.data.x2
    sim.data["y"] += x1 * x2 + 0.5 * np.sin(2 * d) * (x1 + x2)
    return sim


def spline_run(seed: int, design: Design, options: dict[str, Any], n_boot: int) -> pd.DataFrame:
    sim = design.simulate(seed=seed)
    fit = harness.fit(
        WRONG_OUTCOME, sim.treatment, sim.data, n_boot, seed, **sim.options, **options
    )
    return harness.marked_curve(fit, design.doses)


def remedies(seeds: range, n_boot: int) -> str:
    seeds = seeds[: len(seeds) // 2]
    designs = {name: DESIGNS[name] for name in ("R² = 0.3", "R² = 0.5", "Hirano–Imbens")}
    designs["R² = 0.5, bent"] = Design(simulate_bent, -1.5, 1.5)
    settings = {
        "default": {},
        "`trim=None`": {"trim": None},
        '`"propensity_spline"`': {"method": "propensity_spline"},
    }
    rows = []
    for name, design in designs.items():
        for setting, options in settings.items():
            one = partial(spline_run, design=design, options=options)
            curves = harness.repeat(partial(one, n_boot=0), seeds, name)
            found = [*scores(design, curves), *marks(design, curves)]
            resampled = ""
            if "spline" in setting and name in ("R² = 0.3", "R² = 0.5"):
                curves = harness.repeat(partial(one, n_boot=n_boot), seeds[: len(seeds) // 2], name)
                resampled = scores(design, curves)[2]
            rows.append([name * (setting == "default"), setting, *found, resampled])
    return harness.table(["design", "setting", *SCORES, *MARKS, "bootstrap covers, %"], rows)


def confounded_null(seed: int, r2: float) -> Case:
    sim = datasets.simulate_confounded(r2=r2, seed=seed)
    return (
        WRONG_OUTCOME,
        sim.treatment,
        sim.data.assign(y=sim.data.y - sim.true_curve(sim.data.d)),
        {},
    )


def panel_null(seed: int, heavy: bool) -> Case:
    return "y ~ d + x1 + x2 | unit", "d ~ x1 + x2 | unit", sticky_panel(seed, 0, heavy), {}


def skewed_costs(seed: int) -> Case:
    data, rng = (
        datasets.simulate_confounded(r2=0.1, seed=seed).data,
        np.random.default_rng([seed, 1]),
    )
    cost = np.exp(0.3 * (data.x1 + data.x2) + 1.5 * rng.normal(size=2000)) * (
        rng.random(2000) > 0.15
    )
    return "y ~ d + x1 + x2", RIGHT_TREATMENT, data.assign(y=cost), {"family": "gamma"}


def cluster_dose(seed: int) -> Case:
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(100), 20)
    (x1, e, shared), (x2, u) = rng.normal(size=(3, 100))[:, cluster], rng.normal(size=(2, 2000))
    y = x1 + x2 + np.sqrt(0.3) * shared + np.sqrt(0.7) * u
    data = pd.DataFrame({"y": y, "d": np.sqrt(0.1) * x1 + np.sqrt(0.9) * e, "x1": x1, "x2": x2})
    return "y ~ d + x1 + x2", "d ~ x1", data, {"cluster": cluster}


NULLS: dict[str, Callable[[int], Case]] = {
    "R² = 0.3, misspecified outcome model": partial(confounded_null, r2=0.3),
    "R² = 0.5, misspecified outcome model": partial(confounded_null, r2=0.5),
    "the panel, normal doses": partial(panel_null, heavy=False),
    "the panel, t(4) doses": partial(panel_null, heavy=True),
    "costs: lognormal with σ = 1.5, and 15% zeros": skewed_costs,
    "a dose constant within 100 clusters of 20": cluster_dose,
}


def null_run(seed: int, name: str, n_boot: int) -> tuple[float, float]:
    outcome, treatment, data, options = NULLS[name](seed)
    fit = harness.fit(outcome, treatment, data, n_boot, seed, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.InferenceWarning)
        return fit.shape_test("flat").pvalue, fit.wald_test().pvalue


def sizes(seeds: range, n_boot: int) -> str:
    rows = []
    for name in NULLS:
        flat, wald = np.array(harness.repeat(partial(null_run, name=name, n_boot=0), seeds, name)).T
        # Whether a test declines does not depend on the replicates.
        some = seeds[: len(seeds) // 3]
        tested = [seed for seed, p in zip(some, flat, strict=False) if np.isfinite(p)]
        found = harness.repeat(partial(null_run, name=name, n_boot=n_boot), tested, name)
        resampled = np.pad([p < 0.05 for p, _ in found], (0, len(some) - len(tested)))
        cells = [flat < 0.05, resampled, np.isnan(flat)]
        rows.append(
            [
                name,
                *map(harness.percent, cells),
                "" if "misspecified" in name else harness.percent(wald < 0.05),
            ]
        )
    header = [
        "flat test rejects, sandwich, %",
        "bootstrap, %",
        "declines, %",
        "Wald test rejects, %",
    ]
    return harness.table(["design", *header], rows)


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    seeds, n_boot = (range(6), 15) if quick else (range(400), 100)
    for study in (shifts, remedies, sizes):
        harness.publish("validation.md", {study.__name__: study(seeds, n_boot)}, quick)


if __name__ == "__main__":
    main()
