"""From a DataFrame to columns of cells: what each of our column names means, and its header."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._types import Array
from . import numbers
from .grid import BLANK, Cell, Column, literal

_HEADERS = {
    "estimate": "Estimate",
    "std_err": "Std. error",
    "ci_lower": "CI lower",
    "ci_upper": "CI upper",
    "pvalue": "p-value",
    "statistic": "Statistic",
    "df_denom": "Denom. df",
    "dose": "Dose",
    "mean_dose": "Mean dose",
    "reference": "Reference",
    "scale": "Scale",
    "left": "From",
    "right": "To",
    "slide": "Slide",
    "n": "Rows",
    "ess": "ESS",
    "n_trimmed": "Trimmed",
    "ess_trimmed": "ESS after",
    "ess_at_limit": "ESS at the limit",
    "allowance": "Allowance",
    "supported": "Supported",
    "shift": "Shift",
    "slope": "Slope of",
    "per": "Per",
    "modifier": "Modifier",
    "value": "Value",
    "combination": "Combination",
    "moved": "Moved",
    "outside": "Beyond the data",
    "max_share": "Largest weight",
    "cap_share": "Capped",
    "covariate": "Covariate",
    "before": "Before weighting",
    "after": "After weighting",
    "term": "Term",
    "fit": "Fit",
    "model": "Model",
    "confounder": "Confounder",
    "r2_dose": "R2 dose",
    "r2_outcome": "R2 outcome",
    "lower": "From",
    "upper": "To",
    "robustness_value": "Robustness value",
    "robustness_value_ci": "Of the interval",
    "e_value": "E-value",
    "e_value_ci": "E-value of the interval",
    "fmi": "Missing information",
    "component": "Component",
    "variance": "Variance",
    "std_dev": "Std. dev.",
    "kind": "Kind",
    "response": "Response",
    "share": "Share",
    "horizon": "Horizon",
    "events": "Events",
    "category": "Category",
    "range": "Range",
    "median": "Median",
    "person_time": "Person-time",
    "score": "Score",
    "gain": "Gain",
    "change": "Largest change",
    "std_errors": "In std. errors",
    "on_boundary": "On boundary",
}
_DOSES = ("shift", "dose", "reference", "left", "right")
_SHARES = {"max_share", "cap_share", "moved", "outside", "fmi", "r2_dose", "r2_outcome"}
_SHARES |= {"robustness_value", "robustness_value_ci"}
_ROW_NAMES = (*_DOSES, "slide", "term", "covariate", "fit", "score", "horizon", "category")
WITH_LIMITS = ["estimate", "ci_lower", "ci_upper"]


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def header(name: str, given: Mapping[str, Cell]) -> Cell:
    return given.get(name, literal(_HEADERS.get(name, name)))


def build(
    frame: pd.DataFrame,
    headers: Mapping[str, Cell],
    alpha: float | None,
    digits: int,
    one_cell: bool = False,
) -> tuple[list[Column], int]:
    """The columns, and how many of the first ones name the rows."""
    numeric = _numeric(frame)
    cells = estimates_and_doses(frame, digits)
    titles = {name: header(name, {}) for name in frame}
    if alpha is not None:
        titles["ci_lower"] = literal(f"Lower {level(alpha)}")
        titles["ci_upper"] = literal(f"Upper {level(alpha)}")
    names = list(frame)
    if "left" in numeric and "right" in numeric:
        cells["left"] = _strata(frame, cells["left"], cells["right"])
        titles["left"] = literal("Stratum")
        names.remove("right")
    if one_cell:
        titles["estimate"] = literal(f"Estimate ({f'{level(alpha)} ' if alpha else ''}CI)")
        names = [name for name in names if name not in ("std_err", *WITH_LIMITS[1:])]
        names.sort(key=lambda name: name == "pvalue")
    titles.update(headers)

    columns = []
    for name in names:
        if one_cell and name == "estimate":
            columns.append(Column(titles[name], with_intervals(frame, digits), "c", True))
            continue
        if name not in numeric:
            columns.append(Column(titles[name], [_text(value) for value in frame[name]], "l"))
            continue
        if name not in cells:
            kind = "max_share" if name in frame.attrs.get("shares", ()) else name
            cells[name] = _other(kind, frame[name], numeric[name], digits)
        columns.append(Column(titles[name], cells[name], "r"))
    stub = next((j for j, name in enumerate(names) if name not in _ROW_NAMES), 1)
    return columns, max(stub, 1)


def holds_ratios(frame: pd.DataFrame) -> bool:
    if "scale" not in frame:
        return bool(frame.attrs.get("ratios"))
    return all(str(scale).endswith("ratio") for scale in frame["scale"])


def with_intervals(frame: pd.DataFrame, digits: int) -> list[Cell]:
    values = frame[WITH_LIMITS].to_numpy(dtype=float, na_value=np.nan)
    return numbers.with_intervals(values, digits, holds_ratios(frame), "term" in frame)


def estimates_and_doses(frame: pd.DataFrame, digits: int) -> dict[str, list[Cell]]:
    """The columns that are rounded together with others."""
    numeric = _numeric(frame)
    return _estimates(numeric, digits, by_row="term" in frame) | _doses(numeric, digits)


def _numeric(frame: pd.DataFrame) -> dict[str, Array]:
    return {
        name: values.to_numpy(dtype=float, na_value=np.nan)
        for name, values in frame.items()
        if values.dtype.kind in "iuf"
    }


def _estimates(numeric: dict[str, Array], digits: int, by_row: bool) -> dict[str, list[Cell]]:
    names = [
        name for name in ("estimate", "lower", "upper", "ci_lower", "ci_upper") if name in numeric
    ]
    if not names:
        return {}
    values = np.column_stack([numeric[name] for name in names])
    errors = numeric.get("std_err", np.full(len(values), np.nan))
    rows = numbers.estimates(values, errors, digits, by_row=by_row)
    return {name: [row[j] for row in rows] for j, name in enumerate([*names, "std_err"])}


def _doses(numeric: dict[str, Array], digits: int) -> dict[str, list[Cell]]:
    names = [name for name in _DOSES if name in numeric]
    style = numbers.dose_style(np.array([numeric[name] for name in names]), digits)
    return {name: [style(dose) for dose in numeric[name]] for name in names}


def _strata(frame: pd.DataFrame, left: list[Cell], right: list[Cell]) -> list[Cell]:
    """(left, right], or [left, right] at a lowest edge that has rows on it, or a point mass."""
    width = max((len(cell.plain) for cell in right), default=0)
    opening = np.where(frame["left"] == frame.attrs.get("closed_at"), "[", "(").tolist()
    return [
        "exactly " + low
        if mass
        else bracket + low + ", " + Cell(high.plain.rjust(width), high.rich) + "]"
        for mass, bracket, low, high in zip(
            frame["left"] == frame["right"], opening, left, right, strict=True
        )
    ]


def _other(name: str, given: pd.Series, values: Array, digits: int) -> list[Cell]:
    if given.dtype.kind in "iu":
        if (
            name not in ("n", "events", "person_time") and not (np.abs(values) >= 1e4).any()
        ):  # a year takes no comma
            return [numbers.Style(0)(value) for value in values]
        return [numbers.MISSING if pd.isna(v) else numbers.count(int(v)) for v in given]
    if name == "person_time" and 100 <= values.min() <= values.max() < 1e15:
        return [numbers.count(round(value)) for value in values]
    if name == "median":
        return list(map(numbers.dose_style(values, digits), values))
    if name == "pvalue":
        return [numbers.pvalue(value, digits) for value in values]
    if name in _SHARES:
        return [numbers.percent(value) for value in values]
    fixed = {
        "ess": numbers.Style(-1, commas=True),
        "ess_trimmed": numbers.Style(-1, commas=True),
        "ess_at_limit": numbers.Style(-1, commas=True),
        "statistic": numbers.Style(-max(digits - 2, 1)),
        "before": numbers.Style(-max(digits - 1, 2)),
        "after": numbers.Style(-max(digits - 1, 2)),
    }
    if name in fixed and not (np.abs(values) >= 1e7).any():
        return [fixed[name](value) for value in values]
    return numbers.column(values, digits)


def _text(value: object) -> Cell:
    return BLANK if pd.api.types.is_scalar(value) and pd.isna(value) else literal(value)
