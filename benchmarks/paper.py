"""Replicate the paper's Tables 1 to 3 and Figure 1 through the public interface."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import drdose

from . import harness, published

EDGES = np.arange(10.5, 21, 2)
DOSES = np.linspace(10.5, 20.5, 41)
RIGHT_Y, WRONG_Y = "y ~ d + I(d**2) + x1 + x2 + I(x2**2)", "y ~ d + x1"
RIGHT_D, WRONG_D = "d ~ x1 + x2", "d ~ x1"
SETTINGS = {"strata": EDGES, "delta": 0.5, "degree": 2, "cap": False}
TABLE_1 = {
    "OR1": (RIGHT_Y, RIGHT_D, "outcome"),
    "OR2": (WRONG_Y, RIGHT_D, "outcome"),
    "DR1": (WRONG_Y, RIGHT_D, "augmented"),
    "DR2": (RIGHT_Y, WRONG_D, "augmented"),
    "DR3": (WRONG_Y, WRONG_D, "augmented"),
    "DR4": (RIGHT_Y, RIGHT_D, "augmented"),
}
TABLE_2 = {
    "WR1-DR1": (WRONG_Y, RIGHT_D, "flores_mitnik"),
    "WR1-DR2": (RIGHT_Y, WRONG_D, "flores_mitnik"),
    "WR2-DR1": (WRONG_Y, RIGHT_D, "zhang"),
    "WR2-DR2": (RIGHT_Y, WRONG_D, "zhang"),
}
FIGURE_1 = {
    "DR1": TABLE_1["DR1"],
    "OR2": TABLE_1["OR2"],
    "OR2sp": ("y ~ bs(d, df=6) + x1", RIGHT_D, "outcome"),
}
TRUTH = drdose.datasets.simulate_paper(1)
TRUE_APO = TRUTH.true_apo(EDGES[:-1], EDGES[1:])


def run(seed: int, n_boot: int) -> dict[str, Any]:
    data, found = drdose.datasets.simulate_paper(10_000, seed=seed).data, {}
    for name, (outcome, treatment, method) in {**TABLE_1, **TABLE_2}.items():
        fit = harness.fit(
            outcome, treatment, data, n_boot, seed, method=method, slides=1, **SETTINGS
        )
        apo = fit.apo()
        found[name] = np.array([apo.estimate, apo.std_err**2, harness.covers(apo, TRUE_APO)])
        if method == "augmented":
            found[f"{name} Wald"] = [fit.wald_test(kind).pvalue for kind in ("nonrobust", None)]
    for name, (outcome, treatment, method) in FIGURE_1.items():
        fit = harness.fit(outcome, treatment, data, 0, seed, method=method, slides=4, **SETTINGS)
        found[f"{name} curve"] = fit.curve(DOSES).estimate.to_numpy()
    return found


def apo_table(names: list[str], runs: dict[str, Any]) -> str:
    rows: list[list[object]] = [["Truth", "", *(f"{value:.3f}" for value in TRUE_APO)]]
    for name in names:
        estimate, variance, covered = runs[name].transpose(1, 0, 2)
        spread = (estimate - estimate.mean(axis=0)) ** 2
        measures = {
            "mean": estimate,
            "estimated variance": variance,
            "empirical variance": spread,
            "MSE": (estimate - TRUE_APO) ** 2,
            "coverage, %": 100 * covered,
        }
        for (measure, ours), theirs in zip(measures.items(), published.TABLES[name], strict=True):
            digits = 1 if "%" in measure else 3
            cells = zip(ours.mean(axis=0), stats.sem(ours, axis=0), theirs, strict=True)
            texts = [f"{a:.{digits}f} ({e:.{digits}f}) / {b:.{digits}f}" for a, e, b in cells]
            rows.append([f"**{name}**" if measure == "mean" else "", measure, *texts])
    return harness.table(["", "", *(f"({left}, {left + 2}]" for left in EDGES[:-1])], rows)


def wald_table(runs: dict[str, Any]) -> str:
    rows = [
        [name, *map(harness.percent, runs[f"{name} Wald"].T < 0.05), theirs]
        for name, theirs in published.WALD_REJECTIONS.items()
    ]
    return harness.table(["", "classical, %", "HC3 (default), %", "published, %"], rows)


def figure(runs: dict[str, Any]) -> Figure:
    drawing = Figure(figsize=(6.4, 4), layout="constrained")
    ax = drawing.subplots()
    ax.plot(DOSES, TRUTH.true_curve(DOSES), color="0.75", linewidth=6, label="Truth")
    styles = zip(["#0072B2", "#D55E00", "#009E73"], ["-", "--", ":"], strict=True)
    for name, (color, line) in zip(FIGURE_1, styles, strict=True):
        ax.plot(DOSES, runs[f"{name} curve"].mean(axis=0), line, color=color, label=name)
    ax.set(xlabel="d", ylabel="Mean y")
    ax.legend(frameon=False)
    return drawing


def check(runs: dict[str, Any]) -> None:
    """Fail if a mean of Table 1 is further from the published one than chance allows."""
    for name in TABLE_1:
        estimate = runs[name][:, 0]
        error = np.abs(estimate.mean(axis=0) - published.TABLES[name][0])
        limit = 0.05 + stats.t.isf(0.0005 / 30, len(estimate) - 1) * stats.sem(estimate, axis=0)
        if (error > limit).any():
            raise SystemExit(f"{name} is {error.round(3)} from the published means")


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    count, n_boot = (30, 20) if quick else (1000, 200)
    found = harness.repeat(partial(run, n_boot=n_boot), count, "paper")
    runs = {key: np.array([one[key] for one in found]) for key in found[0]}
    errors = [
        [name, f"{np.abs(runs[f'{name} curve'].mean(axis=0) - TRUTH.true_curve(DOSES)).max():.3f}"]
        for name in FIGURE_1
    ]
    blocks = {
        "table-1": apo_table(list(TABLE_1), runs),
        "table-2": apo_table(list(TABLE_2), runs),
        "table-3": wald_table(runs),
        "figure-1": harness.table(
            ["", "largest distance of the mean curve from the truth"], errors
        ),
    }
    harness.publish("replication.md", blocks, quick)
    drawing = figure(runs)
    if not quick:
        drawing.savefig(harness.DOCS / "figures" / "paper-figure-1.png", dpi=120)
    check(runs)


if __name__ == "__main__":
    main()
