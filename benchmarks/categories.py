"""Categories: with either formula wrong, beside a regression on dummies."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np

import drdose

from . import harness, hazard_designs
from .category_designs import DESIGNS, EDGES, steps
from .real_fits import real_fits
from .slope_designs import RIGHT
from .slopes import warned

HAZARDS = {
    "a hazard, with delayed entry": "delayed entry",
    "a hazard, common events": "common events",
}
_LIMITS = ["estimate", "ci_lower", "ci_upper"]


def _scores(results: Any, scale: str, truth: Any) -> dict[str, Any]:
    """Of the contrasts with the lowest category; ratios are on the log scale."""
    found = results.effects(scale)[_LIMITS][1:]
    found = found if scale == "difference" else np.log(found)
    return {
        "error": found.estimate.to_numpy() - truth,
        "covers": harness.covers(found, truth),
        "trend": results.trend_test().pvalue < 0.05,
        "differ": results.joint_test().pvalue < 0.05,
        "warned": warned(results),
    }


def one(seed: int, name: str, right: str, n_boot: int) -> dict[str, Any] | None:
    """None if the fit is refused, as it is for a category without events."""
    rng, run = np.random.default_rng(seed), {"n_boot": n_boot, "seed": seed, "n_jobs": 1}
    try:
        if name in HAZARDS:
            model = _cohort_model(hazard_designs.DESIGNS[HAZARDS[name]](rng, steps), right)
            results = model.fit_categories(EDGES, **run, progress=False)
            return _scores(results, "hazard_ratio", steps(EDGES))
        design = DESIGNS[name]
        data = design.data(rng)
        results = design.model(data, right).fit_categories(design.categories, **run, progress=False)
    except drdose.DoseResponseError:
        return None
    edges = data.d.quantile([0.25, 0.5, 0.75]) if design.categories == 4 else EDGES
    means = design.truth(edges)
    linked = means if design.scale == "difference" else np.log(means)
    found = _scores(results, design.scale, linked[1:] - linked[0])
    return found | {"levels": harness.covers(results.means(), means)}


def _cohort_model(cohort: hazard_designs.Cohort, right: str) -> drdose.DoseResponse:
    if right != "regression":
        return cohort.model(right, "d")
    formulas = f"{cohort.left} ~ d + {RIGHT}", "d ~ 1"
    return drdose.DoseResponse(*formulas, cohort.data, measure="hazard", method="outcome")


def _runs(name: str, right: str, count: int, n_boot: int = 0) -> dict[str, Any]:
    found = harness.repeat(partial(one, name=name, right=right, n_boot=n_boot), count, name)
    kept = [run for run in found if run is not None]
    if len(kept) < 0.99 * count:
        raise SystemExit(f"{name}: {count - len(kept)} of {count} fits were refused")
    return {key: np.array([run[key] for run in kept]) for key in kept[0]}


def rows(name: str, runs: int, resampled: int, n_boot: int) -> list[list[object]]:
    theirs, found = _runs(name, "regression", runs)["error"], []
    for right in ("treatment", "outcome", "flexible"):
        own = _runs(name, right, max(runs // 4, 2) if right == "flexible" else runs)
        error, drawn = own["error"], None
        if right != "flexible" and resampled:
            drawn = _runs(name, right, resampled, n_boot)["covers"]
        row = [name, right, f"{np.abs(error.mean(axis=0) / error.std(axis=0)).max():.2f}"]
        row += [f"{np.sqrt(np.mean(error**2) / np.mean(theirs[: len(error)] ** 2)):.2f}"]
        shares = own["covers"], drawn, own.get("levels")
        row += ["" if each is None else harness.percent(each.mean(axis=1)) for each in shares]
        found.append(
            [*row, *(f"{100 * own[key].mean():.0f}" for key in ("trend", "differ", "warned"))]
        )
    return found


def simulated(quick: bool) -> str:
    names, sizes = [*DESIGNS, *HAZARDS], (2, 2, 5) if quick else (1000, 250, 199)
    found = [row for name in names[:: 14 if quick else 1] for row in rows(name, *sizes)]
    header = ["design", "correct model", "bias / SD", "RMSE / the regression's", "coverage, %"]
    header += ["bootstrap, %", "of the means, %", "trend, %", "any difference, %", "warns, %"]
    return harness.table(header, found)


def on_real_data(quick: bool) -> str:
    found = []
    for name, (data, outcome, dose, terms, options) in list(real_fits().items())[
        -1 if quick else 0 :
    ]:
        model = partial(drdose.DoseResponse, f"{outcome} ~ {terms}", f"{dose} ~ {terms}", data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", drdose.DoseResponseWarning)
            fits = [
                model(**options, method=m).fit_categories(n_boot=0)
                for m in ("augmented", "outcome")
            ]
        ours, theirs = (np.log(fit.effects("ratio")[_LIMITS][1:]) for fit in fits)
        width = theirs.ci_upper - theirs.ci_lower
        apart, wider = 3.92 * np.abs(ours.estimate - theirs.estimate), ours.ci_upper - ours.ci_lower
        found.append(
            [name, f"{fits[0].nobs:,}", *(f"{max(own / width):.2f}" for own in (apart, wider))]
        )
    return harness.table(
        ["data", "rows", "largest difference, in SEs", "largest ratio of widths"], found
    )


def main() -> None:
    studies = {"real-categories": on_real_data, "categories": simulated}
    harness.validate(__doc__, studies)


if __name__ == "__main__":
    main()
