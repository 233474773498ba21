"""How fine a grid must be: for the estimates, for their derivatives, and for replicates."""

from __future__ import annotations

import math
from collections.abc import Callable, Container

import numpy as np

from .._types import Array
from .grid import GridSize
from .predict import Predictor

Average = Callable[[Predictor], Array]

# The rows' distinct values of 1/π, which is exact.
DISTINCT = GridSize(())
# With this many locations the error is below 1e-7 of the correction.
_FINEST = GridSize((8193,))
# A standard error needs fewer digits than an estimate.
_FOR_DERIVATIVES = GridSize((2049,))
_DERIVATIVES_ERROR = 1e-4  # of the APOs on a grid with more axes, in the outcome's SDs
# In standard errors: the error in the full sample, and the most that a grid's checks may show.
_FULL_SAMPLE_ERROR, MOST_ERROR = 0.01, 0.04
_MOST_PRODUCTS = 300


def checked_apo(size: GridSize, std_err: Array, predictor: Predictor) -> Array:
    """A replicate starts on this grid, and refines any axis on which it finds too large an error.

    Its corrections can be much larger than the full sample's, and its rows spread much further.
    """
    found = _refined(predictor, size, std_err, steps=2)
    return exact_apo(predictor) if found is None else found[1]


def exact_apo(predictor: Predictor) -> Array:
    """From every row; or to seven digits, if a large sample needs no axis but the location."""
    if predictor.coarsest == DISTINCT:
        return predictor.apo(DISTINCT)
    large = len(predictor.sample.y) > 3 * _FINEST.lattice[0]
    return predictor.apo(_FINEST if large and _one_axis(predictor.coarsest) else None)


def for_derivatives(predictor: Predictor, apo: Array) -> GridSize | None:
    least, sample = predictor.coarsest, predictor.sample
    if least is None or len(sample.y) <= 2 * _FOR_DERIVATIVES.lattice[0]:
        return None
    if _one_axis(least):
        return _FOR_DERIVATIVES
    lattice = (257,) if len(least.lattice) == 1 else (129, 65, 65)[: len(least.lattice)]
    size = GridSize(lattice, tuple(2 if order == 2 else 12 for order in least.orders))
    if not _worthwhile(size, len(sample.y) // 3):
        return None
    allowed = _DERIVATIVES_ERROR * sample.observed.std()
    return size if (np.abs(predictor.apo(size) - apo) <= allowed).all() else None


def for_replicates(predictor: Predictor, apo: Array, std_err: Array) -> GridSize | None:
    """Under the identity link: a coarse lattice that reproduces the full sample's APOs, if one is
    cheaper than the rows.
    """
    size = predictor.coarsest
    if size is None or size == DISTINCT or size.orders:
        return None
    # Half of what a replicate is allowed, so that few of them need a second lattice.
    while found := _refined(predictor, size, std_err / 2, steps=1):
        if (np.abs(found[1] - apo) <= _FULL_SAMPLE_ERROR * std_err).all():
            return found[0]
        size = finer(found[0], range(len(size.lattice)))
    return None


def _refined(
    predictor: Predictor, size: GridSize, std_err: Array, steps: int
) -> tuple[GridSize, Array] | None:
    """The first size that passes its checks, and its APOs; None if the rows are cheaper."""
    while _worthwhile(size, len(predictor.problem.sample.y)) and (grid := predictor.grid(size)):
        found, axes = predictor.with_checks(grid)
        if not math.isfinite(found.sum()):  # A lattice has corners that no row is near.
            break
        failed = {axes[j] for j in (np.abs(found[1:]) > MOST_ERROR * std_err).nonzero()[0]}
        if not failed:
            return size, found[0]
        for _ in range(steps):
            size = finer(size, failed)
    return None


def finer(size: GridSize, axes: Container[int]) -> GridSize:
    """With half as many points again on these axes of the lattice."""
    return GridSize(tuple(3 * k // 2 | 1 if j in axes else k for j, k in enumerate(size.lattice)))


def _one_axis(size: GridSize | None) -> bool:
    return size is not None and len(size.lattice) == 1 and not size.orders


def _worthwhile(size: GridSize, n: int) -> bool:
    """Whether the grid is cheaper than the rows, and its polynomials well conditioned."""
    products = math.prod(size.orders)
    if products > _MOST_PRODUCTS:
        return False
    return len(size.lattice) <= 3 and products * math.prod(size.lattice) < n
