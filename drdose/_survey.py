"""A survey's design as arrays: strata of PSUs, or replicate weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._linalg import chunks
from ._types import Array


@dataclass(frozen=True)
class StratifiedPlan:
    """The PSUs that hold a row of the fit. The others count too, with totals of 0.

    Attributes
    ----------
    stratum : (PSUs,)
    sizes, factors : (strata,)
        The number of all PSUs, and what multiplies the stratum's variance, which is 1 unless some
        have one PSU. Such a stratum, if it has a factor, is centred on 0.
    fractions : (strata,) or None
        The share of the population's PSUs that was sampled. The covariance takes no account of it,
        since it shrinks only a part of an estimate's error.
    """

    stratum: Array
    sizes: Array
    factors: Array
    fractions: Array | None = None

    @cached_property
    def _present(self) -> Array:
        return np.bincount(self.stratum, minlength=len(self.sizes))

    @property
    def df(self) -> int:
        """PSUs less strata, of those that hold a row."""
        return len(self.stratum) - int(np.count_nonzero(self._present))

    def spread(self, totals: Array) -> Array:
        """The covariance of r estimates, from the (r, PSUs) totals of the rows' influence."""
        several = self.sizes > 1
        means: Array = np.array([np.bincount(self.stratum, row, len(several)) for row in totals])
        means *= several / self.sizes
        scale = self.factors * np.where(several, self.sizes / np.maximum(self.sizes - 1, 1), 1)
        found = (means * (scale * (self.sizes - self._present))) @ means.T
        for part in chunks(totals.shape[1]):
            apart = totals[:, part] - means[:, self.stratum[part]]
            found += (apart * scale[self.stratum[part]]) @ apart.T
        return found

    def covariance(self, influence: Array, units: Array) -> Array:
        return self.spread(
            np.array([np.bincount(units, row, len(self.stratum)) for row in influence])
        )

    @cached_property
    def _draws(self) -> tuple[Array, Array, Array]:
        """With all PSUs in order of stratum: each draw's first and number; and our PSUs' places."""
        starts, order = np.cumsum(self.sizes) - self.sizes, np.argsort(self.stratum, kind="stable")
        places = np.empty(len(order), dtype=int)
        before = np.cumsum(self._present) - self._present
        places[order] = np.arange(len(order)) + (starts - before)[self.stratum[order]]
        return starts.repeat(self.sizes - 1), self.sizes.repeat(self.sizes - 1), places

    def multipliers(self, generator: np.random.Generator, b: int) -> Array:
        """Rao and Wu's bootstrap, which draws n − 1 of a stratum's n PSUs."""
        first, number, places = self._draws
        drawn = np.bincount(first + generator.integers(number), minlength=self.sizes.sum())[places]
        sizes = self.sizes[self.stratum]
        change = drawn * sizes / np.maximum(sizes - 1, 1) - 1
        if (alone := sizes == 1).any():
            change[alone] = generator.choice([-1, 1], alone.sum())
        return 1 + np.sqrt(self.factors)[self.stratum] * change


@dataclass(frozen=True)
class ReplicatePlan:
    """The variance is Σ ``scales`` × a replicate's squared distance from the estimate.

    ``ratios`` are the (replicates, rows) weights over the sampling weights. Without ``mse``, the
    distance is from the replicates' mean.
    """

    ratios: Array
    scales: Array
    mse: bool
    df: int

    def changes(self, influence: Array, units: Array) -> Array:
        """(r, replicates): how far each moves the estimates, to first order."""
        parts = (influence[:, i] @ (self.ratios[:, units[i]] - 1).T for i in chunks(len(units)))
        return sum(parts, np.zeros((len(influence), len(self.scales))))

    def scaled(self, changes: Array) -> Array:
        """Such that their sum of squares is the covariance."""
        centre = 0.0 if self.mse else changes[:, self.scales > 0].mean(axis=1, keepdims=True)
        return (changes - centre) * np.sqrt(self.scales)

    def covariance(self, influence: Array, units: Array) -> Array:
        scaled = self.scaled(self.changes(influence, units))
        return scaled @ scaled.T

    def multipliers(self, generator: np.random.Generator, b: int) -> Array:
        return self.ratios[b]
