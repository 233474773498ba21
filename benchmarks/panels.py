"""Panels whose unit effects confound: coverage and the Wald test, with fixed and random effects."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from . import harness

RIGHT, WRONG = "y ~ d + I(d**2) + x1 + x2", "y ~ d + x1"
FIXED, RANDOM = " | unit", " + (1 | unit)"
MODELS = {
    "both correct": (RIGHT + FIXED, "d ~ x1 + x2" + FIXED),
    "outcome correct; treatment pooled": (RIGHT + FIXED, "d ~ x1"),
    "treatment correct; outcome pooled": (WRONG, "d ~ x1 + x2" + FIXED),
    "treatment correct; outcome with fixed effects": (WRONG + FIXED, "d ~ x1 + x2" + FIXED),
    "random intercepts in both": (RIGHT + RANDOM, "d ~ x1 + x2" + RANDOM),
    "no unit effects": (RIGHT, "d ~ x1 + x2"),
}
DOSES = np.linspace(-1.5, 1.5, 21)


def truth(d: np.ndarray) -> np.ndarray:
    return d - 0.3 * d**2


def simulate(seed: int, units: int, periods: int) -> pd.DataFrame:
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(units), periods)
    effect, (x1, x2, e, u) = rng.normal(size=units)[unit], rng.normal(size=(4, len(unit)))
    d = 0.3 * effect + 0.2 * (x1 + x2) + 0.9 * e
    y = truth(d) + effect + x1 + x2 + u
    return pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2, "unit": unit})


def run(seed: int, periods: int, formulas: tuple[str, str], n_boot: int) -> dict[str, np.ndarray]:
    data = simulate(seed, 2000 // periods, periods)
    fit = harness.fit(*formulas, data, n_boot, seed, cluster="unit", support=(-1.5, 1.5))
    curve = fit.curve(DOSES)
    return {
        "error": curve.estimate.to_numpy() - truth(DOSES),
        "covered": harness.covers(curve, truth(DOSES)).mean(),
        "rejected": fit.wald_test().pvalue < 0.05,
    }


def study(seeds: range, n_boot: int) -> str:
    rows = []
    for periods in (10, 4):
        for name, formulas in MODELS.items():
            one = partial(run, periods=periods, formulas=formulas)
            runs = pd.DataFrame(harness.repeat(partial(one, n_boot=0), seeds, name))
            errors, resampled = np.array(runs.error.tolist()), ""
            if "correct" in name and periods == 10:
                more = harness.repeat(partial(one, n_boot=n_boot), seeds[: len(seeds) // 4], name)
                resampled = harness.percent([found["covered"] for found in more])
            rows.append(
                [
                    periods if name == "both correct" else "",
                    name,
                    f"{np.abs(errors.mean(axis=0)).mean():.3f}",
                    f"{np.sqrt((errors**2).mean()):.3f}",
                    harness.percent(runs.covered),
                    resampled,
                    harness.percent(runs.rejected) if formulas[0] == RIGHT + FIXED else "",
                ]
            )
    scores = ["bias", "RMSE", "coverage, sandwich, %", "bootstrap, %", "Wald test rejects, %"]
    return harness.table(["periods", "models", *scores], rows)


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    table = study(range(8), 3) if quick else study(range(400), 200)
    harness.publish("validation.md", {"panels": table}, quick)


if __name__ == "__main__":
    main()
