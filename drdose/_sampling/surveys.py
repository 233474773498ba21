"""A survey's design: strata of PSUs, or replicate weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg import chunks
from .._types import Array
from .clusters import Sampling, clustered


@dataclass(frozen=True)
class SurveyRecord:
    """The columns' ``names`` by option; and the whole design's strata and PSUs, or replicates.

    ``lonely`` is how any strata of one PSU were treated. ``design_effect`` is the median, over the
    estimates, of their variance over that in a simple random sample of as many rows.
    """

    names: dict[str, str]
    n_strata: int
    n_psus: int
    lonely: str
    replicates: str
    n_replicates: int
    design_effect: float = float("nan")


@dataclass(frozen=True)
class _SurveySampling(Sampling):
    """``units`` holds each row's PSU, or its column of the replicate weights."""

    units: Array

    label = "survey"
    is_survey = True

    def take(self, rows: Array | slice) -> Sampling:
        units = self.units[rows]
        return replace(self, n=len(units), units=units, whole=None, rows=None)


@dataclass(frozen=True)
class Stratified(_SurveySampling):
    """The PSUs that hold a row of the fit. The others count too, with totals of 0.

    Attributes
    ----------
    has_psus
        If not, each row is one.
    stratum : (PSUs,)
    sizes, inflation : (strata,)
        The number of all PSUs, and what multiplies the stratum's variance, which is 1 unless some
        have one PSU. Such a stratum, if it counts at all, is centred on 0.
    fractions : (strata,) or None
        The share of the population's PSUs that was sampled. The covariance takes no account of it,
        since it shrinks only a part of an estimate's error.
    """

    has_psus: bool
    stratum: Array
    sizes: Array
    inflation: Array
    fractions: Array | None

    @property
    def factors(self) -> tuple[Array, ...]:
        return (self.units,) if self.has_psus else ()

    @property
    def unsampled(self) -> Array | None:
        if self.fractions is None:
            return None
        return np.sqrt(1 - self.fractions)[self.stratum][self.units]

    @cached_property
    def _present(self) -> Array:
        return np.bincount(self.stratum, minlength=len(self.sizes))

    @property
    def df(self) -> int:
        """PSUs less strata, of those that hold a row."""
        return len(self.stratum) - int(np.count_nonzero(self._present))

    def _spread(self, totals: Array) -> Array:
        """The covariance of r estimates, from the (r, PSUs) totals of the rows' influence."""
        several = self.sizes > 1
        means: Array = np.array([np.bincount(self.stratum, row, len(several)) for row in totals])
        means *= several / self.sizes
        scale = self.inflation * np.where(several, self.sizes / np.maximum(self.sizes - 1, 1), 1)
        found = (means * (scale * (self.sizes - self._present))) @ means.T
        for part in chunks(totals.shape[1]):
            apart = totals[:, part] - means[:, self.stratum[part]]
            found += (apart * scale[self.stratum[part]]) @ apart.T
        return found

    def covariance(self, influence: Array) -> Array:
        count = len(self.stratum)
        return self._spread(np.array([np.bincount(self.units, row, count) for row in influence]))

    def combined(self, one_way: Callable[[Array], Array]) -> Array:
        return self._spread(one_way(self.units))

    @cached_property
    def _draws(self) -> tuple[Array, Array, Array]:
        """With all PSUs in order of stratum: each draw's first and number; and our PSUs' places."""
        starts, order = np.cumsum(self.sizes) - self.sizes, np.argsort(self.stratum, kind="stable")
        places = np.empty(len(order), dtype=int)
        before = np.cumsum(self._present) - self._present
        places[order] = np.arange(len(order)) + (starts - before)[self.stratum[order]]
        return starts.repeat(self.sizes - 1), self.sizes.repeat(self.sizes - 1), places

    def _multipliers(self, generator: np.random.Generator, b: int) -> Array:
        """Rao and Wu's bootstrap, which draws n − 1 of a stratum's n PSUs."""
        first, number, places = self._draws
        drawn = np.bincount(first + generator.integers(number), minlength=self.sizes.sum())[places]
        sizes = self.sizes[self.stratum]
        change = drawn * sizes / np.maximum(sizes - 1, 1) - 1
        if (alone := sizes == 1).any():
            change[alone] = generator.choice([-1, 1], alone.sum())
        return (1 + np.sqrt(self.inflation)[self.stratum] * change)[self.units]

    def saved(self) -> dict[str, Any]:
        strata = {"sizes": self.sizes, "factors": self.inflation, "fractions": self.fractions}
        return {"stratum": self.stratum, **strata, "units": self.units}


@dataclass(frozen=True)
class ReplicateWeights(_SurveySampling):
    """The variance is Σ ``scales`` × a replicate's squared distance from the estimate.

    ``ratios`` are the (replicates, rows) weights over the sampling weights. Without ``mse``, the
    distance is from the replicates' mean.
    """

    ratios: Array
    scales: Array
    mse: bool
    given_df: int

    @property
    def df(self) -> int:
        return self.given_df

    def changes(self, influence: Array) -> Array:
        """(r, replicates): how far each moves the estimates, to first order."""
        units = self.units
        parts = (influence[:, i] @ (self.ratios[:, units[i]] - 1).T for i in chunks(len(units)))
        return sum(parts, np.zeros((len(influence), len(self.scales))))

    def scaled(self, changes: Array) -> Array:
        """Such that their sum of squares is the covariance."""
        centre = 0.0 if self.mse else changes[:, self.scales > 0].mean(axis=1, keepdims=True)
        return (changes - centre) * np.sqrt(self.scales)

    def covariance(self, influence: Array) -> Array:
        scaled = self.scaled(self.changes(influence))
        return scaled @ scaled.T

    def _multipliers(self, generator: np.random.Generator, b: int) -> Array:
        return self.ratios[b, self.units]

    def saved(self) -> dict[str, Any]:
        weights = {"ratios": self.ratios, "scales": self.scales, "mse": self.mse, "df": self.df}
        return weights | {"units": self.units}


def restored_sampling(n: int, factors: list[Array], saved: dict[str, Any] | None) -> Sampling:
    """From a design's ``factors``, and what it ``saved``."""
    if saved is None:
        return clustered(n, *factors)
    if "ratios" in saved:
        names = "units", "ratios", "scales", "mse", "df"
        return ReplicateWeights(n, *(saved[name] for name in names))
    strata = saved["stratum"], saved["sizes"], saved["factors"], saved.get("fractions")
    return Stratified(n, saved["units"], bool(factors), *strata)
