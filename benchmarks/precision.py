"""The curve beside spline regressions on the same data: error, coverage, bands, size and power."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import drdose

from . import harness
from .regression import KNOTS, SplineRegression
from .shapes import PERCENTILES, SHAPES, Scenario

CALLS = {"default": False, "flexible": True}
_base = partial(Scenario, shape="null")
SETTINGS = {
    "400 rows": _base(400),
    "2,000 rows": _base(2000),
    "12,000 rows": _base(12_000),
    "a skewed dose": _base(2000, dose="skewed"),
    "40% zeros": _base(2000, dose="zeros"),
    "a binary outcome": _base(2000, outcome="binary", size=1.5),
    "3% events, a skewed dose, 4,000 rows": _base(4000, dose="skewed", outcome="rare", size=1.5),
    "a censored risk": _base(2000, outcome="censored"),
    "a heaped dose; treatment model wrong": _base(2000, dose="heaped", models="treatment wrong"),
    "outcome model wrong": _base(2000, models="outcome wrong"),
}
# Each effect's size gives the four-knot regression a power of about 85% against the line.
TESTED = {
    "400 rows": _base(400, size=0.65),
    "2,000 rows": _base(2000, size=0.29),
    "2,000 rows, R² = 0.05": _base(2000, size=0.29, r2=0.05),
    "a skewed dose": _base(2000, dose="skewed", size=0.29),
    "a binary outcome": _base(2000, outcome="binary", size=0.68),
    "3% events, 4,000 rows": _base(4000, outcome="rare", size=1.15),
}


def model_of(scenario: Scenario, data: pd.DataFrame, flexible: bool) -> drdose.DoseResponse:
    outcome, treatment, options = scenario.call(flexible)
    return drdose.DoseResponse(outcome, treatment, data, **options)


def run(seed: int, scenario: Scenario, n_boot: int) -> dict[tuple[str, str], Any]:
    data, doses, median = scenario.sample(seed), scenario.doses(PERCENTILES), scenario.doses(50)
    truth, found = scenario.truth(doses) - scenario.truth(median), {}
    for knots in KNOTS:
        table = SplineRegression.of(scenario, data, knots).contrasts(doses, median)
        found[f"{knots} knots", "error"] = table.estimate.to_numpy() - truth
        found[f"{knots} knots", "covers"] = harness.covers(table, truth).mean()
        found[f"{knots} knots", "width"] = np.mean(table.ci_upper - table.ci_lower)
    for call, flexible in CALLS.items():
        model = model_of(scenario, data, flexible)
        for kind, replicates in (("sandwich", 0), ("bootstrap", n_boot)):
            fit = model.fit(n_boot=replicates, seed=seed, n_jobs=1, progress=False)
            table, ends = fit.contrast(doses, median), fit.curve(fit.curve().dose.iloc[[0, -1]])
            band = fit.curve(band="simultaneous")
            # The median's own contrast is exactly 0, which the truth misses by a rounding error.
            against = fit.contrast(None, median, band="simultaneous").query("dose != reference")
            apart = scenario.truth(against.dose) - scenario.truth(median)
            found[call, kind] = harness.covers(table, truth).mean()
            found[call, f"ends, {kind}"] = harness.covers(ends, scenario.truth(ends.dose)).mean()
            found[call, f"band, {kind}"] = harness.covers(band, scenario.truth(band.dose)).all()
            found[call, f"contrasts' band, {kind}"] = harness.covers(against, apart).all()
        found[call, "error"] = table.estimate.to_numpy() - truth
        found[call, "width"] = np.mean(table.ci_upper - table.ci_lower)
    return found


def _each(designs: list[list[dict]], *key: str) -> Any:
    """(designs, runs, ...)."""
    return np.array([[found[key] for found in runs] for runs in designs], dtype=float)


def errors(designs: list[list[dict]], call: str) -> list[str]:
    """Each ratio is the geometric mean over the designs."""

    def ratios(other: str, places: Any = slice(None)) -> Any:
        ours, theirs = (_each(designs, fit, "error")[..., places] ** 2 for fit in (call, other))
        return np.sqrt(ours.mean(axis=(1, 2)) / theirs.mean(axis=(1, 2)))

    widths = _each(designs, call, "width").mean(axis=1) / _each(designs, "5 knots", "width").mean(1)
    five, ends = ratios("5 knots"), ratios("5 knots", [0, -1])
    means = (np.exp(np.log(r).mean()) for r in (five, ends, ratios("4 knots"), widths))
    typical, at_ends, four, width = (f"{mean:.2f}" for mean in means)
    return [f"{typical} ({five.max():.2f})", f"{at_ends} ({ends.max():.2f})", four, width]


def coverage(designs: list[list[dict]], call: str) -> list[str]:
    def both(fit: str, what: str) -> str:
        shares = 100 * _each(designs, fit, what).mean(axis=1)
        return f"{shares.mean():.1f} ({shares.min():.0f})"

    def pair(what: str) -> str:
        kinds = ("sandwich", "bootstrap")
        shares = np.array([100 * _each(designs, call, f"{what}, {k}").mean(axis=1) for k in kinds])
        return "{:.0f}, {:.0f} ({:.0f})".format(*shares.mean(axis=1), shares.min())

    own = [both(call, "sandwich"), both(call, "bootstrap")]
    own += [pair(what) for what in ("ends", "band", "contrasts' band")]
    return own + [both(f"{knots} knots", "covers") if call == "default" else "" for knots in KNOTS]


def curves(runs: int, n_boot: int, step: int) -> dict[str, str]:
    found = {}
    for name, setting in SETTINGS.items():
        for shape in list(SHAPES)[::step]:
            one = partial(run, scenario=replace(setting, shape=shape), n_boot=n_boot)
            found[name, shape] = harness.repeat(one, runs, f"{name}, {shape}")
    fair = [key for key in found if SETTINGS[key[0]].models != "outcome wrong"]
    sets = {name: [key for key in found if key[0] == name] for name in SETTINGS}
    shapes = {shape: [key for key in fair if key[1] == shape] for shape in list(SHAPES)[::step]}

    def rows(groups: dict[str, list], cells: Any) -> list[list[str]]:
        return [
            [name * (call == "default"), call, *cells([found[key] for key in keys], call)]
            for name, keys in groups.items()
            for call in CALLS
        ]

    header = ["", "call", "RMSE / five knots'", "at the 5th and 95th percentiles"]
    header += ["RMSE / four knots'", "width / five knots'"]
    by_shape = {f"curve: {shape}": [key for key in found if key[1] == shape] for shape in shapes}
    covered = ["", "call", "sandwich", "bootstrap", "the support's ends", "band", "contrasts' band"]
    of_errors = (
        {"**all but the last**": fair} | sets | {f"curve: {k}": v for k, v in shapes.items()}
    )
    return {
        "precision": harness.table(header, rows(of_errors, errors)),
        "precision coverage": harness.table(
            [*covered, "four knots", "five knots"],
            rows({"**all**": list(found)} | sets | by_shape, coverage),
        ),
    }


def rejects(seed: int, scenario: Scenario, flexible: bool) -> tuple[bool, bool]:
    data = scenario.sample(seed)
    ours = model_of(scenario, data, flexible).fit(n_boot=0, progress=False).shape_test("flat")
    return ours.pvalue < 0.05, SplineRegression.of(scenario, data, 4).flat_pvalue() < 0.05


def tests(runs: int) -> str:
    rows = []
    for name, setting in TESTED.items():
        for call, flexible in CALLS.items():
            cells = []
            for shape in ("null", "line", "J"):
                one = partial(rejects, scenario=replace(setting, shape=shape), flexible=flexible)
                count = max(runs // (1 + flexible * 2) // (1 + (shape != "null")), 2)
                ours, theirs = np.transpose(harness.repeat(one, count, f"{name}, {call}, {shape}"))
                cells += [harness.percent(ours), f"{100 * theirs.mean():.1f}"]
            rows.append([name * (not flexible), call, *cells])
    header = ["", "call", "size, %", "four knots", "power for a line, %", "four knots"]
    return harness.table([*header, "power for a J, %", "four knots"], rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=["curves", "tests"], help="rewrite these tables alone")
    asked = parser.parse_args()
    if asked.only != "tests":
        blocks = curves(*((1, 20, 6) if asked.quick else (100, 100, 1)))
        harness.publish("validation.md", blocks, asked.quick)
    if asked.only != "curves":
        harness.publish("validation.md", {"power": tests(2 if asked.quick else 900)}, asked.quick)


if __name__ == "__main__":
    main()
