"""Solves (Z'WZ + penalty) u = b for the effects u."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._errors import EstimationError
from .._types import Array
from .factors import UnitEffects

# Up to this many levels besides the units', their system is inverted; beyond, it is iterated.
_MOST_DIRECT = 400
_MAX_ITERATIONS = 10_000


class EffectSolver:
    """The units' equations are diagonal, so they are eliminated, which leaves the other factors'.

    A random intercept is a fixed one with the penalty copies / ``ratio``, where ``ratio`` is its
    variance over the residual's.

    Attributes
    ----------
    totals, inverse
        Each unit's total weight, and 1 over that with the penalty; 0 for a unit without rows.
    """

    def __init__(
        self, effects: UnitEffects, weights: Array, prior: Array, ratio: float = 0.0
    ) -> None:
        """``weights`` are the regression's working weights, and ``prior`` the sampling weights."""
        units, self._count = effects.codes[0], effects.sizes[0]
        self.totals = np.bincount(units, weights, self._count)
        if effects.random:
            self.inverse = ratio * _reciprocal(effects.copies(prior) + ratio * self.totals)
        else:
            self.inverse = _reciprocal(self.totals)
        self._cross: Any = None
        if len(effects.sizes) > 1:
            self._eliminate_units(effects, weights)

    def _eliminate_units(self, effects: UnitEffects, weights: Array) -> None:
        starts = np.cumsum([0, *effects.sizes[1:]])
        others, size = effects.codes[1:] + starts[:-1, None], int(starts[-1])
        self._cross = sum(_table(effects.codes[0], b, weights, self._count, size) for b in others)
        own: Any = sum(_table(a, b, weights, size, size) for a in others for b in others)
        self._scale = np.sqrt(_reciprocal(np.ravel(own.diagonal())))
        self._own, self._reduced = own, None
        if size <= _MOST_DIRECT:
            reduced = _dense(own) - _dense(
                self._cross.T @ (sparse.diags(self.inverse) @ self._cross)
            )
            values, vectors = np.linalg.eigh(reduced * np.outer(self._scale, self._scale))
            # Any constant can move between two factors, which leaves directions without data.
            vectors = vectors[:, values > 1e-10] * self._scale[:, None]
            self._reduced = (vectors / values[values > 1e-10]) @ vectors.T

    def __call__(self, sums: Array) -> Array:
        """From (G,) or (k, G) to effects of the same shape."""
        units = sums[..., : self._count] * self.inverse
        if self._cross is None:
            return units
        left = np.atleast_2d(sums[..., self._count :]).T - self._cross.T @ np.atleast_2d(units).T
        if self._reduced is None:
            size = np.linalg.norm(np.atleast_2d(sums[..., self._count :]) * self._scale, axis=1)
            others = self._conjugate_gradients(left, size)
        else:
            others = self._reduced @ left
        units = units - (self._cross @ others).T * self.inverse
        return np.hstack([units, others.T]).reshape(sums.shape)

    def _conjugate_gradients(self, residual: Array, size: Array) -> Array:
        def times(u: Array) -> Array:
            # The ridge bounds what rounding error puts in the directions without data.
            ridge = 1e-11 * self._own.diagonal()[:, None] * u
            return (
                self._own @ u + ridge - self._cross.T @ (self.inverse[:, None] * (self._cross @ u))
            )

        weights = self._scale[:, None] ** 2
        solution, direction = np.zeros_like(residual), weights * residual
        length = (residual * direction).sum(axis=0)
        enough = 1e-20 * np.maximum(size**2, length)
        for _ in range(_MAX_ITERATIONS):
            active = length > enough
            if not active.any():
                return solution
            image = times(direction)
            step = active * length * _reciprocal((direction * image).sum(axis=0))
            solution, residual = solution + step * direction, residual - step * image
            earlier, length = length, (weights * residual**2).sum(axis=0)
            direction = weights * residual + length * _reciprocal(earlier) * direction
        raise EstimationError(
            "The fixed effects did not converge: their levels are barely connected. Absorb fewer "
            "factors."
        )


def _table(rows: Array, columns: Array, weights: Array, height: int, width: int) -> Any:
    """Weights summed by two codes; sparse unless that would take as much room as the rows do."""
    if height * width <= 4 * len(weights):
        return np.bincount(rows * width + columns, weights, height * width).reshape(height, width)
    return sparse.csr_array((weights, (rows, columns)), shape=(height, width))


def _dense(table: Any) -> Array:
    return table.toarray() if sparse.issparse(table) else np.asarray(table)


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 1e-290)


def without_effects(effects: UnitEffects, values: Array) -> Array:
    """The residuals of (k, n) values from unweighted fixed effects."""
    ones = np.ones(values.shape[-1])
    return values - effects.spread(EffectSolver(effects, ones, ones)(effects.sums(values)))
