"""A user's formula in the dose, tabulated so that workers and saved files need run no code."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from .._errors import DoseResponseError
from .._strata.scale import DoseScale
from .._types import Array

_DEGREE = 9
_TOLERANCE = 1e-9  # of a column's root mean square
_MOST_PIECES = 200
_CHECKS = np.linspace(0, 1, 33)


@dataclass(frozen=True)
class FormulaBasis:
    """The formula's columns, made orthonormal, as polynomials between its steps and kinks.

    Attributes
    ----------
    starts, ends : (m,)
        The lowest and highest dose of each piece. A piece starts one float after the last.
    series : (m, 10, columns)
        Each piece's Chebyshev coefficients.
    to_terms
        Turns coefficients into those of the formula's own ``terms``.
    """

    formula: str
    terms: tuple[str, ...]
    support: tuple[float, float]
    spacing: DoseScale
    starts: Array
    ends: Array
    series: Array
    to_terms: Array

    @property
    def degree(self) -> int:
        return len(self.terms) - 1

    def at(self, doses: Array) -> Array:
        return in_pieces(doses, self.starts, self.ends, self.series)

    def slope_at(self, doses: Array) -> Array:
        return in_pieces(doses, self.starts, self.ends, self.series, derivative=True)

    def grid(self, size: int) -> Array:
        return self.spacing.spaced(self.support, size)

    def to_params(self) -> Array:
        return self.to_terms

    def names(self, dose: str) -> list[str]:
        return list(self.terms)

    def describe(self, dose: str) -> str:
        return f"curve {self.formula}"


def in_pieces(
    values: Array, starts: Array, ends: Array, series: Array, derivative: bool = False
) -> Array:
    """(K, columns): the function that ``pieces`` gave, or NaN beyond them."""
    piece = np.minimum(np.searchsorted(ends, values), len(ends) - 1)
    start, width = starts[piece], (ends - starts)[piece]
    width = np.where(width > 0, width, np.inf)
    series = chebyshev.chebder(series, axis=1) if derivative else series
    powers = chebyshev.chebvander(2 * (values - start) / width - 1, series.shape[1] - 1)
    found = np.einsum("kj,kjc->kc", powers, series[piece])
    found[(values < starts[0]) | (values > ends[-1])] = np.nan
    return found * (2 / width)[:, None] if derivative else found


def pieces(
    function: Callable[[Array], Array],
    span: tuple[float, float],
    tolerance: Array | float = _TOLERANCE,
) -> tuple[Array, Array, Array]:
    """The starts, ends and series of polynomials that follow a function whose size is about 1."""
    found: list[tuple[float, float, Array]] = []
    start = span[0]
    while start <= span[1] and len(found) < _MOST_PIECES:
        end, series = _longest_piece(function, start, span[1], tolerance)
        found.append((start, end, series))
        start = float(np.nextafter(end, np.inf))
    starts, ends, series = map(np.array, zip(*found, strict=True))
    return starts, ends, series


def tabulate(
    formula: str,
    terms: tuple[str, ...],
    columns: Callable[[Array], Array],
    support: tuple[float, float],
    spacing: DoseScale,
    span: tuple[float, float],
    observed: Array,
) -> FormulaBasis:
    """The basis for the doses in ``span``. It must reproduce ``columns`` at the ``observed``."""
    grid = spacing.spaced(support, 513)
    root = np.asarray(np.linalg.qr(columns(grid) / np.sqrt(len(grid)), mode="r"))
    size = np.linalg.norm(root, axis=0)
    for j in np.flatnonzero(np.abs(root.diagonal()) <= 1e-9 * size):
        raise DoseResponseError(
            f"The term {terms[j]} of curve_basis is constant or repeats the others between "
            f"{support[0]:g} and {support[1]:g}, the doses that the strata cover. Remove or centre "
            "it, or widen support. A point mass needs no term: it has a value of its own."
        )
    to_terms = np.linalg.inv(root)
    # Rounding error in the terms is magnified as much as they cancel.
    tolerance = np.maximum(_TOLERANCE, 1e-13 * (size @ np.abs(to_terms)))

    def orthonormal(doses: Array) -> Array:
        return columns(doses) @ to_terms

    starts, ends, series = pieces(orthonormal, span, tolerance)
    basis = FormulaBasis(formula, terms, support, spacing, starts, ends, series, to_terms)
    checked = np.append(grid, observed[(span[0] <= observed) & (observed <= span[1])])
    exact = orthonormal(checked)
    good = (np.abs(basis.at(checked) - exact) <= 1e3 * tolerance * (1 + np.abs(exact))).all(axis=1)
    if not good.all():
        raise DoseResponseError(
            f"curve_basis={formula!r} has a spike or too many steps near {checked[~good][0]:g}. "
            "For a single dose that stands apart, use point_mass; otherwise simplify the formula."
        )
    return basis


def _longest_piece(
    function: Callable[[Array], Array], start: float, limit: float, tolerance: Array | float
) -> tuple[float, Array]:
    """The furthest dose up to which one polynomial follows the function, found by bisection."""
    best = np.pad(function(np.array([start])), ((0, _DEGREE), (0, 0)))
    good, bad, end = start, limit, limit
    while end > good:
        doses = np.append(start + (end - start) * _CHECKS[:-1], end)
        powers = chebyshev.chebvander(2 * (doses - start) / (end - start) - 1, _DEGREE)
        values = function(doses)
        series = np.linalg.lstsq(powers, values, rcond=None)[0]
        if (np.abs(powers @ series - values) <= tolerance * (1 + np.abs(values))).all():
            good, best = end, series
        else:
            bad = end
        # Halving never arrives at a step that lies at 0, so try that dose itself.
        end = 0.0 if good < 0 < bad else good + (bad - good) / 2
        if good == 0 and bad - good < 1e-30 * (limit - start):
            break
        if bad == 0 and bad - good < 1e-30 * (limit - start):
            end = float(np.nextafter(0.0, -1))
        if end >= bad > good:
            break
    return good, best
