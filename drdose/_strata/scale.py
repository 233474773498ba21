"""The scale on which strata, slides and knots are evenly spaced."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array

# A median this near the middle of the support leaves the dose as it is.
_SYMMETRIC = 0.15
_EVEN = 0.01


@dataclass(frozen=True)
class DoseScale:
    """The dose itself, or the log of its distance from an ``origin`` outside the support.

    ``side`` is 1 if the doses lie above the origin and −1 if below, so the scale always rises.
    """

    origin: float | None = None
    side: float = 1.0

    @classmethod
    def centring(cls, support: tuple[float, float], median: float) -> DoseScale:
        """The scale that puts the median in the middle of the support: log d for a lognormal."""
        low, high = support
        place = float(np.clip((median - low) / (high - low), 0.02, 0.98))
        if abs(place - 0.5) <= _SYMMETRIC:
            return cls()
        return cls(low - (high - low) * place**2 / (1 - 2 * place), 1.0 if place < 0.5 else -1.0)

    def milder(self, doses: Array) -> DoseScale:
        """This scale, or the one that spaces these three doses evenly if that bends less."""
        near, middle, far = doses[:: int(self.side)]
        short, long = self.side * (middle - near), self.side * (far - middle)
        if self.origin is None or short <= 0:
            return self
        if long <= (1 + _EVEN) * short:
            return DoseScale()
        other = near - self.side * short**2 / (long - short)
        return DoseScale(
            float(self.side * min(self.side * self.origin, self.side * other)), self.side
        )

    def __call__(self, doses: Array) -> Array:
        if self.origin is None:
            return doses
        return self.side * np.log(self.side * (doses - self.origin))

    def inverse(self, values: Array) -> Array:
        if self.origin is None:
            return values
        return self.origin + self.side * np.exp(self.side * values)

    def slope(self, doses: Array) -> Array:
        return np.ones_like(doses) if self.origin is None else self.side / (doses - self.origin)

    def spaced(self, support: tuple[float, float], count: int) -> Array:
        """``count`` evenly spaced doses, the ends of the support included."""
        low, high = self(np.array(support))
        doses = self.inverse(np.linspace(low, high, count))
        doses[[0, -1]] = support
        return doses
