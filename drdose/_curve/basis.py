"""What a curve's basis must provide, and the extra column of each point mass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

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
