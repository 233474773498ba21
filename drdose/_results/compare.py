"""Several fits side by side."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd

from .. import _options
from .._errors import (
    DoseResponseError,
    DoseResponseWarning,
    ExtrapolationWarning,
    OverlapWarning,
    warn,
)
from .._record.records import CategoryRecord, CurveRecord, SlopeRecord
from .._report import columns, describe, numbers, slopes
from .._report.categories import ranges
from .._report.curves import plot_curves
from .._report.facts import facts
from .._report.grid import BLANK, Cell, Column, Grid, literal
from .._report.table import Table, checked_digits
from .._types import Array
from .base import FitResults
from .category.tables import base_of, trend_test, usual_scale
from .contrast import ContrastScale
from .lines import bands_in_words, line_of, reference_dose
from .slope.summary import main_scale, stub_of, with_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._inference.intervals import CI


Fits = Mapping[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class _Asked:
    """``table`` takes a fit to its estimates, whose rows the column ``key`` names.

    ``trend`` holds each fit's p for trend, if the rows are categories.
    """

    table: Callable[..., pd.DataFrame]
    key: str
    stub: str
    title: str
    notes: list[str]
    trend: dict[str, float] | None = None


class Comparison(Table):
    """What :func:`compare` returns: a :class:`Table` with a column for each fit, and a plot.

    ``to_frame()`` is in long form, with a row for each fit and dose. A table of
    contrasts has each estimate in one cell with its interval, and so has its CSV. For categories,
    each fit's p for trend is in the frame's ``attrs["trend"]``.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_paper(1000, seed=1).data
    >>> fits = {
    ...     method: drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", data, method=method).fit(
    ...         n_boot=0
    ...     )
    ...     for method in ("augmented", "weighted")
    ... }
    >>> latex = drdose.compare(fits).as_latex(caption="Two estimators", label="tab:two")
    """

    _key = "dose"

    def __init__(
        self,
        fits: Fits,
        doses: object,
        alpha: float,
        ci: CI,
        digits: int,
        reference: object = None,
        scale: str | None = None,
    ) -> None:
        asked = _asked(fits, doses, reference, scale)
        self._fits, self._level, self._ci = dict(fits), alpha, ci
        self._key, self._dose = asked.key, asked.stub
        parts = [_table(name, fit, asked, alpha, ci) for name, fit in fits.items()]
        frame = pd.concat(parts, ignore_index=True)
        if asked.trend:
            frame.attrs["trend"] = asked.trend
        self._one_cell = "scale" in frame
        kind = "" if ci == "normal" else f" {ci} bootstrap"
        start = "Pointwise " * (asked.key == "dose")
        notes = [f"{start}{columns.level(alpha)}{kind} intervals in brackets.", *asked.notes]
        digits = max(checked_digits(digits) - self._one_cell, 1)
        super().__init__(frame, title=asked.title, notes=notes, alpha=alpha, digits=digits)

    @_options.known_options
    def plot(
        self,
        ax: Axes | None = None,
        *,
        reference: float | Literal["median"] | None = None,
        scale: ContrastScale = "difference",
        bands: bool = True,
    ) -> Axes:
        """Draw each fit's curve over its own support.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        reference : float or "median", optional
            Draw the contrast of each dose with this one. The median is the first fit's. By default
            the figure has the table's reference and scale, if that has any.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            That of the contrasts. A ratio gets a log axis.
        bands : bool, default True
            Whether to shade the pointwise intervals.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if self._key != "dose":
            raise DoseResponseError("plot() draws curves. For these fits, call each one's plot().")
        if reference is None and "reference" in self._frame:
            reference, scale = self._frame["reference"][0], self._frame["scale"][0]
        curves = {name: fit._curve for name, fit in self._fits.items()}
        dose = reference_dose(next(iter(curves.values())), reference, scale)
        lines = {}
        for name, curve in curves.items():
            reference_dose(curve, dose, scale)  # warns if this fit does not reach it
            lines[name] = line_of(curve, dose, scale, "pointwise", self._level, self._ci)
        return plot_curves(lines, ax, bands_in_words(bands, "pointwise", self._level))

    def _cells(self, digits: int) -> tuple[list[Cell], list[list[Cell]]]:
        """The rows' names, and each fit's column; blank where a fit lacks a row."""
        frame, rounded = self._frame, columns.estimates_and_doses(self._frame, digits)
        names = rounded.get(self._key) or list(map(literal, frame[self._key]))
        if self._one_cell:
            lines = [columns.with_intervals(frame, digits)]
        else:
            between = "; " if any("," in cell.plain for cell in rounded["ci_upper"]) else ", "
            pairs = zip(rounded["ci_lower"], rounded["ci_upper"], strict=True)
            limits = ("[" + low + between + high + "]" for low, high in pairs)
            lines = [rounded["estimate"], [replace(cell, tail=BLANK) for cell in limits]]
        # A dose that was asked for twice keeps both of its rows.
        keys = list(zip(names, frame.groupby(["fit", self._key]).cumcount(), strict=True))
        places = {
            (fit, key): i for i, (fit, key) in enumerate(zip(frame["fit"], keys, strict=True))
        }
        rows = list(dict.fromkeys(keys))
        stub = [cell for name, _ in rows for cell in [name, BLANK][: len(lines)]]
        bodies = [
            [
                line[places[fit, key]] if (fit, key) in places else BLANK
                for key in rows
                for line in lines
            ]
            for fit in self._fits
        ]
        if trend := frame.attrs.get("trend"):
            stub.append(literal("p for trend"))
            for fit, body in zip(self._fits, bodies, strict=True):
                body.append(numbers.pvalue(trend[fit], digits))
        return stub, bodies

    def _lay_out(self, digits: int) -> Grid:
        stub, bodies = self._cells(digits)
        made = facts([fit._record for fit in self._fits.values()], digits)
        built = [Column(literal(self._dose), [*stub, *map(literal, made)], "l")]
        for j, (name, body) in enumerate(zip(self._fits, bodies, strict=True)):
            built.append(Column(literal(name), [*body, *(row[j] for row in made.values())], "c"))
        return Grid(self._title, built, self._notes, rules=(len(stub),))

    def _rows(self, digits: int | None) -> list[Sequence[object]]:
        if not self._one_cell:
            return super()._rows(digits)
        stub, bodies = self._cells(self._checked(digits))
        rows = [[cell.plain for cell in row] for row in zip(stub, *bodies, strict=True)]
        return [[self._dose, *self._fits], *rows]


