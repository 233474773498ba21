"""Least squares for all partitions at once: one pass over the rows, not one a partition."""

from __future__ import annotations

import numpy as np

from .._linalg import solve_regular
from .._types import Array
from .sample import Sample


def fit_partitions(sample: Sample, kappa: Array) -> list[Array] | None:
    """Each partition's (β, φ) under the identity link; None if a design is nearly singular.

    The partitions share x, and their strata are unions of the same fine cells. So one pass over
    the rows gives every cross-product, and φ follows from the residuals of the regression on x.
    """
    x, weights = sample.x, sample.weights
    inverse = solve_regular(sample.gram, np.eye(len(x)))
    if inverse is None:
        return None
    y = sample.y if sample.fit_offset is None else sample.y - sample.fit_offset
    beta = inverse @ (x @ (weights * y))
    cells = np.unique(np.concatenate(sample.cuts))
    span = slice(cells[0], cells[-1])
    # Rows that some stratum may trim are summed apart.
    over = np.flatnonzero(kappa > (np.inf if sample.ceilings is None else sample.ceilings.min()))
    weighted, starts = weights * kappa, cells[:-1] - cells[0]
    weighted[over] = 0
    weighted = weighted[span]
    by_cell = np.array([np.add.reduceat(row[span] * weighted, starts) for row in (*x, y, kappa)])

    left = np.concatenate([cuts[:-1] for cuts in sample.cuts])
    right = np.concatenate([cuts[1:] for cuts in sample.cuts])
    slide = np.repeat(np.arange(len(sample.cuts)), [len(cuts) - 1 for cuts in sample.cuts])
    sums = by_cell @ ((left <= cells[:-1, None]) & (cells[:-1, None] < right))
    if sample.ceilings is not None:
        member = (left <= over[:, None]) & (over[:, None] < right)
        trimmed = np.minimum(kappa[over, None], sample.ceilings) * member
        sums[:-1] += (np.vstack([x[:, over], y[over]]) * weights[over]) @ trimmed
        sums[-1] += weights[over] @ trimmed**2
    size = np.sqrt(sums[-1])
    cross = sums[:-2] / size
    explained = inverse @ cross
    # Block diagonal, with a block for each partition; 1 would be a column that x does not explain.
    rest = np.eye(len(size)) - (cross.T @ explained) * (slide == slide[:, None])
    phi = solve_regular(rest, sums[-2] / size - beta @ cross, size=1.0)
    if phi is None:
        return None
    owns = (slide == j for j in range(len(sample.cuts)))
    return [np.concatenate([beta - explained @ (phi * own), (phi / size)[own]]) for own in owns]
