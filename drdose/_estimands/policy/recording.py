"""How a dose was recorded: on a coarse grid or not, and with which heaps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._design import Design
from ..._moments import moments
from ..._strata.masses import LEAST_AT_MASS, NEIGHBOURS, STANDS_OUT
from ..._types import Array

# A grid is coarse if a standard deviation has fewer steps than this.
_STEPS = 30
_SHARED = 0.1  # of the values, which shows that they lie on a grid


@dataclass(frozen=True)
class Recording:
    """Unlike the point masses, this does not depend on any share of the rows, or on a model.

    Attributes
    ----------
    values, counts
        The distinct doses, and each one's number of rows that are no mere copies.
    tied
        Whether the doses are whole numbers, or lie on a coarse grid.
    heaps
        Marks the values that have far more rows than their neighbours.
    """

    values: Array
    counts: Array
    tied: bool
    heaps: Array

    @classmethod
    def of(cls, design: Design) -> Recording:
        values, codes = np.unique(design.dose, return_inverse=True)
        copies = design.n_independent < len(codes)
        counts = np.bincount(codes, design.distinct if copies else None)
        padded = np.pad(counts, NEIGHBOURS)
        beside = np.max(
            [padded[j : j + len(counts)] for j in range(2 * NEIGHBOURS + 1) if j != NEIGHBOURS], 0
        )
        heaps = (counts >= LEAST_AT_MASS) & (counts > STANDS_OUT * beside)
        heaps &= counts - beside > 3 * np.sqrt(counts + beside) - 1  # beyond chance
        spread = math.sqrt(moments(values, np.where(heaps, beside, counts))[1])
        coarse = np.mean(counts > 1) > _SHARED and _STEPS * np.median(np.diff(values)) > spread
        return cls(values, counts, bool(coarse or (values % 1 == 0).all()), heaps)

    @property
    def at_end(self) -> Array:
        """Marks the lowest and the highest value."""
        return np.isin(self.values, self.values[[0, -1]])

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest dose, or infinity for one that is no heap."""
        low, high = np.where(self.heaps[[0, -1]], self.values[[0, -1]], [-math.inf, math.inf])
        return float(low), float(high)
