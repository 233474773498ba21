"""The probability that a row's dose lies in a given set of doses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .base import Distribution
from .two_part import TwoPartDistribution


@dataclass(frozen=True)
class Span:
    """Some doses, each part of which has a weight.

    ``runs`` are two ends on the family's scale and a weight, and ``masses`` a point mass's number,
    from 1, and a weight.
    """

    runs: tuple[tuple[float, float, float], ...]
    masses: tuple[tuple[int, float], ...]

    def probability(self, distribution: Distribution, n: int) -> Array:
        two_part = distribution if isinstance(distribution, TwoPartDistribution) else None
        rest, found = two_part.rest if two_part else distribution, np.zeros(n)
        for *ends, weight in self.runs:
            low, high = (np.full(n, end) for end in ends)
            if np.isfinite(ends).all():
                found += weight * rest.between(low, high)
            elif np.isfinite(ends).any():
                found += weight * (rest.cdf(high) if np.isinf(ends[0]) else rest.sf(low))
            else:
                found += weight
        if two_part is None:
            return found
        at_masses = (weight * two_part.parts[j] for j, weight in self.masses)
        return sum(at_masses, found * two_part.parts[0])