@_options.known_options
def compare(
    fits: Fits,
    *,
    doses: object = None,
    reference: float | str | None = None,
    scale: str | None = None,
    alpha: float = 0.05,
    ci: CI = "normal",
    digits: int = 4,
) -> Comparison:
    """Set fits side by side: their estimates or contrasts, and how each was made.

    Parameters
    ----------
    fits : dict
        Results by name, fitted or loaded. The names head the columns. All are of one kind:
        curves, categories, slopes or policies.
    doses : float or list of float, optional
        For curves. By default, about five round doses inside every fit's support.
    reference : float or str, optional
        For curves, give contrasts with this dose, or with the first fit's ``"median"``. For
        categories, the reference in place of the first fit's.
    scale : str, optional
        That of the contrasts, as in ``contrast()`` or ``effects()``. The default is that of the
        first fit's summary, or for curves a difference.
    alpha : float, default 0.05
        One minus the intervals' level.
    ci : {"normal", "percentile", "basic"}
        The kind of interval. The last two need every fit to have bootstrap replicates.
    digits : int, default 4
        Significant digits, as in :class:`Table`. Contrasts get one fewer.

    Returns
    -------
    Comparison
        Print it, export it as any :class:`Table`, or call its ``plot()``.

    Notes
    -----
    Fits to the same rows are correlated, so whether two intervals overlap is no test of their
    difference.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_paper(1000, seed=1).data
    >>> fits = {
    ...     "Linear": drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", data).fit(n_boot=0),
    ...     "Square": drdose.DoseResponse("y ~ d + I(d**2)", "d ~ x1 + x2", data).fit(n_boot=0),
    ... }
    >>> drdose.compare(fits, doses=[14, 16]).to_frame()[["fit", "dose"]]
          fit  dose
    0  Linear  14.0
    1  Linear  16.0
    2  Square  14.0
    3  Square  16.0
    """
    named = _checked(fits)
    alpha = _options.between("alpha", alpha, 0, 1)
    _options.one_of("ci", ci, ("normal", "percentile", "basic"))
    found = Comparison(named, doses, alpha, ci, digits, reference, scale)
    _warn_if_unlike(named)
    return found


