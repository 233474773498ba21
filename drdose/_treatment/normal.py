"""The normal treatment model; on a transformed dose it is also the lognormal."""

from __future__ import annotations

import math
from bisect import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import ndtr

from .._errors import EstimationError
from .._linalg import least_squares
from .._types import Array
from .base import Distribution, FittedDoses, TreatmentRows, Window
from .likelihood import MaximumLikelihood, Parametric

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_TERMS = 8
_MOST_UNEVEN_TERMS = 6  # if windows differ in width, beyond which quadrature is cheaper
_FACTORIALS = np.array([math.factorial(2 * k + 1) for k in range(_TERMS)], dtype=float)
# Row k holds He_2k(z) / (2k + 1)! as a polynomial in z².
_SERIES = np.array(
    [
        np.pad(hermite_e.herme2poly([0] * 2 * k + [1])[::2], (0, _TERMS - 1 - k)) / _FACTORIALS[k]
        for k in range(_TERMS)
    ]
)
_COLUMNS = (_SERIES * 2.0 ** np.arange(_TERMS)).T.tolist()
# Term k matters, to nine digits, if h (|z| + 3) exceeds the k-th of these.
_REACHES = [float(1e-9 * _FACTORIALS[k]) ** (0.5 / k) for k in range(1, _TERMS)]
_MOST_EXPONENT = 200  # beyond which 1/π may need its ceiling


class LocationScale(Distribution):
    """A family whose first two indices are a location and a log scale."""

    def standardise(self, t: Array) -> Array:
        return (t - self.index[0]) * np.exp(-self.index[1])

    def units(self) -> tuple[float, ...]:
        spread = self.index[1]
        return (math.exp(spread.mean() if spread.ndim else spread), *super().units()[1:])


class Normal(LocationScale, Parametric):
    def logpdf(self, t: Array) -> Array:
        return -0.5 * self.standardise(t) ** 2 - (self.index[1] + _LOG_ROOT_2PI)

    def cdf(self, t: Array) -> Array:
        return ndtr(self.standardise(t))

    def sf(self, t: Array) -> Array:
        return ndtr(-self.standardise(t))

    def score(self, t: Array) -> tuple[Array, ...]:
        z = self.standardise(t)
        return z * np.exp(-self.index[1]), z * z - 1

    def curvature(self, t: Array, scores: tuple[Array, ...]) -> list[list[Array]]:
        return [[np.exp(-2 * self.index[1])], [2 * scores[0], 2 * scores[1] + 2]]

    @classmethod
    def guess(cls, rows: TreatmentRows, weights: Array) -> tuple[Array | float, ...]:
        return _least_squares_fit(rows, weights).distribution.index

    def constants(self) -> dict[str, float]:
        return {"sigma": math.exp(self.index[1].mean())}

    def probability(self, window: Window) -> Array:
        if (found := self._series(window)) is None:
            if window.half.ndim or self.index[1].ndim:
                return super().probability(window)
            return self.between(window.center - window.half, window.center + window.half)
        exponent, series = found
        series *= np.exp(np.negative(exponent, out=exponent), out=exponent)
        return series

    def kappa(self, window: Window) -> Array:
        found = self.quick_kappa(window)
        return super().kappa(window) if found is None else found

    def rough_kappa(self, window: Window) -> Array:
        found = self.quick_kappa(window, rough=True)
        return super().kappa(window) if found is None else found

    def quick_kappa(self, window: Window, rough: bool = False) -> Array | None:
        """For indices of any shape; None if a window is too wide or too far out for the series."""
        if (found := self._series(window, _MOST_EXPONENT, rough)) is None:
            return None
        exponent, series = found
        return np.divide(np.exp(exponent, out=exponent), series, out=series)

    def _series(
        self, window: Window, most: float = math.inf, rough: bool = False
    ) -> tuple[Array, Array] | None:
        """z²/2, and the rest of Φ(z + h) − Φ(z − h) = 2h φ(z) Σ He_2k(z) h^2k / (2k + 1)!.

        That takes one exp a value. None if it needs too many terms, or z²/2 exceeds ``most``.
        If ``rough``, they are in single precision.
        """
        spread = self.index[1]
        inverse = np.exp(-spread) if spread.ndim else math.exp(min(-float(spread), 700))
        h: Any = (window.half if window.half.ndim else float(window.half)) * inverse
        exponent, uneven = window.center - self.index[0], not isinstance(h, float)
        exponent *= inverse * math.sqrt(0.5)
        if rough:
            exponent, h = exponent.astype(np.float32), h.astype(np.float32) if uneven else h
        exponent *= exponent
        largest = float(exponent.max())
        reach = (h.max() if uneven else h) * (math.sqrt(2 * largest) + 3)
        terms = max(bisect(_REACHES, reach) + 1, 2)
        if terms > (_MOST_UNEVEN_TERMS if uneven else _TERMS - 1) or largest > most:
            return None
        # The series' coefficient of each power of z²/2, by Horner's rule in h².
        coef, h2, scale = [], h * h, h * (2 * math.exp(-_LOG_ROOT_2PI))
        for power, column in enumerate(_COLUMNS[:terms]):
            *lower, total = column[power:terms]
            for c in reversed(lower):
                total = total * h2 + c
            coef.append(total * scale)
            scale = scale * h2
        series = exponent * coef.pop()
        series += coef.pop()
        for c in reversed(coef):
            series *= exponent
            series += c
        return exponent, series


@dataclass(frozen=True)
class NormalModel(MaximumLikelihood):
    """With a constant scale, maximum likelihood is least squares."""

    family: type[Parametric] = Normal

    def fit(self, rows: TreatmentRows, weights: Array, start: FittedDoses | None) -> FittedDoses:
        if rows.scale is None:
            return _least_squares_fit(rows, weights)
        return super().fit(rows, weights, start)


def _least_squares_fit(rows: TreatmentRows, weights: Array) -> FittedDoses:
    coef = least_squares(rows.location, rows.response, weights)
    mean = coef @ rows.location
    residual = rows.response - mean
    variance = (weights * residual) @ residual / weights.sum()
    if not variance > 0:
        raise EstimationError("The treatment model fits every dose exactly. Simplify it.")
    log_sigma = 0.5 * math.log(variance)
    return FittedDoses(Normal((mean, np.asarray(log_sigma))), (coef, np.array([log_sigma])))
