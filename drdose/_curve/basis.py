"""A curve's basis: a natural spline or a polynomial, and the extra column of each point mass."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from scipy.interpolate import CubicSpline

from .._strata.scale import DoseScale
from .._types import Array


class CurveBasis(Protocol):
    """Well-conditioned functions of the dose, as plain data that a saved file can hold."""

    @property
    def degree(self) -> int:
        """The number of columns, less one."""

    def at(self, doses: Array) -> Array:
        """(K, degree + 1); NaN where the basis has no value."""

    def slope_at(self, doses: Array) -> Array:
        """The derivative of ``at``."""

    def grid(self, size: int) -> Array:
        """Doses over the support, closer together where the basis can bend faster."""

    def to_params(self) -> Array:
        """The matrix that turns coefficients into those of the terms that users see."""

    def names(self, dose: str) -> list[str]:
        """Those terms."""

    def describe(self, dose: str) -> str:
        """Such as "polynomial of degree 2"."""


@dataclass(frozen=True)
class WithMasses:
    """At a point mass the curve has a coefficient of its own, and the basis has no part."""

    smooth: CurveBasis
    masses: Array

    def at(self, doses: Array) -> Array:
        if not self.masses.size:
            return self.smooth.at(doses)
        own = doses[:, None] == self.masses
        smooth = np.where(own.any(axis=1, keepdims=True), 0.0, self.smooth.at(doses))
        return np.hstack([smooth, own])

    def padded(self, columns: Array) -> Array:
        """Columns of the smooth part alone, with zeros for the masses' coefficients."""
        return np.pad(columns, ((0, 0), (0, len(self.masses))))


@dataclass(frozen=True)
class SplineBasis:
    """The coefficients are the spline's values at its knots, and beyond those it is straight.

    The ``degree`` + 1 knots span the support. They lie at Chebyshev's points on ``spacing``, closer
    together at the ends, where a natural spline cannot bend and would cut a steep curve's corner.
    With a ``span``, they lie evenly over that, and a penalty is to keep the spline smooth.
    """

    support: tuple[float, float]
    degree: int
    spacing: DoseScale
    span: tuple[float, float] | None = None

    @cached_property
    def knots(self) -> Array:
        if self.span is not None:
            return self.spacing.spaced(self.span, max(self.degree + 1, 2))
        low, high = self.spacing(np.array(self.support))
        places = (1 - np.cos(np.linspace(0, np.pi, max(self.degree + 1, 2)))) / 2
        inner = self.spacing.inverse(low + (high - low) * places[1:-1])
        return np.array([self.support[0], *inner, self.support[1]])

    @cached_property
    def _spline(self) -> CubicSpline:
        values = np.eye(len(self.knots)) if self.degree else np.ones((2, 1))
        return CubicSpline(self.knots, values, bc_type="natural")

    def at(self, doses: Array) -> Array:
        inside = np.clip(doses, self.knots[0], self.knots[-1])
        return self._spline(inside) + (doses - inside)[:, None] * self._spline(inside, 1)

    def slope_at(self, doses: Array) -> Array:
        return self._spline(np.clip(doses, self.knots[0], self.knots[-1]), 1)

    def grid(self, size: int) -> Array:
        return self.spacing.spaced(self.support, size)

    def to_params(self) -> Array:
        """The value at the lowest knot, and the rise from there to each of the others."""
        matrix = np.eye(self.degree + 1)
        matrix[1:, 0] = -1
        return matrix

    def names(self, dose: str) -> list[str]:
        gap = np.diff(self.knots).min()
        texts = [f"{round(knot, 3 - int(np.floor(np.log10(gap)))):.12g}" for knot in self.knots]
        rises = [f"{dose} = {text} against {texts[0]}" for text in texts[1:]]
        return ["Intercept", *rises][: self.degree + 1]

    def describe(self, dose: str) -> str:
        return f"natural cubic spline with {self.degree + 1} knot{'s' * (self.degree > 0)}"


@dataclass(frozen=True)
class PolynomialBasis:
    """Legendre polynomials of the dose on its ``scale``, with the support mapped to [−1, 1].

    If ``tamed``, they go on beyond the support as parabolas, where a high degree would run away.
    """

    support: tuple[float, float]
    degree: int
    scale: DoseScale
    tamed: bool = False

    @property
    def _ends(self) -> Array:
        return self.scale(np.array(self.support))

    def _unit(self, doses: Array) -> Array:
        low, high = self._ends
        with np.errstate(all="ignore"):
            unit = 2 * (self.scale(doses) - low) / (high - low) - 1
        return np.where(np.isfinite(unit), unit, np.nan)

    def _derivative(self, unit: Array, order: int) -> Array:
        return legendre.legval(unit, legendre.legder(np.eye(self.degree + 1), order)).T

    def _split(self, doses: Array) -> tuple[Array, Array]:
        """The doses on the unit scale, as far as the polynomial goes; and the rest, (K, 1)."""
        unit = self._unit(doses)
        inside = np.clip(unit, -1, 1) if self.tamed else unit
        return inside, (unit - inside)[:, None]

    def at(self, doses: Array) -> Array:
        inside, beyond = self._split(doses)
        found = legendre.legvander(inside, self.degree)
        if self.tamed:
            slope, bend = self._at_ends[:, 1 * (inside > 0)]
            found += beyond * (slope + beyond / 2 * bend)
        return found

    def slope_at(self, doses: Array) -> Array:
        inside, beyond = self._split(doses)
        found = self._derivative(inside, 1) + beyond * self._at_ends[1, 1 * (inside > 0)]
        with np.errstate(all="ignore"):
            return found * (2 / np.ptp(self._ends) * self.scale.slope(doses))[:, None]

    @cached_property
    def _at_ends(self) -> Array:
        """The first and second derivatives at −1 and 1."""
        return np.array([self._derivative(np.array([-1.0, 1.0]), order) for order in (1, 2)])

    def grid(self, size: int) -> Array:
        return self.scale.spaced(self.support, size)

    def to_params(self) -> Array:
        matrix = np.zeros((self.degree + 1, self.degree + 1))
        for k in range(self.degree + 1):
            coef = Legendre.basis(k, self._ends).convert(kind=Polynomial).coef
            matrix[: len(coef), k] = coef
        return matrix

    def variable(self, dose: str) -> str:
        return dose if self.scale.origin is None else f"log({dose})"

    def names(self, dose: str) -> list[str]:
        powers = [f"{self.variable(dose)}^{k}" for k in range(2, self.degree + 1)]
        return ["Intercept", self.variable(dose), *powers][: self.degree + 1]

    def describe(self, dose: str) -> str:
        variable = "" if self.scale.origin is None else f" in {self.variable(dose)}"
        return f"polynomial of degree {self.degree}{variable}"
