"""Small symmetric systems that may be singular, as when a resample loses a factor level."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from ._errors import EstimationError
from ._types import Array

# Designs are orthonormal, so a relative eigenvalue this small is a direction without data.
_SINGULAR = 1e-12
# A column of unit size with less than this left, after the columns before it, repeats them.
_ALIASED = 1e-10
_CHUNK = 16_384  # rows
CACHED = 32_768  # numbers, in arrays that stay in the processor's cache
MAX_ITERATIONS = 200  # of Newton's method
# On its squared step in standard errors. The step is then taken, which squares the error.
TOLERANCE = 1e-7
# After a Newton step whose square is below this, in standard errors, the information has barely
# changed, and serves again to see whether the fit has converged.
SETTLED = 0.5


def gram(rows: Array, weights: Array) -> Array:
    """``rows @ diag(weights) @ rows.T``, in pieces that stay in the cache."""
    if rows.shape[1] <= _CHUNK:
        return (rows * weights) @ rows.T
    total = np.zeros((len(rows), len(rows)))
    for part in chunks(rows.shape[1]):
        total += gram(rows[:, part], weights[part])
    return total


def rough_exp(values: Array) -> Array:
    """To about seven digits, which a replicate can afford, at several times the speed."""
    found = values.astype(np.float32)
    return np.exp(found, out=found)


def chunks(n: int, size: int = _CHUNK) -> list[slice]:
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def slices(cuts: Array | list[int]) -> list[slice]:
    """The rows between each cut and the next."""
    return list(map(slice, cuts[:-1], cuts[1:]))


def solve_regular(matrix: Array, right: Array, size: float | None = None) -> Array | None:
    """Solve by Cholesky; None if a pivot is tiny beside ``size``, the largest diagonal entry."""
    factor, solution, info = lapack.dposv(matrix, right)
    # On a few numbers, Python's own max and min take a fifth of the time of NumPy's.
    size = max(matrix.diagonal().tolist()) if size is None else size
    pivots = factor.diagonal().tolist()
    regular = info == 0 and min(pivots) ** 2 > 1e-8 * size and math.isfinite(sum(pivots))
    return solution if regular else None


def solve(matrix: Array, right: Array, first: int = 0) -> Array:
    """Solve a positive semi-definite system that is on an even scale.

    If it is singular, the ``first`` unknowns take all that they can explain, and the solution is
    otherwise the one of least norm.
    """
    solution = solve_regular(matrix, right)
    if solution is not None:
        return solution
    if first in (0, len(matrix)):
        return _pseudo_inverse(matrix) @ right
    leading = _pseudo_inverse(matrix[:first, :first])
    explained = leading @ matrix[:first, first:]
    rest = matrix[first:, first:] - matrix[first:, :first] @ explained
    left_over = rest.diagonal() > _ALIASED
    later = _pseudo_inverse(rest * np.outer(left_over, left_over), _ALIASED) * left_over[:, None]
    later = later @ (right[first:] - explained.T @ right[:first])
    return np.concatenate([leading @ right[:first] - explained @ later, later])


def null_space(matrix: Array) -> Array:
    """Columns spanning the directions that :func:`solve` leaves at zero."""
    if solve_regular(matrix, matrix[0]) is not None:
        return matrix[:, :0]
    _, vectors, kept = _spectrum(matrix)
    return vectors[:, ~kept]


def independent(cross: Array, least: float) -> Array:
    """From their cross-products, the columns with more than ``least`` left after those before."""
    found = np.zeros(len(cross), dtype=bool)
    for j in range(len(cross)):
        if cross[j, j] > least:
            found[j], cross = True, cross - np.outer(cross[j], cross[j]) / cross[j, j]
    return found


def psd_root(matrix: Array, scale: Array) -> Array:
    """R such that RR' is the matrix without its negative eigenvalues, in units of ``scale``."""
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def positive_part(matrix: Array, scale: Array) -> Array:
    root = psd_root(matrix, scale)
    return root @ root.T


def least_squares(rows: Array, response: Array, weights: Array) -> Array:
    if rows.shape[1] > _CHUNK:
        return solve(gram(rows, weights), rows @ (weights * response))
    weighted = rows * weights
    return solve(weighted @ rows.T, weighted @ response)


def _pseudo_inverse(matrix: Array, floor: float = 0.0) -> Array:
    values, vectors, kept = _spectrum(matrix)
    kept &= values > floor
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    if not np.isfinite(matrix).all():
        raise EstimationError("The fit overflowed. Look for extreme values in the data.")
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors, values > _SINGULAR * values[-1]
