"""The table of categories that a paper prints, and their figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import DoseResponseError
from .._record.records import CategoryRecord
from . import canvas, columns, describe, numbers, to_csv
from .grid import BLANK, Cell, Column, Grid, literal
from .table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In the table's frame, each estimate with its limits.
CELLS = {
    "mean": ("mean", "mean_ci_lower", "mean_ci_upper"),
    "crude": ("crude", "crude_ci_lower", "crude_ci_upper"),
    "estimate": ("estimate", "ci_lower", "ci_upper"),
}


def ranges(record: CategoryRecord) -> list[str]:
    """The edges of quantile groups are rounded, as far as that keeps them apart."""
    if not record.categories.quantiles:
        return record.categories.ranges()
    style = numbers.dose_style(record.categories.edges, 4)
    return record.categories.ranges(lambda edge: style(edge).plain)


def headers(record: CategoryRecord) -> dict[str, str]:
    spec = record.spec
    time = describe.time_unit(spec).capitalize().replace("Units of p", "P") if spec.hazard else ""
    named = ranges(record) != list(record.categories.names)
    return {
        "category": "Category" if named else spec.dose_label,
        "range": spec.dose_label,
        "person_time": time or spec.shown(spec.labels.get("exposure", "array")),
    } | ({"person_time": "Exposure"} if spec.labels.get("exposure") == "array" else {})


def _nouns(record: CategoryRecord, scale: str) -> tuple[str, str]:
    """What a mean and a contrast are called in a header, such as "risk" and "risk ratio"."""
    spec = record.spec
    noun = describe.quantity(spec).partition(" ")[0].lower().replace("probability", "risk")
    noun = "rate" if spec.hazard else noun.replace("cumulative", "risk")
    if scale == "hazard_ratio":
        return noun, "hazard ratio" if spec.hazard else "cumulative hazard ratio"
    if scale == "odds_ratio" or noun not in ("risk", "rate"):
        return noun, scale.replace("_", " ")
    return noun, f"{'hazard' if spec.hazard and scale == 'ratio' else noun} {scale}"


class CategoryTable(Table):
    """A row for each category, and a last for the tests of trend."""

    def __init__(
        self,
        record: CategoryRecord,
        frame: pd.DataFrame,
        scale: str,
        trend: Sequence[float],
        notes: Sequence[str],
        alpha: float,
        digits: int,
    ) -> None:
        """``trend`` holds the crude and the adjusted p-value."""
        spec, (noun, contrast) = record.spec, _nouns(record, scale)
        self._ratio = scale.endswith("ratio")
        names = {"mean": f"Adjusted {noun}", "crude": f"Crude {contrast}"}
        names["estimate"] = f"Adjusted {contrast}"
        # A rare event's rates read better in thousands, and then so do their differences.
        factors = (1, 1000, 100_000) if noun == "rate" else (1,)
        self._factor = next((f for f in factors if f * frame["mean"].max() >= 1), factors[-1])
        unit = describe.time_unit(spec).replace("of person-", "of ") if spec.hazard else ""
        for key in list(names)[: 1 if self._ratio else None] if self._factor > 1 else ():
            names[key] += f" per {self._factor:,} {unit}".rstrip()
        names = {key: f"{name} ({columns.level(alpha)} CI)" for key, name in names.items()}
        names |= {key: name for key, name in headers(record).items() if key in frame}
        self._dose = spec.dose_label
        quantity = describe.quantity(spec) if self._factor > 1 else describe.with_unit(spec)
        if self._factor > 1:
            quantity = quantity.replace(" per unit of ", f" per {self._factor:,} units of ")
        title = f"{quantity}, by category of {spec.dose_label}"
        frame.attrs["trend"] = dict(zip(("crude", "adjusted"), trend, strict=True))
        super().__init__(frame, title=title, notes=notes, headers=names, digits=digits)

    def _printed(self, digits: int) -> tuple[pd.DataFrame, dict[str, list[Cell]]]:
        """The other columns, and those of estimates with their intervals."""
        frame = self._frame
        found: dict[str, list[Cell]] = {}
        for keys in (["mean"], ["crude", "estimate"]):
            values = np.vstack([frame[list(CELLS[key])].to_numpy() for key in keys])
            ratios = self._ratio and len(keys) > 1
            cells = numbers.with_intervals(values * (1 if ratios else self._factor), digits, ratios)
            found |= {key: cells[j * len(frame) :][: len(frame)] for j, key in enumerate(keys)}
        shown = frame.drop(columns=[name for own in CELLS.values() for name in own])
        same = (frame["range"] == frame["category"]).all()
        return shown.drop(columns=["range"] * int(same)), found

    def _trends(self, digits: int) -> list[Cell]:
        return [numbers.pvalue(value, digits) for value in self._frame.attrs["trend"].values()]

    def _lay_out(self, digits: int) -> Grid:
        shown, cells = self._printed(digits)
        built, _ = columns.build(
            shown.drop(columns="range", errors="ignore"), self._headers, None, digits
        )
        spans = (
            Cell(span, span.replace(">=", "≥").replace("<=", "≤")) for span in self._frame["range"]
        )
        names = [
            span if name.plain == span.plain else name + ": " + span
            for name, span in zip(built[0].cells, spans, strict=True)
        ]
        built[0] = Column(literal(self._dose), names, "l")
        built += [Column(self._headers[key], own, "c", True) for key, own in cells.items()]
        last = [literal("p for trend"), *[BLANK] * (len(built) - 3), *self._trends(digits)]
        built = [
            replace(column, cells=[*column.cells, cell])
            for column, cell in zip(built, last, strict=True)
        ]
        return Grid(self._title, built, self._notes, rules=(len(shown),))

    def _rows(self, digits: int | None) -> list[Sequence[object]]:
        shown, cells = self._printed(self._checked(digits))
        texts = {key: [cell.plain for cell in own] for key, own in cells.items()}
        names, *rows = to_csv.rows(shown.assign(**texts), 10)
        tests = [cell.plain for cell in self._trends(self._checked(digits))]
        header = [columns.header(str(name), self._headers).plain for name in names]
        return [header, *rows, ["p for trend", *[""] * (len(header) - 3), *tests]]

    def one_cell(self, digits: int = 3) -> Table:
        return self._with(_digits=self._checked(digits))


def _check_overlay(
    record: CategoryRecord, drawn: canvas.Drawn, scale: str, table: pd.DataFrame
) -> None:
    """A figure that is already there must have this scale, and its reference in this one's."""
    if drawn.entries and drawn.scale is None:
        raise DoseResponseError(
            f"The figure in ax is no curve over {record.spec.dose_label}, so the categories "
            "cannot be laid over it. Pass the Axes of a curve, or leave out ax for a new figure."
        )
    alike = {"ratio", "hazard_ratio"} if record.spec.hazard else set()
    if drawn.scale not in (None, scale) and {drawn.scale, scale} != alike:
        raise DoseResponseError(
            f"The figure in ax has scale={drawn.scale!r}, and this one scale={scale!r}. Draw both "
            f"with the same scale: pass scale={drawn.scale!r} here."
        )
    if (dose := drawn.reference) is None:
        return
    (code,) = record.categories.codes(np.array([dose]))
    own, base = record.categories.names[code], table["reference"][0]
    if own != base:
        raise DoseResponseError(
            f"The curve in ax is compared with {dose:.6g}, which is not in the reference "
            f"category, {base!r}. Pass reference={own!r} here, or give the curve another."
        )


