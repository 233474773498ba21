"""Several fits side by side."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal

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
from .._record.records import CurveRecord
from .._report import columns, describe, numbers
from .._report.curves import plot_curves
from .._report.grid import BLANK, Cell, Column, Grid, literal
from .._report.table import Table
from .._types import Array
from .contrast import ContrastScale
from .lines import bands_in_words, line_of, reference_dose

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._inference.intervals import CI
    from .results import DoseResponseResults


class Comparison(Table):
    """What :func:`compare` returns: a :class:`Table` with a column for each fit, and a plot.

    ``to_frame()`` and ``as_csv()`` are in long form, with a row for each fit and dose.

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

    def __init__(
        self,
        fits: Mapping[str, DoseResponseResults],
        doses: Array,
        alpha: float,
        ci: CI,
        digits: int,
    ) -> None:
        self._fits = dict(fits)
        self._level, self._ci = alpha, ci
        specs = [fit._record.spec for fit in fits.values()]
        self._dose = " / ".join(dict.fromkeys(spec.dose_label for spec in specs))
        self._quantity = " / ".join(dict.fromkeys(map(describe.quantity, specs)))
        curves = [_curve(name, fit, doses, alpha, ci) for name, fit in fits.items()]
        kind = "" if ci == "normal" else f" {ci} bootstrap"
        notes = [f"Pointwise {columns.level(alpha)}{kind} intervals in brackets."]
        if outside := [name for name, fit in fits.items() if fit._record.outside(doses).any()]:
            notes.append(f"Extrapolated at doses outside its support: {', '.join(outside)}.")
            warn(ExtrapolationWarning, f"{notes[-1]} Choose doses that every fit's strata cover.")
        if poor := [name for name, fit in fits.items() if fit._record.unsupported_at(doses).any()]:
            notes.append(f"The data cannot support some of these doses: {', '.join(poor)}.")
        if any(fit._record.doubtful_at(doses).any() for fit in fits.values()):
            warn(OverlapWarning, f"{notes[-1]} See each fit's supported() and overlap().")
        super().__init__(
            pd.concat(curves, ignore_index=True),
            title=f"{self._quantity} by {self._dose}",
            notes=notes,
            alpha=alpha,
            digits=digits,
        )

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
            Draw the contrast of each dose with this one. The median is the first fit's.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            That of the contrasts. A ratio gets a log axis.
        bands : bool, default True
            Whether to shade the pointwise intervals.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curves = {name: fit._curve for name, fit in self._fits.items()}
        dose = reference_dose(next(iter(curves.values())), reference, scale)
        lines = {}
        for name, curve in curves.items():
            reference_dose(curve, dose, scale)  # warns if this fit does not reach it
            lines[name] = line_of(curve, dose, scale, "pointwise", self._level, self._ci)
        return plot_curves(lines, ax, bands_in_words(bands, "pointwise", self._level))

    def _lay_out(self, digits: int) -> Grid:
        cells = columns.estimates_and_doses(self._frame, digits)
        count = len(self._frame) // len(self._fits)
        facts = _facts([fit._record for fit in self._fits.values()], digits)
        between = "; " if any("," in cell.plain for cell in cells["ci_upper"]) else ", "
        stub = [cell for dose in cells["dose"][:count] for cell in (dose, BLANK)]
        built = [Column(literal(self._dose), [*stub, *map(literal, facts)], "l")]
        for j, name in enumerate(self._fits):
            body = []
            for i in range(j * count, (j + 1) * count):
                interval = "[" + cells["ci_lower"][i] + between + cells["ci_upper"][i] + "]"
                body += [cells["estimate"][i], Cell(interval.plain, interval.rich, BLANK)]
            built.append(Column(literal(name), [*body, *(row[j] for row in facts.values())], "c"))
        return Grid(self._title, built, self._notes, rules=(2 * count,))


