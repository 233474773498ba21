"""Rows replaced by a grid, for functions of the treatment model's location alone."""

from __future__ import annotations

import numpy as np

from .._treatment.base import Distribution
from .._types import Array


class LocationGrid:
    """Evenly spaced locations that span the rows'; ``distribution`` has one entry for each."""

    def __init__(self, rows: Distribution, size: int) -> None:
        location = rows.index[0]
        low = location.min()
        step = max((location.max() - low) / (size - 1), 1e-9 * rows.units()[0])
        place = (location - low) * (1 / step)
        self._cell = np.minimum(place.astype(np.intp), size - 2)
        self._part = place - self._cell
        self._size = size
        self.distribution = rows.at((low + step * np.arange(size), *rows.index[1:]))

    def gather(self, mass: Array) -> Array:
        """Move the rows' mass to the grid, keeping its total and its mean."""
        upper = np.bincount(self._cell, mass * self._part, self._size)
        result = np.bincount(self._cell, mass, self._size) - upper
        result[1:] += upper[:-1]
        # Splitting a row between two points adds variance; take that back out of each cell.
        excess = np.bincount(self._cell, mass * self._part * (1 - self._part), self._size)
        bend = np.zeros(self._size)
        bend[1:-1] = (excess[:-2] + excess[1:-1]) / 4
        bend[1] += excess[0] / 4
        bend[-2] += excess[-2] / 4
        return result - np.convolve(bend, [1, -2, 1], mode="same")

    def interpolate(self, values: Array) -> Array:
        """Values on the grid, carried to the rows."""
        return values[self._cell] + self._part * np.diff(values)[self._cell]
