"""Student's t, with its degrees of freedom estimated."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import betaln, digamma, stdtr

from .._types import Array
from .base import TreatmentRows
from .likelihood import Parametric
from .normal import LocationScale, Normal

# Doses with normal tails would drive the degrees of freedom to infinity.
_MOST_DF = 1000.0


class Student(LocationScale, Parametric):
    """Index 2 is log(1/df − 1/1000)."""

    @property
    def df(self) -> float:
        return float(1 / (np.exp(self.index[2]) + 1 / _MOST_DF))

    def logpdf(self, t: Array) -> Array:
        df = self.df
        constant = self.index[1] + betaln(df / 2, 0.5) + 0.5 * np.log(df)
        return -(df + 1) / 2 * np.log1p(self.standardise(t) ** 2 / df) - constant

    def cdf(self, t: Array) -> Array:
        return stdtr(self.df, self.standardise(t))

    def sf(self, t: Array) -> Array:
        return stdtr(self.df, -self.standardise(t))

    def score(self, t: Array) -> tuple[Array, ...]:
        df, z = self.df, self.standardise(t)
        pull = (df + 1) * z / (df + z * z)
        by_scale = pull * z - 1
        by_df = digamma((df + 1) / 2) - digamma(df / 2) - np.log1p(z * z / df) + by_scale / df
        return pull * np.exp(-self.index[1]), by_scale, -0.5 * df**2 * np.exp(self.index[2]) * by_df

    @classmethod
    def guess(cls, rows: TreatmentRows, weights: Array) -> tuple[Array | float, ...]:
        location, log_sigma = Normal.guess(rows, weights)
        return location, log_sigma - 0.2, math.log(1 / 6)

    def constants(self) -> dict[str, float]:
        return {"scale": math.exp(self.index[1].mean()), "df": self.df}

    @property
    def degenerate(self) -> bool:
        return self.df > 100
