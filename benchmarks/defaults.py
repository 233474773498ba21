"""Bias, RMSE, coverage and width of the default curve, with each model correct or misspecified."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from . import harness
from .designs import DESIGNS, MARKS, SCORES, WRONG_OUTCOME, WRONG_TREATMENT, Design, marks, scores

RIGHT = {"both": (True, True), "treatment": (False, True), "outcome": (True, False)}
RIGHT["neither"] = (False, False)


def run(seed: int, design: Design, method: str, right: str, n_boot: int) -> dict[str, Any]:
    sim = design.simulate(seed=seed)
    outcome = sim.outcome if RIGHT[right][0] else WRONG_OUTCOME
    treatment = sim.treatment if RIGHT[right][1] else WRONG_TREATMENT
    fit = harness.fit(outcome, treatment, sim.data, n_boot, seed, method=method, **sim.options)
    return {"curve": harness.marked_curve(fit, design.doses), "edf": fit.edf}


def study(method: str, count: int, n_boot: int) -> str:
    rows = []
    for name, design in DESIGNS.items():
        shown = list(RIGHT) if method == "augmented" else ["treatment", "outcome"]
        replicates = 0 if name == "Kennedy" else n_boot  # its bootstrap would take most of the time
        for right in shown:
            one = partial(run, design=design, method=method, right=right, n_boot=replicates)
            runs = harness.repeat(one, count, f"{method}, {name}, {right}")
            rows.append(
                [
                    name if right == shown[0] else "",
                    right,
                    *scores(design, [found["curve"] for found in runs]),
                    *marks(design, [found["curve"] for found in runs]),
                    f"{np.mean([found['edf'] for found in runs]):.1f}",
                ]
            )
    return harness.table(["design", "correct model", *SCORES, *MARKS, "edf"], rows)


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    count, n_boot = (2, 5) if quick else (200, 100)
    harness.publish("validation.md", {"augmented": study("augmented", count, n_boot)}, quick)
    harness.publish(None, {"weighted": study("weighted", count, 0)}, quick)


if __name__ == "__main__":
    main()
