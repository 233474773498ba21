"""The sampling design: which rows are independent, and so are resampled together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ._linalg import positive_part
from ._survey import ReplicatePlan, StratifiedPlan
from ._types import Array


@dataclass(frozen=True)
class Sampling:
    """n independent rows, clusters, or a survey. It gives covariances, df and replicate weights.

    Attributes
    ----------
    factors
        Each row's cluster, numbered from 0: none, one, or two for two-way clustering. A survey's
        PSUs are clusters.
    survey, units
        A survey's design, and each row's PSU in it, or its column of the replicate weights.
    whole, rows
        For a group of ``by``: the whole population's design, and the group's rows in it. Its
        replicates are its rows in the whole population's.
    """

    n: int
    factors: tuple[Array, ...] = ()
    survey: StratifiedPlan | ReplicatePlan | None = None
    units: Array | None = None
    whole: Sampling | None = None
    rows: Array | None = None

    @property
    def two_way(self) -> bool:
        return len(self.factors) > 1

    @property
    def n_clusters(self) -> int | None:
        """With two-way clustering, the smaller number."""
        return min((int(codes.max()) + 1 for codes in self.factors), default=None)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of a covariance; None if they are as good as infinite."""
        return self.survey.df if self.survey else self.n_clusters and self.n_clusters - 1

    @property
    def independent(self) -> bool:
        return not self.factors and self.survey is None

    @property
    def given_replicates(self) -> ReplicatePlan | None:
        return self.survey if isinstance(self.survey, ReplicatePlan) else None

    @property
    def unsampled(self) -> Array | None:
        """In a finite population: for each row, the root of the share that was not sampled."""
        plan = self.survey
        if not isinstance(plan, StratifiedPlan) or plan.fractions is None:
            return None
        return np.sqrt(1 - plan.fractions)[plan.stratum][self.units]

    @property
    def label(self) -> str:
        """Of a robust covariance."""
        return "survey" if self.survey else "cluster" if self.factors else "HC3"

    @property
    def resampled(self) -> Sampling:
        """The part of the design that replicates show: the first factor's clusters."""
        return replace(self, factors=self.factors[:1]) if self.two_way else self

    def take(self, rows: Array | slice) -> Sampling:
        factors = tuple(codes[rows] for codes in self.factors)
        units = None if self.units is None else self.units[rows]
        return Sampling(len(np.arange(self.n)[rows]), factors, self.survey, units)

    def covariance(self, influence: Array) -> Array:
        """The covariance of r estimates, from each row's (r, n) contribution to their error."""
        if self.survey is not None and self.units is not None:
            return self.survey.covariance(influence, self.units)
        if not self.factors:
            return influence @ influence.T

        def one_way(codes: Array) -> Array:
            count = codes.max() + 1
            return np.sqrt(count / (count - 1)) * sum_by_cluster(influence, codes)

        return self.combined(one_way, floored=True)

    def combined(self, one_way: Callable[[Array], Array], floored: bool = False) -> Array:
        """A clustered covariance, from the (r, G) totals that any one set of clusters gives.

        With two factors it is Cameron, Gelbach and Miller's, without any negative eigenvalues. Its
        terms can cancel by chance, so if ``floored``, no variance is below either factor's alone,
        as MacKinnon, Nielsen and Webb advise.
        """
        if isinstance(self.survey, StratifiedPlan):
            return self.survey.spread(one_way(self.factors[0]))
        if not self.two_way:
            return (totals := one_way(self.factors[0])) @ totals.T
        first, second, both = (t @ t.T for t in map(one_way, (*self.factors, self._pairs)))
        total = positive_part(first + second - both, np.sqrt((first + second).diagonal()))
        short = np.maximum(first.diagonal(), second.diagonal()) - total.diagonal()
        return total + np.diag(np.maximum(short, 0)) if floored else total

    @cached_property
    def _pairs(self) -> Array:
        return np.unique(self.factors[0] * self.n + self.factors[1], return_inverse=True)[1]

    def replicate_weights(self, seed: int, b: int) -> Array:
        """What multiplies each row's weight in replicate b, from the b-th child of the seed."""
        if self.whole is not None:
            return self.whole.replicate_weights(seed, b)[self.rows]
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(b,)))
        if self.survey is not None:
            return self.survey.multipliers(generator, b)[self.units]
        units = int(self.factors[0].max()) + 1 if self.factors else self.n
        counts = np.bincount(generator.integers(units, size=units), minlength=units)
        return counts[self.factors[0]] if self.factors else counts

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


def sum_by_cluster(values: Array, codes: Array) -> Array:
    """(r, n) values summed to (r, G)."""
    return np.array([np.bincount(codes, row) for row in values])
