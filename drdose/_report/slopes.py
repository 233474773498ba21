"""The names of slopes, and their figures."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._record.modifier import ModifierVariable
from .._record.records import SlopeDose, SlopeRecord
from . import canvas, describe
from .columns import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Of one column or of a quotient, and not of a sum such as d + 1, or of a power.
_LOGARITHM = re.compile(
    r"(?:I\()?(?:np\.|numpy\.)?log(2|10)?\((Q\(.*\)|(?:(?!\*\*)[^()+\-])*)\)\)?"
)


def _logged(code: str) -> tuple[float, str] | None:
    """The natural logarithm of its base, and its argument."""
    found = _LOGARITHM.fullmatch(code)
    return found and (math.log(int(found[1])) if found[1] else 1.0, found[2])


def elasticity_factors(record: SlopeRecord) -> dict[int, float]:
    """For each dose whose slope gives an elasticity, by its place: what turns it into that."""
    outcome = _logged(record.spec.outcome_name)
    if (outcome is not None) == (record.scale == "ratio"):
        return {}
    logs = {k: _logged(dose.left) for k, dose in enumerate(record.doses)}
    size = outcome[0] if outcome else 1.0
    return {k: size / (own[0] * record.doses[k].per) for k, own in logs.items() if own}


def quantity(record: SlopeRecord, scale: str) -> str:
    """Such as "Risk ratio for death", or "Elasticity of quantity"."""
    spec = record.spec
    if scale != "elasticity":
        # The unit of a rate would run into the dose's.
        unit = "" if scale == "ratio" else r" (per \1)"
        return re.sub(r" per (unit of .*)", unit, describe.effect(spec, scale))
    if outcome := _logged(spec.outcome_name):
        return f"Elasticity of {spec.shown(outcome[1])}"
    measured = describe.quantity(spec)
    return f"Elasticity of the {measured[0].lower()}{measured[1:]}"


def dose_name(record: SlopeRecord, dose: SlopeDose, scale: str) -> str:
    """What follows the ``quantity``."""
    if scale == "elasticity":
        return f"with respect to {record.spec.shown(dose.name)}"
    return describe.per(dose, record.spec)


def plot_forest(
    record: SlopeRecord, tables: Mapping[str, pd.DataFrame], ax: Axes | None, alpha: float
) -> Axes:
    """A row for each dose, with each table's estimate and interval, and a line at no effect."""
    ax, first, entries = canvas.axes(ax), next(iter(tables.values())), {}
    scale, places = first["scale"].iloc[0], np.arange(len(first))
    ax.axvline(float(scale == "ratio"), color=canvas.GREY, ls="--", lw=1)
    looks = zip(tables.items(), cycle(canvas.COLOURS), cycle(canvas.MARKERS))
    for j, ((name, table), colour, marker) in enumerate(looks):
        at = places + 0.6 * (j - (len(tables) - 1) / 2) / len(tables)
        ax.hlines(at, table["ci_lower"], table["ci_upper"], color=colour, lw=1.5)
        (points,) = ax.plot(table["estimate"], at, marker, color=colour, ms=5)
        entries[f"{name}, {level(alpha)} interval"] = points
    by_name = {dose.name: dose for dose in record.doses}
    names = [dose_name(record, by_name[name], scale) for name in first["dose"]]
    canvas.label_axes(ax, quantity(record, scale), "", False)
    ax.set_yticks(places, [canvas.label(name, 28) for name in names])
    ax.set_ylim(len(places) - 0.5, -0.5)
    if scale == "ratio":
        canvas.log_scale(ax, "x")
    canvas.legend(ax, entries)
    return ax


def plot_modifier(
    record: SlopeRecord,
    dose: SlopeDose,
    variable: ModifierVariable,
    table: pd.DataFrame,
    average: float,
    ax: Axes | None,
    band: str,
) -> Axes:
    """``band`` is its level and kind, in words."""
    ax, scale, blue = canvas.axes(ax), table["scale"].iloc[0], canvas.BLUE
    entries: dict[str, Any] = {}
    if variable.labels:
        at = np.arange(len(table))
        ax.vlines(at, table["ci_lower"], table["ci_upper"], color=blue, lw=1.5)
        (entries[f"Slope, {band} interval"],) = ax.plot(
            at, table["estimate"], "o", color=blue, ms=5
        )
    else:
        at = table["value"].to_numpy(dtype=float)
        ribbon = ax.fill_between(
            at, table["ci_lower"], table["ci_upper"], color=blue, alpha=0.2, lw=0
        )
        entries[f"Slope, {band} band"] = ribbon, *ax.plot(at, table["estimate"], color=blue, lw=2)
    entries["Average"] = ax.axhline(average, color=canvas.VERMILION, ls=":", lw=1.5)
    entries["No effect"] = ax.axhline(float(scale == "ratio"), color=canvas.GREY, ls="--", lw=1)
    up = f"{quantity(record, scale)} {dose_name(record, dose, scale)}"
    canvas.label_axes(ax, record.spec.shown(variable.name), up, False)
    if variable.labels:
        ax.set_xticks(
            at,
            [canvas.label(str(value), 16) for value in table["value"]],
            rotation=90 * (len(at) > 8),
        )
        ax.set_xlim(-0.5, len(at) - 0.5)
    if scale == "ratio":
        canvas.log_scale(ax)
    canvas.legend(ax, entries)
    return ax
