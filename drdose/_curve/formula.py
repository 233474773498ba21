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

    def _evaluate(self, doses: Array, series: Array) -> tuple[Array, Array]:
        piece = np.minimum(np.searchsorted(self.ends, doses), len(self.ends) - 1)
        start, width = self.starts[piece], (self.ends - self.starts)[piece]
        width = np.where(width > 0, width, np.inf)
        powers = chebyshev.chebvander(2 * (doses - start) / width - 1, series.shape[1] - 1)
        values = np.einsum("kj,kjc->kc", powers, series[piece])
        values[(doses < self.starts[0]) | (doses > self.ends[-1])] = np.nan
        return values, width

    def at(self, doses: Array) -> Array:
        return self._evaluate(doses, self.series)[0]

    def slope_at(self, doses: Array) -> Array:
        values, width = self._evaluate(doses, chebyshev.chebder(self.series, axis=1))
        return values * (2 / width)[:, None]

    def grid(self, size: int) -> Array:
        return self.spacing.spaced(self.support, size)

    def to_params(self) -> Array:
        return self.to_terms

    def names(self, dose: str) -> list[str]:
        return list(self.terms)

    def describe(self, dose: str) -> str:
        return f"curve {self.formula}"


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

    pieces: list[tuple[float, float, Array]] = []
    start = span[0]
    while start <= span[1] and len(pieces) < _MOST_PIECES:
        end, series = _longest_piece(orthonormal, start, span[1], tolerance)
        pieces.append((start, end, series))
        start = float(np.nextafter(end, np.inf))
    starts, ends, series = map(np.array, zip(*pieces, strict=True))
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
    function: Callable[[Array], Array], start: float, limit: float, tolerance: Array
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
