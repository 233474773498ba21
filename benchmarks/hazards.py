"""Hazard ratios: curves and slopes with either formula wrong, beside a Cox model."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import patsy

import drdose

from . import harness
from .hazard_designs import (
    DESIGNS,
    PERCENTILES,
    RIGHT,
    SLOPE,
    bent,
    cox,
    cox_spline,
    doses_of,
    straight,
)
from .real_fits import real_cohorts
from .slopes import warned

QUIET = {"n_jobs": 1, "progress": False}


def _logs(table: Any) -> Any:
    return np.log(table[["estimate", "ci_lower", "ci_upper"]])


def one_curve(seed: int, name: str, right: str, n_boot: int) -> dict[str, Any]:
    cohort, (doses, reference) = DESIGNS[name](np.random.default_rng(seed), bent), doses_of(name)
    model = cohort.model(right, "np.logaddexp(0, 2 * d)")
    results, truth = model.fit(n_boot=n_boot, seed=seed, **QUIET), bent(doses) - bent(reference)
    found = _logs(results.contrast(doses, reference, "hazard_ratio"))
    return {
        "error": found.estimate.to_numpy() - truth,
        "covers": harness.covers(found, truth),
        "cox": cox_spline(cohort.data, doses, reference)[0] - truth,
        "warned": warned(results),
    }


def one_slope(seed: int, name: str, right: str, n_boot: int) -> dict[str, Any]:
    cohort = DESIGNS[name](np.random.default_rng(seed), straight)
    results = cohort.model(right, "d").fit_slope("ratio", n_boot=n_boot, seed=seed, **QUIET)
    found = _logs(results.effects())
    theirs = cox(cohort.data, patsy.dmatrix(f"0 + d + {RIGHT}", cohort.data))[0][:1]
    return {
        "error": found.estimate.to_numpy() - SLOPE,
        "covers": harness.covers(found, SLOPE),
        "cox": theirs - SLOPE,
        "warned": warned(results),
    }


def row(one: Any, name: str, right: str, runs: int, resampled: int, n_boot: int) -> list[object]:
    one = partial(one, name=name, right=right)
    found = harness.repeat(partial(one, n_boot=0), runs, name)
    error, covers, theirs, warns = (
        np.array([run[key] for run in found]) for key in ("error", "covers", "cox", "warned")
    )
    ratio = np.sqrt(np.mean(error**2) / np.mean(theirs**2))
    scores = [name, right, f"{np.abs(error.mean(axis=0) / error.std(axis=0)).max():.2f}"]
    scores += [f"{ratio:.2f}", harness.percent(covers.mean(axis=1))]
    scores += [f"{100 * covers.mean(axis=0).min():.1f}"] * (covers.shape[1] > 1)
    drawn = harness.repeat(partial(one, n_boot=n_boot), resampled, name) if resampled else []
    scores += [harness.percent([run["covers"].mean() for run in drawn]) if drawn else ""]
    return [*scores, f"{100 * warns.mean():.0f}"]


def study(one: Any, runs: int, resampled: int, quick: bool) -> str:
    rows = []
    for name in list(DESIGNS)[3:4] if quick else DESIGNS:
        for right in ("treatment", "outcome", "flexible"):
            sizes = (runs // 2, 0, 0) if right == "flexible" else (runs, resampled, 199)
            rows.append(row(one, name, right, *((2, 2, 5) if quick else sizes)))
    header = ["design", "correct model", "bias / SD", "RMSE / Cox's", "coverage, %"]
    header += ["at the worst dose"] * (one is one_curve)
    return harness.table([*header, "bootstrap, %", "warns, %"], rows)


def real_row(data: Any, left: str, dose: str, terms: str, options: dict[str, Any]) -> list[object]:
    """Both models take the dose on the scale of its formula."""
    column, scale = dose.removeprefix("np.log(").rstrip(")"), np.log if "log" in dose else np.array
    data = data.dropna(subset=column)
    *entry, stop, event = (data.eval(part) for part in left[5:-1].split(", "))
    rows = data.assign(d=scale(data[column]), start=entry[0] if entry else -1, stop=stop)
    formulas = f"{left} ~ {dose} + {terms}", f"{dose} ~ {terms}"
    found: list[object] = [f"{event.sum():,}"]
    for flexible in (False, True):
        results = harness.fit(*formulas, data, 0, 1, flexible=flexible, **options)
        doses = np.clip(np.percentile(data[column], PERCENTILES), *results.support)
        reference = data[column].median()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", drdose.OverlapWarning)
            ours = _logs(results.contrast(doses, reference, "hazard_ratio"))
        theirs, std_err = cox_spline(
            rows.assign(event=1 * event), scale(doses), scale(reference), terms
        )
        wider = (ours.ci_upper - ours.ci_lower) / (3.92 * std_err)
        found += [f"{np.max(np.abs(ours.estimate - theirs) / std_err):.1f}"]
        found += [f"{wider.median():.2f} ({wider.max():.2f})"]
    return found


def on_real_data(quick: bool) -> str:
    cohorts = list(real_cohorts().items())[-1 if quick else 0 :]
    scores = ["largest difference, in SEs", "ratio of widths"]
    header = ["data", "events", f"as written: {scores[0]}", scores[1], f"flexible: {scores[0]}"]
    return harness.table([*header, scores[1]], [[name, *real_row(*own)] for name, own in cohorts])


def main() -> None:
    studies = {
        "real-hazards": on_real_data,
        "hazard-curves": partial(study, one_curve, 400, 100),
        "hazard-slopes": partial(study, one_slope, 1000, 300),
    }
    harness.validate(__doc__, studies)


if __name__ == "__main__":
    main()
