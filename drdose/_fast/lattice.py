"""Rows replaced by an even lattice over the treatment model's indices.

A function of those is interpolated by a parabola around each point; the cap puts a kink in 1/π,
which one polynomial across an index would follow badly. ``gather`` gives the points the shares,
some of them negative, that average the interpolant exactly as the rows would.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from .._linalg import chunks
from .._treatment.base import Distribution
from .._types import Array

# The weights of a point and its two neighbours, as polynomials in the distance from the point.
_PARABOLAS = np.array([[0, -0.5, 0.5], [1, 0, -1], [0, 0.5, 0.5]])
_THIRD_DIFFERENCE = 0.5 * np.array([[1], [-3], [3], [-1]])


def lattice_indices(rows: Distribution, classes: Array | None) -> list[int]:
    """Those that need an axis. If rows differ in spread by a few classes, each has its own line."""
    return [j for j, index in enumerate(rows.index) if not j or (index.ndim and classes is None)]


class Lattice:
    """``sizes`` are the points along each of ``lattice_indices``. The location varies fastest.

    Attributes
    ----------
    cell : (n,)
        Each row's nearest point, which is never on the rim.
    points
        The treatment model at the ``count`` points.
    """

    def __init__(self, sizes: tuple[int, ...], rows: Distribution, classes: Array | None) -> None:
        self._location, self._unit = rows.index[0], rows.units()[0]
        self._distances: list[Array] = []
        index, self.count, self.cell = list(rows.index), 1, np.zeros(0, dtype=np.intp)
        lines = 1 if classes is None else int(classes.max()) + 1
        if classes is not None:
            sizes = (max((sizes[0] - 1) // math.isqrt(2 * lines), 8) + 1,)
        self.shape, units = (lines, *sizes[::-1]), rows.units()
        line, *places = _places(self.shape)
        for j, size in zip(lattice_indices(rows, classes), sizes, strict=True):
            values, trend = self._detrended(rows.index[j], index[0]) if j else (self._location, 0.0)
            # The rows stay just over half a step inside the two outer points.
            low, high = float(values.min()), float(values.max())
            step = max((high - low) / (size - 2.001), 1e-9 * units[j])
            low -= 0.5005 * step
            distance = (values - low) * (1 / step)
            nearest = np.rint(distance)
            distance -= nearest
            self._distances.append(distance)
            self.cell = (
                self.cell + nearest.astype(np.intp) * self.count if j else nearest.astype(np.intp)
            )
            index[j] = (low + trend) + step * places.pop()
            self.count *= size
        if classes is not None:
            self.cell += classes * self.count
            self.count *= lines
            member = np.zeros(lines, dtype=np.intp)
            member[classes] = np.arange(len(classes))
            index[1:] = [own[member[line]] if own.ndim else own for own in rows.index[1:]]
        self.points = rows.on_grid(tuple(index), lines * sizes[0])

    def _detrended(self, values: Array, locations: Array) -> tuple[Array, Array]:
        """The rows' values less their regression on the location, and that at the ``locations``.

        What is left needs a shorter axis.
        """
        mean = self._location.sum() / len(self._location)
        centred = self._location - mean
        slope = (values @ centred)[..., None] / (
            centred @ centred + 1e-12 * len(centred) * self._unit**2
        )
        return values - slope * centred, slope * (locations - mean)

    def gather(self, share: Array) -> Array:
        """The points' shares, from the rows'."""
        sums = [np.bincount(self.cell, own, self.count) for own in self.terms(share)]
        return self.shares(np.array(sums))

    def interpolate(self, values: Array, out: Array) -> Array:
        """Carry the (q, count) values at the points to the rows, in ``out``, which is (q, n)."""
        coef = self._coefficients(values).swapaxes(0, 1)
        for chunk in chunks(out.shape[1]):
            terms, cell = self.terms(np.ones(1), chunk), self.cell[chunk]
            for row, own in zip(out, coef, strict=True):
                np.einsum("tn,tn->n", own.take(cell, axis=1), terms, out=row[chunk])
        return out

    def terms(self, first: Array, rows: slice = slice(None)) -> Array:
        """``first`` times each product of the distances' powers, along a new first axis."""
        found = first
        for distance in self._distances:
            found = _powers(found, distance[rows])
        return found.reshape(3 ** len(self._distances), *found.shape[len(self._distances) :])

    def shares(self, sums: Array) -> Array:
        """From each cell's sums of ``terms``, (terms, ..., count), to the points' shares."""
        between, stride = sums.shape[1:-1], self.count // self.shape[0]
        for size in self.shape[1:]:
            stride //= size
            below, sums, above = (_PARABOLAS @ sums.reshape(3, -1)).reshape(3, -1, self.count)
            sums[:, :-stride] += below[:, stride:]
            sums[:, stride:] += above[:, :-stride]
        return sums.reshape(*between, self.count)

    def _coefficients(self, values: Array) -> Array:
        """The reverse: from (..., count) values, each cell's coefficients of the ``terms``."""
        found, stride = values, 1
        for size in self.shape[:0:-1]:
            around = [np.roll(found, stride, axis=-1), found, np.roll(found, -stride, axis=-1)]
            found, stride = np.tensordot(_PARABOLAS.T, around, 1), stride * size
        return found.reshape(-1, *values.shape)

    def checks(self, shares: Array, capped: bool) -> Iterator[tuple[int, Array]]:
        """Axes, with shares whose averages exceed the errors along them, as a rule several times.

        One set takes the fourth difference at every other point. Another takes the third
        difference at the rim: of any later axis, which is short, and of the location's if no cap
        stops a steep rise there.
        """
        stride = 1
        for axis, size in enumerate(self.shape[:0:-1]):
            # The rim has no part in this, so nothing crosses from one line to the next.
            kept = (shares * _alternate(self.shape, len(self.shape) - 1 - axis)).ravel()
            yield axis, np.correlate(kept, _fourth_difference(stride), "same").reshape(shares.shape)
            if axis or not capped:
                lines = shares.reshape(-1, size, stride)
                rim = np.zeros_like(lines)
                for own, end in ((rim, lines), (rim[:, ::-1], lines[:, ::-1])):
                    own[:, :4] += (end[:, :1] + end[:, 1:2]) * _THIRD_DIFFERENCE
                yield axis, rim.reshape(shares.shape)
            stride *= size


def _powers(first: Array, values: Array) -> Array:
    """``first`` times the values to the powers 0, 1 and 2, along a new first axis."""
    found = np.empty((3, *np.broadcast(first, values).shape))
    found[0] = first
    for j in (1, 2):
        np.multiply(found[j - 1], values, out=found[j])
    return found


@lru_cache(maxsize=32)
def _places(shape: tuple[int, ...]) -> Array:
    """Each point's place along each axis."""
    return np.indices(shape).reshape(len(shape), -1)


@lru_cache(maxsize=32)
def _alternate(shape: tuple[int, ...], axis: int) -> Array:
    place = _places(shape)[axis]
    return 1.0 * ((place % 2 == 0) & (place >= 2) & (place < shape[axis] - 2))


@lru_cache(maxsize=32)
def _fourth_difference(stride: int) -> Array:
    stencil = np.zeros(4 * stride + 1)
    stencil[::stride] = 1, -4, 6, -4, 1
    return 0.2 * stencil
