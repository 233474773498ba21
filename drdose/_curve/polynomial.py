"""A polynomial in the dose, as in the paper, or in its logarithm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre

from .._strata.scale import DoseScale
from .._types import Array


@dataclass(frozen=True)
class PolynomialBasis:
    """Legendre polynomials of the dose on its ``scale``, with the support mapped to [−1, 1]."""

    support: tuple[float, float]
    degree: int
    scale: DoseScale

    @property
    def _ends(self) -> Array:
        return self.scale(np.array(self.support))

    def _unit(self, doses: Array) -> Array:
        low, high = self._ends
        with np.errstate(all="ignore"):
            unit = 2 * (self.scale(doses) - low) / (high - low) - 1
        return np.where(np.isfinite(unit), unit, np.nan)

    def at(self, doses: Array) -> Array:
        return legendre.legvander(self._unit(doses), self.degree)

    def slope_at(self, doses: Array) -> Array:
        derivative = legendre.legder(np.eye(self.degree + 1), scl=2 / np.ptp(self._ends))
        with np.errstate(all="ignore"):
            return (legendre.legval(self._unit(doses), derivative) * self.scale.slope(doses)).T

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
