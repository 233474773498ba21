"""The beta treatment model, for doses between two bounds."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.special import betainc, betaln, digamma, expit, logit

from .._moments import moments
from .._types import Array
from .base import TreatmentRows
from .likelihood import Parametric


class Beta(Parametric):
    """On (0, 1). The indices are the logit of the mean and minus half the log precision."""

    limits = (0.0, 1.0)

    @cached_property
    def _shapes(self) -> tuple[Array, Array]:
        precision = np.exp(-2 * self.index[1])
        return precision * expit(self.index[0]), precision * expit(-self.index[0])

    @cached_property
    def _log_beta(self) -> Array:
        return betaln(*self._shapes)

    def logpdf(self, t: Array) -> Array:
        a, b = self._shapes
        return (a - 1) * np.log(t) + (b - 1) * np.log1p(-t) - self._log_beta

    def cdf(self, t: Array) -> Array:
        return betainc(*self._shapes, t)

    def sf(self, t: Array) -> Array:
        return betainc(*self._shapes[::-1], 1 - t)

    def score(self, t: Array) -> tuple[Array, ...]:
        a, b = self._shapes
        precision = np.exp(-2 * self.index[1])
        total = digamma(precision)
        by_a, by_b = np.log(t) - digamma(a) + total, np.log1p(-t) - digamma(b) + total
        return a * b / precision * (by_a - by_b), -2 * (a * by_a + b * by_b)

    def units(self) -> tuple[float, ...]:
        return min(1.0, math.exp(self.index[1].mean())), 1.0

    @classmethod
    def guess(cls, rows: TreatmentRows, weights: Array) -> tuple[Array | float, ...]:
        mean, variance = moments(rows.response, weights)
        return logit(mean), -0.5 * math.log(max(mean * (1 - mean) / variance - 1, 0.1))

    def constants(self) -> dict[str, float]:
        return {"precision": math.exp(-2 * self.index[1].mean())}
