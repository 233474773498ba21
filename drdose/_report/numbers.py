"""How many digits a number gets, and in which notation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Context, Decimal

import numpy as np

from .._types import Array
from .grid import BLANK, Cell

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_FLOAT_DIGITS = 15
_SMALLEST = -4
_EXACT = Context(prec=40)
MISSING = Cell("n/a", "n/a")


@dataclass(frozen=True)
class Style:
    """Round to a multiple of ``10 ** last``, and write as a multiple of ``10 ** exponent``."""

    last: int
    exponent: int = 0
    commas: bool = False

    def __call__(self, value: float) -> Cell:
        if math.isnan(value):
            return MISSING
        if math.isinf(value):
            return Cell("inf", "∞", BLANK) if value > 0 else Cell("-inf", "−∞", BLANK)
        scaled = Decimal(float(value)).scaleb(-self.exponent, _EXACT)
        comma = "," if self.commas else ""
        digits = f"{scaled.copy_abs():{comma}.{max(self.exponent - self.last, 0)}f}"
        sign = "-" if value < 0 and digits.strip("0.") else ""
        whole, point, fraction = digits.partition(".")
        tail = Cell(point + fraction, point + fraction)
        if self.exponent:
            tail += Cell(f"e{self.exponent:+03d}", "×10" + raised(self.exponent))
        head = Cell(sign + whole, sign.replace("-", "−") + whole)
        return Cell(head.plain + tail.plain, head.rich + tail.rich, tail)


def raised(power: int) -> str:
    return str(power).translate(_RAISED)


def _power(value: float) -> int:
    """The place of the leading digit: 2 for 345, -3 for 0.001."""
    return int(f"{value:.17e}".partition("e")[2])


def _leading(value: float, digits: int) -> int:
    """The same, after rounding to ``digits``: 1 for 9.99996."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _sizes(values: Array) -> Array:
    sizes = np.abs(np.asarray(values, dtype=float)).ravel()
    return sizes[np.isfinite(sizes) & (sizes > 0)]


def _style(top: int, last: int, commas: bool = True, longest: int = 6) -> Style:
    last = max(last, top - _FLOAT_DIGITS + 1)
    if _SMALLEST <= top <= longest:
        return Style(last, commas=commas and top >= 4)
    return Style(last, exponent=top)


def as_printed(cell: Cell) -> float:
    """The number that a reader would copy from this cell."""
    return math.nan if cell == MISSING else float(cell.plain.replace(",", ""))


def significant(value: float, digits: int) -> Cell:
    top = _leading(value, digits) if math.isfinite(value) else 0
    return _style(top, top - digits + 1)(value)


def count(value: int) -> Cell:
    return Cell(f"{value:,}", f"{value:,}".replace("-", "−"), BLANK)


def percent(share: float) -> Cell:
    cell = Style(-1)(100 * share)
    if cell.tail is None or not math.isfinite(share):
        return cell
    return Cell(cell.plain + "%", cell.rich + "%", cell.tail + "%")


def pvalue(value: float, digits: int) -> Cell:
    style = Style(-min(max(digits - 1, 3), 6))
    if not value < 10.0**style.last:
        return style(value)
    floor = style(10.0**style.last)
    return Cell("<" + floor.plain, "<" + floor.rich, floor.tail)


def column(values: Array, digits: int) -> list[Cell]:
    """Numbers of one kind, with the same decimals unless those would hide the small ones."""
    sizes = _sizes(values)
    if not sizes.size:
        return [Style(0)(value) for value in values]
    top = _leading(sizes.max(), digits)
    if _leading(sizes.min(), digits) <= top - max(digits - 1, 1):
        return [significant(value, digits) for value in values]
    return [_style(top, top - digits + 1)(value) for value in values]


def dose_style(doses: Array, digits: int) -> Style:
    """The fewest decimals that show round doses exactly, and that tell any others apart."""
    doses = np.asarray(doses, dtype=float).ravel()
    sizes = _sizes(doses)
    if not sizes.size:
        return Style(0)
    top = _leading(sizes.max(), _FLOAT_DIGITS)
    distinct = np.unique(doses[np.isfinite(doses)])
    noise = 1e-13 * sizes.max()
    gaps = np.diff(distinct)
    gaps = gaps[gaps > noise]
    last = top - digits + 1
    if gaps.size:
        last = min(last, _leading(gaps.min(), 2) - 1)
    for place in range(top, min(last, top - digits - 1) - 1, -1):
        if all(abs(round(dose, -place) - dose) <= noise for dose in distinct.tolist()):
            return _style(top, place, commas=False)
    return _style(top, last, commas=False)