def plot_categories(
    record: CategoryRecord,
    tables: Mapping[str, pd.DataFrame],
    scale: str,
    ax: Axes | None,
    alpha: float,
) -> Axes:
    """Each table's estimates at the categories' median doses. A figure in ``ax`` is kept."""
    ax, ratio, median = canvas.axes(ax), scale.endswith("ratio"), record.counts.median
    fresh, drawn = not ax.has_data(), canvas.drawn_in(ax)
    _check_overlay(record, drawn, scale, next(iter(tables.values())))
    entries = dict(drawn.entries)
    if fresh and ratio:
        canvas.log_scale(ax)
    if fresh and scale != "mean":
        ax.axhline(float(ratio), color=canvas.GREY, lw=0.8, zorder=1.5)
    room = min(np.ptp(median) / 50, np.diff(median).min() / (2 * len(tables)))
    colours = canvas.COLOURS if fresh else canvas.COLOURS[1:]
    looks = zip(tables.items(), cycle(colours), cycle(canvas.MARKERS[1:]))
    for j, ((name, table), colour, marker) in enumerate(looks):
        at = median + room * (j - (len(tables) - 1) / 2)
        ax.vlines(at, table["ci_lower"], table["ci_upper"], color=colour, lw=1.5, zorder=5)
        look: dict[str, Any] = {"color": colour, "ms": 5.5, "zorder": 5}
        (points,) = ax.plot(at, table["estimate"], marker, **look)
        entries[f"{name}, {columns.level(alpha)} interval"] = points
    for edge in np.unique(record.categories.edges):
        entries["Edge between categories"] = ax.axvline(edge, color=canvas.PALE, lw=0.8, zorder=1)
    if fresh:
        dose = f"{record.spec.dose_label} (each category at its median)"
        canvas.label_axes(ax, dose, describe.effect(record.spec, scale), record.spec.discrete)
    canvas.legend(ax, entries, "", scale, drawn.reference)
    return ax