@_options.known_options
def compare(
    fits: Mapping[str, DoseResponseResults],
    *,
    doses: object = None,
    alpha: float = 0.05,
    ci: CI = "normal",
    digits: int = 4,
) -> Comparison:
    """Set fits side by side: their curves at common doses, and how each was made.

    Parameters
    ----------
    fits : dict
        Results by name, fitted or loaded. The names head the columns.
    doses : float or list of float, optional
        By default, about five round doses inside every fit's support.
    alpha : float, default 0.05
        One minus the intervals' level.
    ci : {"normal", "percentile", "basic"}
        The kind of interval. The last two need every fit to have bootstrap replicates.
    digits : int, default 4
        Significant digits, as in :class:`Table`.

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
    at = _shared_doses(named) if doses is None else _options.numbers("doses", doses)
    _warn_if_unlike(named)
    return Comparison(named, at, alpha, ci, digits)


def _checked(fits: Mapping[str, DoseResponseResults]) -> dict[str, DoseResponseResults]:
    if not isinstance(fits, Mapping) or not fits:
        raise DoseResponseError(
            "compare needs a dict of results by name, such as {'Adjusted': res1, 'Crude': res2}."
        )
    named = {literal(name).plain: fit for name, fit in fits.items()}
    if len(named) < len(fits):
        raise DoseResponseError(f"The fits need names that print differently, not {list(fits)}.")
    for name, fit in named.items():
        if not isinstance(getattr(fit, "_record", None), CurveRecord):
            raise DoseResponseError(
                f"{name!r} is a {type(fit).__name__}, not drdose results with a curve. "
                "Pass what DoseResponse(...).fit() or drdose.load() returns."
            )
    return named


def _shared_doses(fits: dict[str, DoseResponseResults]) -> Array:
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


def _warn_if_unlike(fits: dict[str, DoseResponseResults]) -> None:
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
                "Their curves are comparable only if these are in the same units.",
            )


def _curve(name: str, fit: DoseResponseResults, doses: Array, alpha: float, ci: CI) -> pd.DataFrame:
    with warnings.catch_warnings():
        for category in (ExtrapolationWarning, OverlapWarning):  # raised once, with the names
            warnings.simplefilter("ignore", category)
        try:
            frame = fit.curve(doses, alpha=alpha, ci=ci)
        except DoseResponseError as error:
            raise DoseResponseError(f"In the fit {name!r}: {error}") from None
    frame.insert(0, "fit", name)
    return frame


def _facts(records: list[CurveRecord], digits: int) -> dict[str, list[Cell]]:
    """Rows of specification: the main ones always, and others where the fits differ."""
    always: dict[str, Callable[[CurveRecord], object]] = {
        "Method": lambda r: r.spec.method,
        "Rows": lambda r: f"{r.spec.nobs:,}",
        "Strata": describe.n_strata,
        "Degree": lambda r: (
            f"{r.basis.degree}" + f" (edf {r.edf:.1f})" * ("smoothness" in r.spec.chosen)
        ),
        "Std. errors": describe.inference_kind,
    }
    if_unlike: dict[str, Callable[[CurveRecord], object]] = {
        "Outcome model": lambda r: r.spec.outcome_formula,
        "Outcome family": lambda r: describe.family(r.spec),
        "Treatment model": lambda r: r.spec.treatment_family and r.spec.treatment_formula,
        "Treatment family": lambda r: r.spec.treatment_family,
        "Treatment scale": lambda r: r.spec.treatment_family and (r.spec.scale_formula or "~ 1"),
        "Flexible": lambda r: "no" if r.learning is None else "yes",
        "Point mass": lambda r: describe.masses(r.spec, digits) or "none",
        "Curve basis": lambda r: r.curve_basis,
        "Weights": lambda r: r.spec.labels.get("weights", "none"),
        "Cap": lambda r: None if r.spec.cap is None else "yes" if r.spec.cap else "no",
        "Trim": lambda r: r.allowance and (r.spec.trim or "none"),
        "Support": lambda r: describe.support(r, digits),
    }
    rows = {name: [fact(r) for r in records] for name, fact in (always | if_unlike).items()}
    rows = {k: row for k, row in rows.items() if k in always or len(set(row) - {None}) > 1}
    kinds = [dict.fromkeys(note.kind for note in r.notes if note.kind) for r in records]
    if any(kinds):
        rows["Warnings"] = [
            ", ".join(kind.removesuffix("Warning") for kind in each) or "none" for each in kinds
        ]
    return {name: [literal("n/a" if v is None else v) for v in row] for name, row in rows.items()}
