"""A natural cubic spline in the dose."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._strata.scale import DoseScale
from .._types import Array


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
    def _curvature(self) -> Array:
        """From the values at the knots to the second derivatives there."""
        gaps, count = np.diff(self.knots), len(self.knots)
        bands = np.diag(2 * (gaps[:-1] + gaps[1:]))
        if count > 3:
            bands += np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)
        bends = np.diff(np.diff(np.eye(count), axis=0) / gaps[:, None], axis=0)
        return np.pad(6 * np.linalg.solve(bands, bends), ((1, 1), (0, 0)))

    def _value_and_slope(self, doses: Array) -> tuple[Array, Array]:
        if self.degree == 0:
            return np.ones((len(doses), 1)), np.zeros((len(doses), 1))
        knots, values, curvature = self.knots, np.eye(len(self.knots)), self._curvature
        inside = np.clip(doses, knots[0], knots[-1])
        j = np.clip(np.searchsorted(knots, inside) - 1, 0, len(knots) - 2)
        gap = np.diff(knots)[j, None]
        b = (inside - knots[j])[:, None] / gap
        a = 1 - b
        value = a * values[j] + b * values[j + 1]
        value += ((a**3 - a) * curvature[j] + (b**3 - b) * curvature[j + 1]) * gap**2 / 6
        slope = (values[j + 1] - values[j]) / gap
        slope += ((1 - 3 * a**2) * curvature[j] + (3 * b**2 - 1) * curvature[j + 1]) * gap / 6
        return value + (doses - inside)[:, None] * slope, slope

    def at(self, doses: Array) -> Array:
        return self._value_and_slope(doses)[0]

    def slope_at(self, doses: Array) -> Array:
        return self._value_and_slope(doses)[1]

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