def _asked(fits: Fits, doses: object, reference: object, scale: str | None) -> _Asked:
    first = next(iter(fits.values()))._record
    if isinstance(first, CurveRecord):
        return _curves(fits, doses, reference, scale)
    if doses is not None:
        raise DoseResponseError("doses is for curves, and these fits have rows of their own.")
    if isinstance(first, CategoryRecord):
        return _categories(fits, reference, scale)
    if reference is not None:
        raise DoseResponseError("reference is for curves and categories. Leave it out.")
    return (_slopes if isinstance(first, SlopeRecord) else _shifts)(fits, scale)


def _checked(fits: Fits) -> Fits:
    if not isinstance(fits, Mapping) or not fits:
        raise DoseResponseError(
            "compare needs a dict of results by name, such as {'Adjusted': res1, 'Crude': res2}."
        )
    named = {literal(name).plain: fit for name, fit in fits.items()}
    if len(named) < len(fits):
        raise DoseResponseError(f"The fits need names that print differently, not {list(fits)}.")
    for name, fit in named.items():
        if not isinstance(fit, FitResults):
            raise DoseResponseError(
                f"{name!r} is a {type(fit).__name__}, not drdose results. "
                "Pass what DoseResponse(...).fit() or drdose.load() returns."
            )
    if len({type(fit._record) for fit in named.values()}) > 1:
        kinds = "; ".join(f"{name!r} is a {type(fit).__name__}" for name, fit in named.items())
        raise DoseResponseError(f"The fits must be of one kind, and {kinds}.")
    return named


def _shared_doses(fits: Fits) -> Array:
    specs = {name: fit._record.spec for name, fit in fits.items()}
    low = max(fit.support[0] for fit in fits.values())
    high = min(fit.support[1] for fit in fits.values())
    if low >= high:
        covered = {name: describe.support(fit._record, 4).plain for name, fit in fits.items()}
        ranges = "; ".join(f"{name!r} covers {text}" for name, text in covered.items())
        raise DoseResponseError(
            f"The fits share no range of doses: {ranges}. "
            "Check that the doses have the same units, or fit them with a common support=."
        )
    doses = numbers.round_doses((low, high), any(fit._record.counted for fit in fits.values()))
    return np.union1d(doses, list(set.intersection(*(set(s.point_masses) for s in specs.values()))))


def _warn_if_unlike(fits: Fits) -> None:
    specs = {name: fit._record.spec for name, fit in fits.items()}
    for what, values in {
        "doses": {name: spec.dose_name for name, spec in specs.items()},
        "outcomes": {
            name: spec.outcome_name + " per unit of exposure" * ("exposure" in spec.labels)
            for name, spec in specs.items()
        },
        "measures or horizons": {
            name: describe.quantity(spec)
            for name, spec in specs.items()
            if spec.hazard or (spec.follow_up and spec.follow_up.horizon)
        },
    }.items():
        if len(set(values.values())) > 1:
            listed = "; ".join(f"{name!r} has {value}" for name, value in values.items())
            warn(
                DoseResponseWarning,
                f"The fits have different {what}: {listed}. "
                "Their estimates are comparable only if these are in the same units.",
            )


