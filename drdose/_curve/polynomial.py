"""A polynomial in the dose, as in the paper, or in its logarithm."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre

from .._strata.scale import DoseScale
from .._types import Array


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
