"""The gamma treatment model, for positive, skewed doses."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import digamma, gammainc, gammaincc, gammaln

from .._moments import moments
from .._types import Array
from .base import TreatmentRows
from .likelihood import Parametric


class Gamma(Parametric):
    """The indices are the log mean and the log coefficient of variation."""

    limits = (0.0, math.inf)

    @property
    def shape(self) -> Array:
        return np.exp(-2 * self.index[1])

    def _ratio(self, t: Array) -> Array:
        return t * np.exp(-self.index[0])

    def logpdf(self, t: Array) -> Array:
        shape, log_t = self.shape, np.log(t)
        constant = shape * (np.log(shape) - 1) - gammaln(shape)
        return shape * (log_t + (1 - self.index[0]) - self._ratio(t)) + (constant - log_t)

    def cdf(self, t: Array) -> Array:
        return gammainc(self.shape, self.shape * self._ratio(t))

    def sf(self, t: Array) -> Array:
        return gammaincc(self.shape, self.shape * self._ratio(t))

    def score(self, t: Array) -> tuple[Array, ...]:
        shape, ratio = self.shape, self._ratio(t)
        by_shape = np.log(ratio) - (ratio - 1) + (np.log(shape) - digamma(shape))
        return shape * (ratio - 1), -2 * shape * by_shape

    def units(self) -> tuple[float, ...]:
        return min(1.0, math.exp(self.index[1].mean())), 1.0

    @classmethod
    def guess(cls, rows: TreatmentRows, weights: Array) -> tuple[Array | float, ...]:
        mean, variance = moments(rows.response, weights)
        return math.log(mean), 0.5 * math.log(variance / mean**2)

    def constants(self) -> dict[str, float]:
        return {"shape": float(self.shape.mean())}
