"""Independent rows, and rows in clusters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._linalg import positive_part
from .._types import Array


@dataclass(frozen=True)
class Sampling:
    """n independent rows. Like each subclass, it gives covariances, df and replicate weights.

    Attributes
    ----------
    whole, rows
        For a group of ``by``: the whole population's design, and the group's rows in it. Its
        replicates are its rows in the whole population's.
    label
        Of a robust covariance.
    """

    n: int
    whole: Sampling | None = field(default=None, kw_only=True)
    rows: Array | None = field(default=None, kw_only=True)

    label: ClassVar[str] = "HC3"
    is_survey: ClassVar[bool] = False

    @property
    def factors(self) -> tuple[Array, ...]:
        """Each row's cluster, numbered from 0: none, one or two. A survey's PSUs are clusters."""
        return ()

    @property
    def df(self) -> int | None:
        """The degrees of freedom of a covariance; None if they are as good as infinite."""
        return self.n_clusters and self.n_clusters - 1

    @property
    def unsampled(self) -> Array | None:
        """In a finite population: for each row, the root of the share that was not sampled."""
        return None

    @property
    def resampled(self) -> Sampling:
        """The part of the design that replicates show."""
        return self

    def take(self, rows: Array | slice) -> Sampling:
        return clustered(len(np.arange(self.n)[rows]), *(codes[rows] for codes in self.factors))

    def covariance(self, influence: Array) -> Array:
        """The covariance of r estimates, from each row's (r, n) contribution to their error."""
        return influence @ influence.T

    def combined(self, one_way: Callable[[Array], Array]) -> Array:
        """A covariance, from the (r, G) totals that any one of the ``factors`` gives."""
        return (totals := one_way(self.factors[0])) @ totals.T

    def _multipliers(self, generator: np.random.Generator, b: int) -> Array:
        return np.bincount(generator.integers(self.n, size=self.n), minlength=self.n)

    def saved(self) -> dict[str, Any] | None:
        """What a pickle needs besides the ``factors``."""
        return None

    @property
    def independent(self) -> bool:
        return not (self.factors or self.is_survey)

    @property
    def two_way(self) -> bool:
        return len(self.factors) > 1

    @property
    def n_clusters(self) -> int | None:
        """With two-way clustering, the smaller number."""
        return min((int(codes.max()) + 1 for codes in self.factors), default=None)

    def replicate_weights(self, seed: int, b: int) -> Array:
        """What multiplies each row's weight in replicate b, from the b-th child of the seed."""
        if self.whole is not None:
            return self.whole.replicate_weights(seed, b)[self.rows]
        seeds = np.random.SeedSequence(seed, spawn_key=(b,))
        return self._multipliers(np.random.default_rng(seeds), b)

    def nests(self, levels: Array) -> bool:
        """Whether there is one cluster factor, and each level of the (k, n) codes lies in one."""
        if len(self.factors) != 1:
            return False
        for codes in levels:
            home = np.zeros(codes.max() + 1, dtype=int)
            home[codes] = self.factors[0]
            if (home[codes] != self.factors[0]).any():
                return False
        return True


@dataclass(frozen=True)
class Clusters(Sampling):
    codes: Array

    label = "cluster"

    @property
    def factors(self) -> tuple[Array, ...]:
        return (self.codes,)

    def covariance(self, influence: Array) -> Array:
        return self.combined(lambda codes: _corrected_totals(influence, codes))

    def _multipliers(self, generator: np.random.Generator, b: int) -> Array:
        return Sampling(int(self.codes.max()) + 1)._multipliers(generator, b)[self.codes]


@dataclass(frozen=True)
class TwoWayClusters(Clusters):
    """Cameron, Gelbach and Miller's covariance. Replicates resample the first factor alone."""

    second: Array

    @property
    def factors(self) -> tuple[Array, ...]:
        return self.codes, self.second

    @property
    def resampled(self) -> Sampling:
        return Clusters(self.n, self.codes, whole=self.whole, rows=self.rows)

    def covariance(self, influence: Array) -> Array:
        """The terms can cancel by chance, so no variance is below either factor's alone, as
        MacKinnon, Nielsen and Webb advise.
        """
        total, least = self._terms(lambda codes: _corrected_totals(influence, codes))
        return total + np.diag(np.maximum(least - total.diagonal(), 0))

    def combined(self, one_way: Callable[[Array], Array]) -> Array:
        return self._terms(one_way)[0]

    def _terms(self, one_way: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The covariance without negative eigenvalues, and the larger one-way variances."""
        first, second, both = (t @ t.T for t in map(one_way, (*self.factors, self._pairs)))
        total = positive_part(first + second - both, np.sqrt((first + second).diagonal()))
        return total, np.maximum(first.diagonal(), second.diagonal())

    @cached_property
    def _pairs(self) -> Array:
        return np.unique(self.codes * self.n + self.second, return_inverse=True)[1]


def clustered(n: int, *factors: Array) -> Sampling:
    """The design of n rows with none, one or two cluster factors."""
    kinds: list[Callable[..., Sampling]] = [Sampling, Clusters, TwoWayClusters]
    return kinds[len(factors)](n, *factors)


def sum_by_cluster(values: Array, codes: Array) -> Array:
    """(r, n) values summed to (r, G)."""
    return np.array([np.bincount(codes, row) for row in values])


def _corrected_totals(influence: Array, codes: Array) -> Array:
    count = codes.max() + 1
    return np.sqrt(count / (count - 1)) * sum_by_cluster(influence, codes)
