"""Whether each warning tells the fits whose intervals fail from those whose intervals cover."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from . import harness
from .trials import TRIALS

COVERS, FAILS = 0.9, 0.8
# The shares of fits that should warn: at most, where a design covers, and at least, where it fails.
RARELY, MOSTLY = 0.1, 0.5
ANY = "any"


def run(seed: int, study: str, design: str) -> dict[str, Any]:
    fit, coverage = TRIALS[study][design](seed)
    kinds = {kind for note in fit.notes if (kind := note.partition(":")[0]).endswith("Warning")}
    found = {"study": study, "design": design, "coverage": coverage, ANY: bool(kinds)}
    return found | dict.fromkeys(kinds, True)


def _mean(values: pd.Series) -> str:
    return f"{100 * values.mean():.0f}" if len(values) else ""


def by_warning(fits: pd.DataFrame) -> str:
    good, bad, rows = fits.usual >= COVERS, fits.usual < FAILS, []
    for kind in [ANY, *sorted(fits.filter(like="Warning"))]:
        fired = fits[kind].eq(True)
        rows.append([f"**{kind}**" if kind == ANY else f"`{kind}`", f"{fired.sum():,}"])
        rows[-1] += [f"{100 * fired[among].mean():.1f}" for among in (good, bad)]
        rows[-1] += [_mean(fits.coverage[among]) for among in (fired, ~fired)]
    header = ["warning", "fits", "fires in designs that cover, %", "in designs that fail, %"]
    return harness.table([*header, "coverage when it fires, %", "when it is silent, %"], rows)


def by_study(designs: pd.DataFrame) -> str:
    def cells(some: pd.DataFrame, worst: str) -> list[object]:
        if some.empty:
            return [0, ""]
        return [len(some), f"{_mean(some[ANY])} ({100 * some[ANY].agg(worst):.0f})"]

    rows = [
        [
            study,
            len(own),
            *cells(own[own.coverage >= COVERS], "max"),
            *cells(own[own.coverage < FAILS], "min"),
        ]
        for study, own in designs.groupby("study", sort=False)
    ]
    header = ["study", "designs", "that cover", "their fits warn, % (most)"]
    return harness.table([*header, "that fail", "their fits warn, % (fewest)"], rows)


def misjudged(designs: pd.DataFrame) -> str:
    needless = (designs.coverage >= COVERS) & (designs[ANY] > RARELY)
    silent = (designs.coverage < FAILS) & (designs[ANY] <= MOSTLY)
    rows = [
        [study, design, f"{100 * coverage:.0f}", f"{100 * warned:.0f}"]
        for study, design, coverage, warned in designs[needless | silent].itertuples(index=False)
    ]
    return harness.table(["study", "design", "coverage, %", "fits that warn, %"], rows)


def main() -> None:
    quick, found = harness.parser(__doc__).parse_args().quick, []
    for study, designs in TRIALS.items():
        for design in list(designs)[: 1 if quick else None]:
            one = partial(run, study=study, design=design)
            found += harness.repeat(one, 1 if quick else 200, f"{study}, {design}")
    fits = pd.DataFrame(found)
    each = fits.groupby(["study", "design"], sort=False)
    designs = each[["coverage", ANY]].mean().reset_index()
    print(designs.to_string())
    details = {"warned designs": by_study(designs), "misjudged designs": misjudged(designs)}
    harness.publish(None, details, quick)
    each_warning = by_warning(fits.assign(usual=each.coverage.transform("mean")))
    harness.publish("validation.md", {"warnings": each_warning}, quick)


if __name__ == "__main__":
    main()
