"""Poisson and negative binomial treatment models, for doses that are counts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc, digamma, gammainc, gammaincc, gammaln

from .._moments import moments
from .._types import Array
from .base import TreatmentRows, Window
from .likelihood import Parametric

# Counts without overdispersion would drive alpha to zero, where gammaln differences cancel.
_LEAST_ALPHA = 1e-5


class _Count(Parametric):
    """Index 0 is the log mean; ``logpdf`` is the log of the probability of a count."""

    def probability(self, window: Window) -> Array:
        if window.half < 1:
            return self.pdf(window.center)
        reach = np.floor(window.half)
        return self.between(window.center - reach - 1, window.center + reach)

    def cdf(self, t: Array) -> Array:
        return np.where(t < 0, 0.0, self._tail(np.floor(np.maximum(t, 0)) + 1, upper=False))

    def sf(self, t: Array) -> Array:
        return np.where(t < 0, 1.0, self._tail(np.floor(np.maximum(t, 0)) + 1, upper=True))

    def _tail(self, count: Array, upper: bool) -> Array:
        """P(T ≥ count) if ``upper``, else P(T < count)."""
        raise NotImplementedError

    def without(self, doses: tuple[float, ...]) -> Parametric:
        return TruncatedCount(self.index, type(self), doses)


@dataclass(frozen=True)
class TruncatedCount(_Count):
    """A count that is none of ``excluded``: the second part of a hurdle model."""

    family: type[_Count]
    excluded: tuple[float, ...]

    @cached_property
    def _whole(self) -> _Count:
        return self.family(self.index)

    @cached_property
    def _lost(self) -> list[Array]:
        return [self._whole.pdf(np.asarray(count)) for count in self.excluded]

    @cached_property
    def _kept(self) -> Array:
        first = -np.expm1(self._whole.logpdf(np.asarray(self.excluded[0])))
        return np.maximum(first - sum(self._lost[1:]), 1e-300)

    def logpdf(self, t: Array) -> Array:
        return self._whole.logpdf(t) - np.log(self._kept)

    def _tail(self, count: Array, upper: bool) -> Array:
        pairs = zip(self.excluded, self._lost, strict=True)
        lost = sum(p * ((dose >= count) == upper) for dose, p in pairs)
        return np.clip((self._whole._tail(count, upper) - lost) / self._kept, 0, 1)

    def score(self, t: Array) -> tuple[Array, ...]:
        scores = self._whole.score(t)
        for count, p in zip(self.excluded, self._lost, strict=True):
            pairs = zip(scores, self._whole.score(np.asarray(count)), strict=True)
            scores = tuple(score + lost * (p / self._kept) for score, lost in pairs)
        return scores


class Poisson(_Count):
    def logpdf(self, t: Array) -> Array:
        return t * self.index[0] - np.exp(self.index[0]) - gammaln(t + 1)

    def _tail(self, count: Array, upper: bool) -> Array:
        return (gammainc if upper else gammaincc)(count, np.exp(self.index[0]))

    def score(self, t: Array) -> tuple[Array, ...]:
        return (t - np.exp(self.index[0]),)

    @classmethod
    def guess(cls, rows: TreatmentRows, weights: Array) -> tuple[Array | float, ...]:
        return (math.log(moments(rows.response, weights)[0]),)


class NegativeBinomial(_Count):
    """The variance is μ + αμ², and index 1 is half of log α."""

    @property
    def alpha(self) -> Array:
        return np.exp(2 * self.index[1]) + _LEAST_ALPHA

    def logpdf(self, t: Array) -> Array:
        alpha = self.alpha
        size, log_total = 1 / alpha, np.log1p(alpha * np.exp(self.index[0]))
        ways = gammaln(t + size) - gammaln(size) - gammaln(t + 1)
        return ways + t * (np.log(alpha) + self.index[0] - log_total) - size * log_total

    def _tail(self, count: Array, upper: bool) -> Array:
        odds = self.alpha * np.exp(self.index[0])
        if upper:
            return betainc(count, 1 / self.alpha, odds / (1 + odds))
        return betainc(1 / self.alpha, count, 1 / (1 + odds))

    def score(self, t: Array) -> tuple[Array, ...]:
        alpha, mean = self.alpha, np.exp(self.index[0])
        by_mean = (t - mean) / (1 + alpha * mean)
        by_size = digamma(t + 1 / alpha) - digamma(1 / alpha) - np.log1p(alpha * mean)
        by_size -= alpha * by_mean
        return by_mean, -2 * np.exp(2 * self.index[1]) / alpha**2 * by_size

    @classmethod
    def guess(cls, rows: TreatmentRows, weights: Array) -> tuple[Array | float, ...]:
        mean, variance = moments(rows.response, weights)
        return math.log(mean), 0.5 * math.log(max(variance / mean - 1, 0.5) / mean)

    def constants(self) -> dict[str, float]:
        return {"alpha": float(self.alpha.mean())}

    @property
    def degenerate(self) -> bool:
        return bool((self.alpha * np.exp(self.index[0])).mean() < 0.05)
