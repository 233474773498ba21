"""The figures of estimates: along the dose, along time, and along a policy's size."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._record.records import CurveRecord, ShiftRecord
from .._types import Array
from . import canvas, describe
from .columns import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_STRIP = 0.12  # of the Axes' height, for the doses
# How far beyond the curve and its band a stratum is shown, in their own width and height.
_ROOM_ACROSS, _ROOM_UP = 0.3, 2
_DIAMOND: dict[str, Any] = {"marker": "D", "ms": 6, "color": canvas.VERMILION, "ls": ""}


@dataclass(frozen=True)
class Line:
    """A curve to draw: along the support, and at its jumps. ``scale`` is "mean", or that of its
    contrasts with the ``reference``.
    """

    record: CurveRecord
    smooth: pd.DataFrame
    jumps: pd.DataFrame
    scale: str
    reference: float | None

    @property
    def unsupported(self) -> Array:
        """Every contrast is, if its reference is."""
        doses = self.smooth["dose"].to_numpy()
        poor = self.record.unsupported_at(np.append(doses, self.reference or 0.0))
        return poor[:-1] | (poor[-1] and self.reference is not None)

    @property
    def quantity(self) -> str:
        return describe.effect(self.record.spec, self.scale)


def plot_curve(
    line: Line, apo: pd.DataFrame | None, ax: Axes | None, level: str, band: str
) -> Axes:
    """With its band, any stratum APOs, and the doses along the bottom."""
    record, spec, ax = line.record, line.record.spec, _axes(ax, line)
    fresh = not ax.has_data()
    ribbon = _band(ax, line, color=canvas.BLUE, alpha=0.2)
    name = "Curve" if line.reference is None else "Estimate"
    entries = {f"{name}, {level} {band} band": (ribbon, _estimate(ax, line, color=canvas.BLUE))}
    if apo is not None:
        entries |= _strata(ax, record, apo, level)
        if fresh:
            _keep_in_view(ax, line, apo)
    elif len(line.jumps):
        entries["Point mass"] = _points(ax, line.jumps["dose"], line.jumps, **_DIAMOND)
    if line.unsupported.any():
        hatch = {"facecolor": "none", "edgecolor": canvas.GREY, "hatch": "////"}
        entries[canvas.UNSUPPORTED] = _band(ax, line, where=line.unsupported, alpha=0.6, **hatch)
    entries |= _reference(ax, line, record)
    entries["Observed doses"] = _doses(ax, record)
    canvas.label_axes(ax, spec.dose_label, line.quantity, record.counted)
    canvas.legend(ax, entries, "", line.scale, line.reference)
    if apo is not None:
        _hide_impossible_ticks(ax, record, [line.smooth, apo])
    return ax


def plot_curves(
    lines: Mapping[str, Line],
    ax: Axes | None,
    bands: str,
    whole: CurveRecord | None = None,
    quantity: str = "",
) -> Axes:
    """``bands`` says what those are, or is empty for none. The doses shown are of the ``whole``."""
    first, specs = next(iter(lines.values())), [line.record.spec for line in lines.values()]
    ax, entries = _axes(ax, first), {}
    looks = zip(lines.items(), cycle(canvas.COLOURS), cycle(canvas.DASHES), cycle(canvas.MARKERS))
    for j, ((name, line), colour, dashes, marker) in enumerate(looks):
        if bands:
            _band(ax, line, color=colour, alpha=0.1)
            # In grey, the edges' dashes alone tell whose band it is.
            edges = line.smooth[["ci_lower", "ci_upper"]]
            ax.plot(line.smooth["dose"], edges, color=colour, ls=dashes, lw=0.4, alpha=0.8)
        entries[name] = _estimate(ax, line, color=colour, ls=dashes)
        if len(line.jumps):  # side by side, so that their intervals can be told apart
            at = line.jumps["dose"] + (j - (len(lines) - 1) / 2) * np.ptp(first.record.support) / 50
            look = {"color": colour, "marker": marker, "ms": 5, "ls": ""}
            entries[name] = (_points(ax, at, line.jumps, bool(bands), **look), entries[name])
    if any(line.unsupported.any() for line in lines.values()):
        (entries[canvas.UNSUPPORTED],) = ax.plot([], [], color=canvas.GREY, lw=canvas.THIN)
    entries |= _reference(ax, first, whole or first.record)
    if whole is not None:
        entries["Observed doses"] = _doses(ax, whole)
        if first.reference is None:
            _hide_impossible_ticks(ax, whole, [line.smooth for line in lines.values()])
    dose = " / ".join(dict.fromkeys(spec.dose_label for spec in specs))
    quantity = quantity or " / ".join(dict.fromkeys(line.quantity for line in lines.values()))
    canvas.label_axes(ax, dose, quantity, all(line.record.counted for line in lines.values()))
    canvas.legend(ax, entries, bands, first.scale, first.reference)
    return ax


def _axes(ax: Axes | None, line: Line) -> Axes:
    ax = canvas.axes(ax)
    if line.scale.endswith("ratio"):
        canvas.log_scale(ax)
    return ax


def _band(ax: Axes, line: Line, **look: Any) -> Any:
    table = line.smooth
    return ax.fill_between(table["dose"], table["ci_lower"], table["ci_upper"], lw=0, **look)


def _estimate(ax: Axes, line: Line, **look: Any) -> Any:
    """It is thin at the doses which the data cannot support."""
    doses, estimate = line.smooth["dose"], line.smooth["estimate"]
    if line.unsupported.any():
        ax.plot(doses, estimate, lw=canvas.THIN, **look)
    return ax.plot(doses, estimate.mask(line.unsupported), lw=2, **look)[0]


def _points(ax: Axes, at: Any, table: pd.DataFrame, intervals: bool = True, **look: Any) -> Any:
    if intervals:
        ax.vlines(at, table["ci_lower"], table["ci_upper"], color=look["color"], lw=1.1)
    return ax.plot(at, table["estimate"], **look)[0]


def _reference(ax: Axes, line: Line, whole: CurveRecord) -> dict[str, Any]:
    if line.reference is None:
        return {}
    none = float(line.scale.endswith("ratio"))
    ax.axhline(none, color=canvas.GREY, lw=0.8, zorder=1.5)
    (point,) = ax.plot(line.reference, none, "o", color=canvas.INK, mfc="white", ms=5, zorder=4)
    median = " (median)" * (line.reference == whole.doses.median)
    return {f"Reference: {line.reference:.6g}{median}": point}


def _strata(ax: Axes, record: CurveRecord, apo: pd.DataFrame, level: str) -> dict[str, Any]:
    left, right = apo["left"].to_numpy(), apo["right"].to_numpy()
    mass, middle, entries = left == right, apo["mean_dose"].to_numpy(), {}
    if record.counted:
        on_edge = mass | (record.strata.closed & (left == record.strata.left[0]))
        left, right = np.floor(left) + ~on_edge, np.floor(right)
    ax.hlines(apo["estimate"], left, right, color=canvas.GREY, lw=0.7)
    known = apo["ci_lower"].notna().to_numpy()
    ax.vlines(
        middle[known], apo["ci_lower"][known], apo["ci_upper"][known], color=canvas.INK, lw=1.1
    )
    dots: dict[str, Any] = {"ls": "", "marker": "o", "ms": 4.5, "color": canvas.INK, "zorder": 3}
    kinds: list[tuple[str, Array, dict[str, Any]]] = [
        (f"Stratum average, {level} interval", known & ~mass, {}),
        ("Point mass", known & mass, _DIAMOND),
        ("Stratum without an interval", ~known, {"mfc": "white"}),
    ]
    for name, rows, look in kinds:
        if rows.any():
            (entries[name],) = ax.plot(middle[rows], apo["estimate"][rows], **(dots | look))
    if (alone := mass & record.unsupported_at(right)).any():
        marks = ax.plot(middle[alone], apo["estimate"][alone], "x", color=canvas.INK, ms=11)
        entries["Point mass, not supported"] = marks[0]
    return entries


def _keep_in_view(ax: Axes, line: Line, apo: pd.DataFrame) -> None:
    """A wild stratum, or one far out in a tail, runs off the figure, not to squash the rest."""
    drawn = pd.concat([line.smooth, line.jumps])

    def near(kept: Array, others: Array, room: float) -> tuple[float, float]:
        low, high = np.nanmin(kept), np.nanmax(kept)
        close = np.abs(others - (low + high) / 2) <= (0.5 + room) * (high - low)
        return min(low, others[close].min(initial=low)), max(high, others[close].max(initial=high))

    across = np.append(drawn["dose"], line.record.support)
    left, right = near(across, apo[["left", "right", "mean_dose"]].to_numpy(), _ROOM_ACROSS)
    if ax.get_autoscalex_on():
        ax.dataLim.intervalx = left, right
    limits = apo.loc[apo["mean_dose"].between(left, right), ["estimate", "ci_lower", "ci_upper"]]
    if ax.get_autoscaley_on():
        ax.dataLim.intervaly = near(
            drawn[["ci_lower", "ci_upper"]].to_numpy(), limits.to_numpy(), _ROOM_UP
        )
    ax.autoscale_view()


def _doses(ax: Axes, record: CurveRecord) -> Any:
    """A histogram in a strip of its own below the estimates. A point mass has no density, so it
    gets a bar with its share of the rows.
    """
    from matplotlib.patches import StepPatch

    edges, strata, strip = record.doses.edges, record.strata, ax.get_xaxis_transform()
    density = record.doses.share / np.diff(edges)
    heights = _STRIP * density / (density.max() or 1)
    bars = StepPatch(heights, edges, facecolor=canvas.PALE, lw=0, zorder=0.5, transform=strip)
    ax.add_artist(bars)
    mass = (strata.left == strata.right) & (strata.slide == 0)
    for dose, share in zip(strata.left[mass], strata.n[mass] / record.spec.nobs, strict=True):
        ax.axvline(dose, 0, _STRIP, color=canvas.GREY, lw=4, solid_capstyle="butt", zorder=0.6)
        text = canvas.label(f"{share:.0%}" if share >= 0.01 else f"{share:.1%}")
        ax.text(dose, _STRIP + 0.005, text, ha="center", va="bottom", size="small", transform=strip)
    if ax.get_autoscaley_on():
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(np.array(ax.get_ylim()))
        floor = low - (1.1 * _STRIP + 0.08 * mass.any()) * (high - low)
        # A data limit, unlike set_ylim, leaves the Axes free to grow with later plots.
        floor = scale.inverted().transform(np.array([floor]))[0]
        ax.update_datalim([(edges[0], floor), (edges[-1], floor)])
        ax.autoscale_view()
    return bars


def _hide_impossible_ticks(ax: Axes, record: CurveRecord, drawn: list[pd.DataFrame]) -> None:
    """Room for the histogram must not put a negative risk on the axis."""
    limits = np.vstack([table[["ci_lower", "ci_upper"]] for table in drawn])
    ends = np.append(record.spec.outcome_range, limits)
    (low, high), least, most = ax.get_ylim(), np.nanmin(ends), np.nanmax(ends)
    if ax.get_yscale() == "linear" and (low < least or high > most):
        from .ticks import BoundedLocator

        ax.yaxis.set_major_locator(BoundedLocator(least, most))


def plot_horizons(
    record: CurveRecord, table: pd.DataFrame, ax: Axes | None, alpha: float, risk: bool
) -> Axes:
    """The markers are the fitted horizons, and the lines between them only guide the eye."""
    ax, follow_up, entries = canvas.axes(ax), record.spec.follow_up, {}
    assert follow_up is not None
    columns = ["estimate", "ci_lower", "ci_upper"]
    drawn = follow_up.measure
    if drawn in ("risk", "survival") and follow_up.n_competing is None:
        drawn = "risk" if risk else "survival"
    if drawn != follow_up.measure:
        table = table.assign(**{column: 1 - table[column] for column in columns})
    name, start = describe.measure(drawn, record.spec), float(drawn == "survival")
    looks = zip(
        table.groupby("dose"), cycle(canvas.COLOURS), cycle(canvas.MARKERS), cycle(canvas.DASHES)
    )
    for (dose, rows), colour, marker, dashes in looks:
        time = np.append(0, rows["horizon"])
        estimate, one, other = (np.append(start, rows[column]) for column in columns)
        band = ax.fill_between(time, one, other, color=colour, alpha=0.15, lw=0)
        look: dict[str, Any] = {"color": colour, "marker": marker, "ls": dashes, "ms": 4.5}
        (line,) = ax.plot(time, estimate, markevery=slice(1, None), **look)
        poor = " (not supported)" * bool(record.unsupported_at(np.array([dose]))[0])
        entries[f"{record.spec.dose_label} = {dose:.6g}{poor}"] = (band, line)
    ax.set_xlim(left=0)
    unit = record.spec.shown(follow_up.time)
    canvas.label_axes(ax, "Days" if unit == "days" else f"Time ({unit})", name, False)
    canvas.legend(ax, entries, f"With {level(alpha)} intervals")
    return ax


def plot_shifts(
    record: ShiftRecord, tables: dict[str, pd.DataFrame], ax: Axes | None, alpha: float
) -> Axes:
    """Each table's effects with their intervals, side by side, and a line at no effect."""
    ax, scale, entries = canvas.axes(ax), next(iter(tables.values()))["scale"][0], {}
    unchanged = record.estimates.value[0] if scale == "mean" else float(scale.endswith("ratio"))
    line = ax.axhline(unchanged, color=canvas.GREY, ls="--", lw=1)
    # The axis of a shift takes in the shift of nothing.
    null = {"by": [0.0], "factor": [1.0]}.get(record.kind, [])
    places = np.union1d(record.sizes, null)
    room = min(np.ptp(places) / 50, np.diff(places).min(initial=np.inf) / (2 * len(tables))) or 0.01
    looks = zip(tables.items(), cycle(canvas.COLOURS), cycle(canvas.MARKERS))
    for j, ((name, table), colour, marker) in enumerate(looks):
        table = table.sort_values("shift")
        at = table["shift"] + room * (j - (len(tables) - 1) / 2)
        ax.vlines(at, table["ci_lower"], table["ci_upper"], color=colour, lw=1.5)
        joined = "" if null else "-"
        (points,) = ax.plot(at, table["estimate"], marker, ls=joined, lw=0.8, color=colour, ms=5)
        entries[f"{name}, {level(alpha)} interval"] = points
    entries["As observed" + " in all rows" * (scale == "mean" and len(tables) > 1)] = line
    ax.update_datalim([(place, unchanged) for place in places])
    ax.autoscale_view()
    if len(places) == 1:  # The groups stand side by side at it, and not at limits of their own.
        ax.set_xticks(places, [f"{places[0]:g}"])
        ax.set_xlim(places[0] - room * len(tables), places[0] + room * len(tables))
    if np.abs(ax.get_ylim()).max() >= 10_000:
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.12g}".replace("-", "−"))
    whole = record.spec.discrete and record.kind != "factor" and len(places) > 1
    canvas.label_axes(ax, describe.shift(record), describe.effect(record.spec, scale), whole)
    canvas.legend(ax, entries)
    return ax
