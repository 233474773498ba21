"""The figures of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Callable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._diagnostics.confounding import confounder_factors
from .._record.records import ShiftRecord, WithSensitivity
from .._types import Array
from . import canvas, describe
from .robustness import dose_score, outcome_variance, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_contours(
    record: WithSensitivity,
    value: float,
    bias: float,
    margin: float,
    shown: Callable[[Array], Array],
    strengths: pd.DataFrame,
    robustness: float,
    ax: Axes | None,
) -> Axes:
    """``value``, ``bias`` and ``margin`` are on the scale where they add; ``shown`` leads back."""
    ax = canvas.axes(ax)
    tops = [
        min(max(1.25 * strengths[name].max(), 1.6 * robustness, 0.01), 0.99)
        for name in ("r2_dose", "r2_outcome")
    ]
    r2_dose, r2_outcome = np.meshgrid(*(np.linspace(0, top, 121) for top in tops))
    strength, widening = confounder_factors(r2_dose, r2_outcome)
    left, widened = abs(value) - bias * strength, margin * widening
    entries: dict[str, Any] = {}
    _grey_contours(ax, r2_dose, r2_outcome, shown(np.sign(value) * left), [left, left - widened])
    limits = {
        "The bound reaches no effect": (left, "-"),
        "Its interval reaches no effect": (left - widened, "--"),
    }
    for name, (height, dash) in limits.items():
        if height.min() < 0 < height.max():
            ax.contour(r2_dose, r2_outcome, height, [0], colors=canvas.VERMILION, linestyles=dash)
            (entries[name],) = ax.plot([], [], dash, color=canvas.VERMILION)
    named = zip(strengths.groupby("confounder", sort=False), cycle(canvas.MARKERS))
    for (name, rows), marker in named:
        points = rows["r2_dose"], rows["r2_outcome"]
        (entries["Confounders asked about" if name == "given" else str(name)],) = ax.plot(
            *points, marker, color=canvas.BLUE, ms=5, clip_on=False
        )
    ax.set_xlabel(
        canvas.label(f"Share of the variance of {dose_score(record.spec)}", canvas.room(ax))
    )
    ax.set_ylabel(canvas.label(f"Share of {outcome_variance(record)}", canvas.room(ax, "height")))
    estimate = f"{shown(np.asarray(value)):.3g}"
    canvas.legend(ax, entries, f"The estimate, {estimate}, adjusted for a linear confounder")
    return ax


def _grey_contours(ax: Axes, x: Array, y: Array, adjusted: Array, others: list[Array]) -> None:
    """Each is labelled where it crosses one ray. None runs close to where the ``others`` are 0."""
    from matplotlib.ticker import MaxNLocator

    ray = np.arange(len(x)), np.arange(len(x)) * 3 // 5
    taken = [0, len(x) - 1, *(int(np.abs(other[ray]).argmin()) for other in others)]
    levels, places = [], []
    for level in MaxNLocator(8).tick_values(adjusted[ray].min(), adjusted[ray].max()):
        j = int(np.abs(adjusted[ray] - level).argmin())
        if min(abs(j - other) for other in taken) > 6:
            taken.append(j)
            levels.append(level)
            places.append((x[ray][j], y[ray][j]))
    if levels:
        look: dict[str, Any] = {"colors": canvas.GREY, "linewidths": 0.7, "linestyles": "-"}
        lines = ax.contour(x, y, adjusted, levels, **look)
        ax.clabel(lines, fontsize="x-small", fmt="%.3g", manual=places)


def plot_bounds(record: WithSensitivity, bounds: pd.DataFrame, scale: str, ax: Axes | None) -> Axes:
    """The estimate along the doses or the policies, between each confounder's bounds."""
    ax, spec, contrast = canvas.axes(ax), record.spec, "dose" not in bounds or "reference" in bounds
    masses, across = spec.point_masses, spec.dose_label
    if isinstance(record, ShiftRecord):
        masses, across = (), describe.shift(record)
        bounds = bounds.rename(columns={"shift": "dose"})
    entries: dict[str, Any] = {}
    confounders = bounds.groupby(["confounder", "r2_dose", "r2_outcome"], sort=False)
    looks = zip(confounders, cycle(canvas.COLOURS), cycle(canvas.DASHES[1:]))
    for ((name, r2_dose, r2_outcome), rows), colour, dashes in looks:
        mass = rows["dose"].isin(masses)
        line = rows[~mass].sort_values("dose")
        if not entries:
            (entries["Estimate"],) = ax.plot(line["dose"], line["estimate"], color=canvas.INK, lw=2)
            ax.plot(rows["dose"][mass], rows["estimate"][mass], "D", color=canvas.INK, ms=5)
        shares = f"R² dose {percent(r2_dose)}, outcome {percent(r2_outcome)}"
        label = shares if name == "given" else name
        entries[f"Bounds: {label}"], _ = ax.plot(
            line["dose"], line[["lower", "upper"]], dashes, color=colour
        )
        ax.plot(rows["dose"][mass], rows.loc[mass, ["lower", "upper"]], "_", color=colour, ms=12)
    quantity = describe.effect(spec, scale if contrast else "mean")
    canvas.label_axes(ax, across, quantity, spec.discrete)
    canvas.legend(ax, entries, "Bounds for a linear confounder, without sampling error")
    return ax
