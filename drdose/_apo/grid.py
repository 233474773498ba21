"""Rows replaced by a grid, for functions of the treatment model's location alone."""

from __future__ import annotations

import math

import numpy as np

from .._treatment.base import Distribution
from .._types import Array


class LocationGrid:
    """Evenly spaced locations that span the rows'; ``distribution`` has one entry for each.

    If rows also differ in spread, by a few ``classes``, each class has a coarser grid of its own.
    """

    def __init__(self, rows: Distribution, size: int, classes: Array | None = None) -> None:
        location, rest, count = rows.index[0], rows.index[1:], 1
        if classes is not None:
            count = int(classes.max()) + 1
            size = max((size - 1) // math.isqrt(2 * count), 8) + 1
            member = np.zeros(count, dtype=np.intp)
            member[classes] = np.arange(len(classes))
            rest = tuple(np.repeat(index[member], size) if index.ndim else index for index in rest)
        low = location.min()
        step = max((location.max() - low) / (size - 1), 1e-9 * rows.units()[0])
        place = (location - low) * (1 / step)
        self._cell = np.minimum(place.astype(np.intp), size - 2)
        self._part = place - self._cell
        if classes is not None:
            self._cell += classes * size
        self._shape = (count, size)
        self.distribution = rows.at((np.tile(low + step * np.arange(size), count), *rest))

    def gather(self, mass: Array) -> Array:
        """Move the rows' mass to the grid, keeping its total and its mean."""
        size = self._shape[0] * self._shape[1]
        upper = np.bincount(self._cell, mass * self._part, size)
        result = np.bincount(self._cell, mass, size) - upper
        result[1:] += upper[:-1]
        # Splitting a row between two points adds variance; take that back out of each cell.
        excess = np.bincount(self._cell, mass * self._part * (1 - self._part), size)
        excess, bend = excess.reshape(self._shape), np.zeros(self._shape)
        bend[:, 1:-1] = (excess[:, :-2] + excess[:, 1:-1]) / 4
        bend[:, 1] += excess[:, 0] / 4
        bend[:, -2] += excess[:, -2] / 4
        return result - np.convolve(bend.ravel(), [1, -2, 1], mode="same")

    def interpolate(self, values: Array) -> Array:
        """Values on the grid, carried to the rows."""
        return values[self._cell] + self._part * np.diff(values)[self._cell]