def estimates(values: Array, errors: Array, digits: int, *, by_row: bool) -> list[list[Cell]]:
    """Rows of estimates and interval ends (k, m), each followed by its standard error (k,).

    All share their decimals, unless ``by_row`` or their sizes differ too much. The largest gets
    ``digits`` digits, and more are added until every standard error shows two.
    """

    def places(block: Array, spread: Array) -> tuple[int, int]:
        sizes, small = _sizes(block), _sizes(spread)
        top = _leading(sizes.max(), digits) if sizes.size else 0
        last = top - digits + 1
        if small.size:
            shown = min(digits, 2)
            last = min(last, _leading(small.min(), shown) - shown + 1)
        return top, last

    top, last = places(values, errors)
    # An estimate without a standard error, among others with one, is at a limit such as 0.
    measured = values[np.isfinite(errors)] if np.isfinite(errors).any() else values
    largest = [_sizes(row).max() for row in measured if _sizes(row).size]
    hidden = bool(largest) and _leading(min(largest), digits) <= last
    by_row = by_row or hidden or top - last >= digits + 3
    tops = [_leading(size, digits) for size in largest]
    # Beside scientific notation, a long whole number would only widen the column.
    longest = 6 if all(_SMALLEST <= place <= 6 for place in tops) else 3
    rows = []
    for row, error in zip(values, errors, strict=True):
        if by_row:
            top, last = places(row, error)
            if row[0] and math.isfinite(row[0]) and _leading(row[0], digits) < top:
                top, last = top - 1, min(last, top - digits)
        # A standard error that is only rounding noise does not earn the estimate more digits.
        noise = top - last >= max(digits + 3, 12)
        style = _style(top, top - digits + 1 if noise else last, longest=longest if by_row else 6)
        rows.append([*map(style, row), significant(error, 2) if noise else style(error)])
    return rows


def with_intervals(values: Array, digits: int, ratios: bool, by_row: bool = False) -> list[Cell]:
    """Such as "1.22 (0.96, 1.54)", from rows of an estimate and its limits.

    The largest estimate gets ``digits`` digits, and a ratio as many decimals as 1 would. More are
    added until no interval's limits are within two units of the last digit.
    """
    if by_row and len(values) > 1:
        return [with_intervals(row[None], digits, ratios)[0] for row in values]
    sizes, widths = _sizes(values[:, 0]), _sizes(values[:, 2] - values[:, 1])
    top = _leading(max(sizes.max(initial=0), widths.min() / 2 if widths.size else 0) or 1, digits)
    last = (0 if ratios else top) - digits + 1
    if widths.size:
        last = min(last, max(_power(widths.min() / 2), last - 6))
    style, found = _style(max(top, 0) if ratios else top, last), []
    rows = [list(map(style, row)) for row in values]
    between = "; " if any("," in cell.plain for row in rows for cell in row) else ", "
    for (estimate, low, high), row in zip(rows, values, strict=True):
        fixed = row[0] == row[1] == row[2] and row[0] in (0, 1)
        cell = estimate + (" (reference)" if fixed else " (" + low + between + high + ")")
        found.append(Cell(cell.plain, cell.rich, BLANK))
    return found


def round_doses(support: tuple[float, float], discrete: bool) -> Array:
    """About five evenly spaced round doses in the support."""
    low, high = support
    power = _power(high - low)
    options = []
    for place in (power, power - 1, power - 2):
        for unit in (5, 2, 1, 2.5):
            step = float(f"{unit}e{place}")
            if not discrete or step.is_integer():
                steps = range(math.floor(low / step), math.ceil(high / step) + 1)
                doses = [float(f"{k * unit}e{place}") for k in steps]
                options.append([dose for dose in doses if low <= dose <= high])
    best = min(options, key=lambda doses: abs(len(doses) - 5.4), default=[])
    return np.array(best or [low, high])
