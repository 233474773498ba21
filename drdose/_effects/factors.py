"""The factors whose levels each have an intercept. Z stands for their dummies, side by side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from .._linalg import slices
from .._types import Array


@dataclass(frozen=True)
class UnitEffects:
    """Fixed effects of any number of factors, or the random intercepts of one.

    Attributes
    ----------
    codes : (factors, n)
        Each row's levels. The factor with the most levels, the units, comes first.
    sizes
        The number of levels of each, which add up to G. A resample keeps those that it loses.
    relative : (n,) or None
        Each row's sampling weight over its unit's mean, if ``evened`` is to take that out.
    counted : (n,) of bool, or None
        The rows that a model is fitted to, if it only predicts the others.
    """

    codes: Array
    sizes: tuple[int, ...]
    random: bool
    relative: Array | None = None
    counted: Array | None = None

    @classmethod
    def of(cls, factors: list[Array], random: bool) -> UnitEffects:
        ordered = sorted(factors, key=lambda codes: -codes.max())
        return cls(np.array(ordered), tuple(int(codes.max()) + 1 for codes in ordered), random)

    def take(self, rows: Array) -> UnitEffects:
        relative, counted = (a if a is None else a[rows] for a in (self.relative, self.counted))
        return UnitEffects(
            self.codes.take(rows, axis=1), self.sizes, self.random, relative, counted
        )

    def counting(self, rows: Array) -> UnitEffects:
        return self if rows.all() else replace(self, counted=rows)

    def sampled_with(self, weights: Array) -> UnitEffects:
        relative = weights / self.copies(weights)[self.codes[0]]
        return replace(self, relative=relative) if np.ptp(relative) > 1e-12 else self

    def evened(self, weights: Array) -> Array:
        """With each row's sampling weight replaced by its unit's mean. A resample's counts stay."""
        return weights if self.relative is None else weights / self.relative

    @property
    def n_levels(self) -> int:
        return sum(self.sizes)

    @property
    def n_coefficients(self) -> int:
        """What the effects add to a model with an intercept; a random intercept, none."""
        return 0 if self.random else self.n_levels - len(self.sizes)

    @cached_property
    def periods(self) -> Array:
        """The number of rows of each unit."""
        units = self.codes[0] if self.counted is None else self.codes[0, self.counted]
        return np.bincount(units, minlength=self.sizes[0])

    def copies(self, weights: Array) -> Array:
        """How many times each unit counts: its mean weight, and so the times that it was drawn."""
        return np.bincount(self.codes[0], weights, self.sizes[0]) / np.maximum(self.periods, 1)

    def sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """Z' values, from (n,) to (G,) or from (k, n) to (k, G)."""
        if values.ndim == 2:
            return np.array([self.sums(row, rows) for row in values]).reshape(-1, self.n_levels)
        pairs = zip(self.codes[:, rows], self.sizes, strict=True)
        return np.concatenate([np.bincount(codes, values, size) for codes, size in pairs])

    def sums_of_others(self, values: Array) -> Array:
        """With one factor: for each row, the sum over the other counted rows of its unit."""
        values = values if self.counted is None else values * self.counted
        return self.spread(self.sums(values)) - values

    def variance_given_others(self, prior: float, information: Array | float = 1.0) -> Array:
        """For each row, a random intercept's variance given the unit's other rows' information."""
        each = np.broadcast_to(information, self.codes.shape[1])
        return prior / (1 + prior * self.sums_of_others(each))

    def sums_by(self, values: Array, groups: Array, count: int, rows: slice) -> Array:
        """(count, G): Z' values within each group of these rows."""
        return np.hstack(
            [
                np.bincount(groups * size + codes, values, count * size).reshape(count, size)
                for codes, size in zip(self.codes[:, rows], self.sizes, strict=True)
            ]
        )

    def spread(self, values: Array, rows: slice | Array = slice(None)) -> Array:
        """Z values, from (G,) to (n,) or from (k, G) to (k, n)."""
        owners = slices([0, *accumulate(self.sizes)])
        total = values[..., owners[0]].take(self.codes[0, rows], axis=-1)
        for codes, levels in zip(self.codes[1:, rows], owners[1:], strict=True):
            total += values[..., levels].take(codes, axis=-1)
        return total

    def shrinkage(self, weights: Array, clusters: tuple[Array, ...]) -> Array:
        """The share of each residual's variance that is left to a sum over clusters.

        An effect takes each row's share of its level's weight from that variance. Clustering gives
        it back as far as the level lies in the row's cluster; the rest is lost.
        """
        taken, returned, apart = np.zeros((3, len(weights)))
        for codes in self.codes:
            total = np.maximum(np.bincount(codes, weights)[codes], 1e-300)
            share, together = weights / total, np.zeros(len(weights))
            for groups in clusters:
                cells = np.unique(codes * (groups.max() + 1) + groups, return_inverse=True)[1]
                together = np.maximum(together, np.bincount(cells, weights)[cells] / total)
            free = np.maximum(1 - share, 1e-9)
            taken += share
            returned += share * (together - share) / free
            apart += np.log(free)
        # The shares of crossed factors add up, unless the levels are so small that they cannot.
        left = np.maximum(1 - taken, np.exp(apart) / 2)
        return left / (left + np.maximum(taken - returned, 0))
