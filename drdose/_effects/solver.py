"""Solves (Z'WZ + penalty) u = b for the effects u."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._errors import EstimationError
from .._linalg import slices
from .._types import Array
from .factors import UnitEffects

# Up to this many levels besides the units', their system is inverted; beyond, it is iterated.
_MOST_DIRECT = 400
_MAX_ITERATIONS = 10_000
# Where plain iterations shrink the residual more slowly, the levels are worth a multigrid.
_SLOWEST = 0.85
_MOST_LINKS = 50
# Bounds what rounding error puts in the directions without data. It must be far below the weakest
# direction with data, which is about 1 / L² of the strongest for a chain of L levels.
_RIDGE = 1e-13
# The multiplications that a factorisation may take: in any case, and for each entry of the matrix.
_WORK, _WORK_AN_ENTRY = 1e7, 3_000
_DAMPING = 2 / 3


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
        self._factors, self._grids = slices(starts), list[Multigrid]()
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
            others = self._iterate(left, size)
        else:
            others = self._reduced @ left
        units = units - (self._cross @ others).T * self.inverse
        return np.hstack([units, others.T]).reshape(sums.shape)

    def _iterate(self, right: Array, size: Array) -> Array:
        """``size`` is that of the right side before the units took their part of it."""
        weights = self._scale[:, None] ** 2
        enough = np.maximum(1e-20 * (weights * right**2).sum(axis=0), 1e-28 * size**2)
        if not self._grids:
            found = self._conjugate_gradients(right, enough, lambda r: weights * r, _SLOWEST)
            if found is not None:
                return found
            self._grids = [self._multigrid(levels) for levels in self._factors]

        def by_factor(residual: Array) -> Array:
            pairs = zip(self._grids, self._factors, strict=True)
            return np.vstack([grid(residual[levels]) for grid, levels in pairs]) * (weights > 0)

        found = self._conjugate_gradients(right, enough, by_factor, 1.0)
        if found is None:
            raise EstimationError(
                "The fixed effects did not converge: their levels are barely connected. Absorb "
                "fewer factors."
            )
        return found

    def _multigrid(self, levels: slice) -> Multigrid:
        cross, totals = sparse.csr_matrix(self._cross[:, levels]), self._own.diagonal()[levels]
        # A unit in t levels makes t² links. Where those are too many, the levels are well linked.
        many = np.square(np.diff(cross.indptr), dtype=float).sum() > _MOST_LINKS * cross.nnz
        if many:
            return Multigrid(sparse.csr_matrix((len(totals),) * 2), np.where(totals > 0, totals, 1))
        links = cross.T @ (sparse.diags(self.inverse) @ cross)
        return Multigrid(links, np.where(self._scale[levels] > 0, _RIDGE * totals, 1.0))

    def _conjugate_gradients(
        self, residual: Array, enough: Array, inverse: Callable[[Array], Array], rate: float
    ) -> Array | None:
        """With an approximate ``inverse``; None once the residual falls behind this ``rate``."""
        weights, ridge = self._scale**2, _RIDGE * self._own.diagonal()[:, None]
        solution, direction = np.zeros_like(residual), np.zeros_like(residual)
        length, back = np.zeros(len(enough)), self._cross.T
        first = weights @ residual**2
        for k in range(_MAX_ITERATIONS):
            left = weights @ residual**2
            active = left > enough
            if not active.any():
                return solution
            if rate < 1 and (active & (left > 10 * first * rate ** (2 * k))).any():
                break
            guess = inverse(residual)
            earlier, length = length, (residual * guess).sum(axis=0)
            direction = guess + active * length * _reciprocal(earlier) * direction
            image = self._own @ direction + ridge * direction
            image -= back @ (self.inverse[:, None] * (self._cross @ direction))
            step = active * length * _reciprocal((direction * image).sum(axis=0))
            solution, residual = solution + step * direction, residual - step * image
        return None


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
    solver = EffectSolver(effects, ones, ones)
    found, rows = values.astype(float), np.arange(len(values))
    # The solver's error is a share of what it takes out, so a row that lost most is done again.
    for _ in range(4):
        before = found[rows]
        found[rows] = after = before - effects.spread(solver(effects.sums(before)))
        rows = rows[np.linalg.norm(after, axis=1) < 1e-3 * np.linalg.norm(before, axis=1)]
        if not rows.size:
            break
    return found


class Multigrid:
    """For the Laplacian of the symmetric weights ``links``, plus ``ridge`` on its diagonal."""

    def __init__(self, links: Any, ridge: Array) -> None:
        links = sparse.csr_matrix(sparse.triu(links, 1))
        links = links + links.T
        links.eliminate_zeros()
        diagonal = np.ravel(links.sum(axis=1)) + ridge
        self._matrix = sparse.csr_matrix(sparse.diags(diagonal) - links)
        self._order = csgraph.reverse_cuthill_mckee(self._matrix, symmetric_mode=True)
        banded = self._matrix[self._order][:, self._order]
        widths = np.arange(len(ridge)) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
        self._factor: Any = None
        if np.square(widths, dtype=float).sum() <= _WORK + _WORK_AN_ENTRY * banded.nnz:
            self._factor = splu(banded.tocsc(), "NATURAL", diag_pivot_thresh=0.0)
        else:
            self._step = _DAMPING / diagonal[:, None]
            self._merge = merge = _merged(links)
            self._coarse = Multigrid(merge @ links @ merge.T, merge @ ridge)

    def __call__(self, right: Array) -> Array:
        """From (levels, k) to the same shape."""
        if self._factor is not None:
            found = np.empty_like(right)
            found[self._order] = self._factor.solve(right[self._order])
            return found
        found = self._step * right
        found += self._merge.T @ self._coarse(self._merge @ (right - self._matrix @ found))
        return found + self._step * (right - self._matrix @ found)


def _merged(links: Any) -> Any:
    """(groups, levels): each level joins the one to which it has the strongest link."""
    size, edges = links.shape[0], links.tocoo()
    # Ties are broken by a scramble of the pair, or a chain of equal links would become one group.
    scramble = np.sin((edges.row + 1.0) * (edges.col + 1.0))
    order = np.lexsort((edges.data * (1 + 0.01 * scramble), edges.row))
    best = order[links.indptr[1:][np.diff(links.indptr) > 0] - 1]
    joined = sparse.csr_matrix(
        (np.ones(len(best)), (edges.row[best], edges.col[best])), links.shape
    )
    groups = csgraph.connected_components(joined, directed=False)[1]
    return sparse.csr_matrix((np.ones(size), (groups, np.arange(size))))