def _curves(fits: Fits, doses: object, reference: object, scale: str | None) -> _Asked:
    at = _shared_doses(fits) if doses is None else _options.numbers("doses", doses)
    dose = reference_dose(next(iter(fits.values()))._curve, reference, scale or "difference")
    records, notes = {name: fit._record for name, fit in fits.items()}, []
    every = at if dose is None else np.append(at, dose)
    if outside := [name for name, record in records.items() if record.outside(every).any()]:
        notes.append(f"Extrapolated at doses outside its support: {', '.join(outside)}.")
        warn(ExtrapolationWarning, f"{notes[-1]} Choose doses that every fit's strata cover.")
    if poor := [name for name, record in records.items() if record.unsupported_at(every).any()]:
        notes.append(f"The data cannot support some of these doses: {', '.join(poor)}.")
    if any(record.doubtful_at(every).any() for record in records.values()):
        warn(OverlapWarning, f"{notes[-1]} See each fit's supported() and overlap().")
    stub = _joined(fits, lambda r: r.spec.dose_label)
    if dose is None:
        title = f"{_joined(fits, lambda r: describe.quantity(r.spec))} by {stub}"
        return _Asked(lambda fit, **level: fit.curve(at, **level), "dose", stub, title, notes)
    on = scale or "difference"
    title = f"{_joined(fits, lambda r: describe.effect(r.spec, on))}, against {stub} = {dose:.6g}"
    return _Asked(
        lambda fit, **level: fit.contrast(at, dose, on, **level), "dose", stub, title, notes
    )


def _categories(fits: Fits, reference: object, scale: str | None) -> _Asked:
    first = next(iter(fits.values()))._record
    for name, fit in fits.items():
        own, shared = fit._record.categories, first.categories
        if own.names != shared.names or not (own.quantiles or own.ranges() == shared.ranges()):
            raise DoseResponseError(
                f"{name!r} has the categories {own.ranges()}, and the first fit {shared.ranges()}. "
                "Give each fit the same edges and names."
            )
    differ = len({tuple(fit._record.categories.ranges()) for fit in fits.values()}) > 1
    pairs = zip(first.categories.names, ranges(first), strict=True)
    spans = "; ".join(f"{name}: {span}" for name, span in pairs if name != span)
    notes = [f"{spans}{' in the first fit, and other edges in others' * differ}."] * bool(spans)
    on, base = usual_scale(first, scale), first.categories.names[base_of(first, reference)]
    title = f"{_joined(fits, lambda r: describe.effect(r.spec, on))}, against {base}"
    stub = _joined(fits, lambda r: r.spec.dose_label)
    trend = {
        name: _in_fit(name, partial(trend_test, fit._record, on, quiet=True)).pvalue
        for name, fit in fits.items()
    }
    return _Asked(
        lambda fit, **level: fit.effects(on, base, **level), "category", stub, title, notes, trend
    )


def _slopes(fits: Fits, scale: str | None) -> _Asked:
    on = scale or main_scale(next(iter(fits.values()))._record)

    units = {(d.name, d.rule, d.per) for fit in fits.values() for d in fit._record.doses if d.rule}
    differ = len(units) > len({unit[:2] for unit in units})

    def table(fit: Any, **level: Any) -> pd.DataFrame:
        found = fit.effects(on, **level)
        terms = with_terms(fit._record, found)["term"]
        if differ:  # The rows line up without the size of each fit's own SD.
            terms = terms.str.replace(r"^(SD|interquartile range) \(.*?\)", r"\1", regex=True)
        return found.assign(term=terms)

    title = _joined(fits, lambda r: slopes.quantity(r, on))
    notes = ["The dose's spread differs between the fits, and each uses its own."] * differ
    return _Asked(table, "term", stub_of(on), title, notes)


def _shifts(fits: Fits, scale: str | None) -> _Asked:
    on, stub = scale or "difference", _joined(fits, describe.shift)
    title = _joined(fits, lambda r: describe.effect(r.spec, on))
    return _Asked(lambda fit, **level: fit.effects(on, **level), "shift", stub, title, [])


def _joined(fits: Fits, words: Callable[[Any], str]) -> str:
    return " / ".join(dict.fromkeys(words(fit._record) for fit in fits.values()))


def _in_fit(name: str, ask: Callable[[], T]) -> T:
    try:
        return ask()
    except DoseResponseError as error:
        raise DoseResponseError(f"In the fit {name!r}: {error}") from None


def _table(name: str, fit: Any, asked: _Asked, alpha: float, ci: CI) -> pd.DataFrame:
    with warnings.catch_warnings():
        for category in (ExtrapolationWarning, OverlapWarning):  # raised once, with the names
            warnings.simplefilter("ignore", category)
        frame = _in_fit(name, partial(asked.table, fit, alpha=alpha, ci=ci))
    frame.insert(0, "fit", name)
    return frame
