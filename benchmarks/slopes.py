"""Slopes: with either formula wrong, with main effects on real covariates, and beside DoubleML."""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import drdose

from . import harness, peers, plasmodes
from .slope_designs import DESIGNS, PANELS, SLOPE, dose_moments, real_panel, straightened

CASES = [*plasmodes.PLASMODES, *plasmodes.HELD_OUT, *plasmodes.NONLINEAR]


def warned(results: Any) -> bool:
    return any(note.partition(":")[0].endswith("Warning") for note in results.notes)


def _scores(table: pd.DataFrame, truth: Any) -> dict[str, Any]:
    """On the log scale for a ratio."""
    found = table[["estimate", "ci_lower", "ci_upper"]]
    found = np.log(found) if table.scale.iloc[0] == "ratio" else found
    width = (found.ci_upper - found.ci_lower).to_numpy()
    error = found.estimate.to_numpy() - truth
    return {"error": error, "width": width, "covers": harness.covers(found, truth)}


def one_wrong(seed: int, name: str, right: str, n_boot: int) -> dict[str, Any]:
    drawn = DESIGNS[name](np.random.default_rng(seed))
    results = drawn.fit(right, n_boot, seed)
    bent = results.linearity_test("d").pvalue < 0.05
    return _scores(drawn.read(results), drawn.truth) | {"warned": warned(results), "bent": bent}


def _of(runs: list[dict[str, Any]], name: str) -> Any:
    return np.array([run[name] for run in runs])


def feature_row(name: str, right: str, seeds: range, resampled: int, n_boot: int) -> list[object]:
    one = partial(one_wrong, name=name, right=right)
    runs = harness.repeat(partial(one, n_boot=0), seeds, name)
    error = _of(runs, "error")
    found = [name, right, f"{np.abs(error.mean(axis=0) / error.std(axis=0)).max():.2f}"]
    found += [f"{np.mean(_of(runs, 'width').mean(axis=0) / error.std(axis=0)):.2f}"]
    found += [harness.percent(_of(runs, "covers").mean(axis=1))]
    if resampled:
        drawn = harness.repeat(partial(one, n_boot=n_boot), seeds[:resampled], name)
        found += [harness.percent(_of(drawn, "covers").mean(axis=1))]
    return found + [f"{100 * _of(runs, what).mean():.1f}" for what in ("bent", "warned")]


def main_effects(seed: int, name: str, flexible: bool) -> dict[str, Any]:
    (data, ask), case = straightened(seed, name), plasmodes.CASES[name]
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drdose.DoseResponseWarning)
        model = drdose.DoseResponse(
            *case.formulas(data), data, family=case.family, flexible=flexible
        )
        results = model.fit_slope(
            **ask, per=dose_moments(name)[1], n_boot=0, n_jobs=1, progress=False
        )
    found = {"seconds": time.perf_counter() - began, "warned": warned(results)}
    return _scores(results.effects(), SLOPE) | found


def _rmse(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def plasmode_row(name: str, seeds: range) -> list[object]:
    found: list[object] = [name]
    for flexible in (False, True):
        runs = harness.repeat(partial(main_effects, name=name, flexible=flexible), seeds, name)
        found += [f"{_rmse(_of(runs, 'error')):.3f}", harness.percent(_of(runs, "covers"))]
        found += [f"{100 * _of(runs, 'warned').mean():.0f}"]
    return found


def beside_doubleml(name: str, seeds: range) -> list[object]:
    """Each package has one core, while the other has the second."""
    frames = [pd.get_dummies(straightened(s, name)[0], drop_first=True, dtype=float) for s in seeds]
    tasks = [
        lambda: [main_effects(seed, name, True) for seed in seeds],
        lambda: peers.run_on("DoubleML", frames, {}),
    ]
    ours, found = Parallel(n_jobs=2, backend="threading")(delayed(task)() for task in tasks)
    theirs = pd.DataFrame(found).drop(columns="seconds").map(np.squeeze).astype(float)
    theirs *= dose_moments(name)[1]
    errors = _rmse(_of(ours, "error")), _rmse(theirs.estimate - SLOPE)
    covers = map(harness.percent, (_of(ours, "covers"), harness.covers(theirs, SLOPE)))
    took = np.median(_of(ours, "seconds")) / np.median(_of(found, "seconds"))
    return [
        name,
        *(f"{e:.3f}" for e in errors),
        f"{errors[0] / errors[1]:.2f}",
        *covers,
        f"{took:.2f}",
    ]


def _panel_fit(name: str, data: pd.DataFrame) -> Any:
    y, d, unit = PANELS[name]
    model = drdose.DoseResponse(f"{y} ~ {d} | {unit} + year", f"{d} ~ 1 | {unit} + year", data)
    return model.fit_slope(n_boot=0)


def resampled_units(seed: int, name: str, truth: float) -> list[float]:
    """Whether our interval covers, and the usual one, whose t has the units less one as its df."""
    data, unit = real_panel(name), PANELS[name][2]
    members = list(data.groupby(unit).indices.values())
    drawn = [
        members[j] for j in np.random.default_rng(seed).integers(len(members), size=len(members))
    ]
    numbers = np.arange(len(drawn)).repeat(list(map(len, drawn)))
    found = _panel_fit(name, data.iloc[np.concatenate(drawn)].assign(**{unit: numbers})).effects()
    usual = stats.t.isf(0.025, len(members) - 1) * found.std_err[0]
    half = found.ci_upper[0] - found.estimate[0]
    return [harness.covers(found, truth)[0], abs(found.estimate[0] - truth) < usual, half / usual]


def real_panels(quick: bool) -> str:
    rows = []
    for name, (*_, unit) in PANELS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", drdose.DoseResponseWarning)
            truth = _panel_fit(name, real_panel(name)).params.iloc[0]
        one = partial(resampled_units, name=name, truth=truth)
        ours, usual, width = np.transpose(harness.repeat(one, 2 if quick else 1000, name))
        scores = harness.percent(ours), harness.percent(usual), f"{np.median(width):.2f}"
        rows.append([f"`{name}`", real_panel(name)[unit].nunique(), *scores])
    header = ["data", "units", "coverage, %", "of the usual interval, %", "median ratio of widths"]
    return harness.table(header, rows)


def features(quick: bool) -> str:
    sizes = (range(2), 2, 5) if quick else (range(1000), 400, 199)
    names = list(DESIGNS)[:: 4 if quick else 1]
    rows = [
        feature_row(name, right, *sizes) for name in names for right in ("treatment", "outcome")
    ]
    header = ["design", "correct model", "bias / SD", "width / SD", "coverage, %", "bootstrap, %"]
    return harness.table([*header, "line rejected, %", "warns, %"], rows)


def on_real_covariates(quick: bool) -> str:
    rows = [
        plasmode_row(name, range(2 if quick else 400)) for name in CASES[: 1 if quick else None]
    ]
    scores = ["coverage, %", "warns, %"]
    return harness.table(["design", "as written: RMSE", *scores, "flexible: RMSE", *scores], rows)


def rivals(quick: bool) -> str:
    names = [] if quick else [name for name in CASES if plasmodes.CASES[name].family == "gaussian"]
    header = ["design", "drdose: RMSE", "DoubleML", "ratio", "drdose: coverage, %", "DoubleML"]
    return harness.table(
        [*header, "ratio of times"], [beside_doubleml(n, range(100)) for n in names]
    )


def main() -> None:
    studies = {"slopes": features, "slope-plasmodes": on_real_covariates, "doubleml": rivals}
    studies["slope-panels"] = real_panels
    harness.validate(__doc__, studies)


if __name__ == "__main__":
    main()
