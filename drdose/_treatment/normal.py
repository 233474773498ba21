"""The normal treatment model; on a transformed dose it is also the lognormal."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import ndtr

from .._errors import EstimationError
from .._linalg import least_squares
from .._types import Array
from .base import Distribution, TreatmentFit, TreatmentRows, Window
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


class LocationScale(Distribution):
    """A family whose first two indices are a location and a log scale."""

    def standardise(self, t: Array) -> Array:
        return (t - self.index[0]) * np.exp(-self.index[1])

    def units(self) -> tuple[float, ...]:
        return (math.exp(self.index[1].mean()), *super().units()[1:])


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

    @classmethod
    def guess(cls, rows: TreatmentRows, weights: Array) -> tuple[Array | float, ...]:
        return _least_squares_fit(rows, weights).distribution.index

    def constants(self) -> dict[str, float]:
        return {"sigma": math.exp(self.index[1].mean())}

    def probability(self, window: Window) -> Array:
        """Φ(z + h) − Φ(z − h) = 2h φ(z) Σ He_2k(z) h^2k / (2k + 1)!, for one exp a value."""
        h = window.half * np.exp(-self.index[1])
        square = self.standardise(window.center)
        square *= square
        reach = float(h.max()) * (math.sqrt(square.max()) + 3)
        powers = 2 * np.arange(_TERMS)
        terms = int((min(reach, 1e3) ** powers > 1e-9 * _FACTORIALS).sum())
        if h.ndim and terms > _MOST_UNEVEN_TERMS:
            return super().probability(window)
        if terms == _TERMS:
            return self.between(window.center - window.half, window.center + window.half)
        # The series' coefficient of each power of z², by Horner's rule in h².
        coef, h2 = [], h * h
        for column in _SERIES[:terms, :terms].T:
            total = column[-1]
            for c in column[-2::-1]:
                total = total * h2 + c
            coef.append(total * h * (2 * math.exp(-_LOG_ROOT_2PI)))
        result = np.empty_like(square)
        result[...] = coef[-1]
        for c in coef[-2::-1]:
            result *= square
            result += c
        square *= -0.5
        result *= np.exp(square, out=square)
        return result


@dataclass(frozen=True)
class NormalModel(MaximumLikelihood):
    """With a constant scale, maximum likelihood is least squares."""

    family: type[Parametric] = Normal

    def fit(self, rows: TreatmentRows, weights: Array, start: TreatmentFit | None) -> TreatmentFit:
        if rows.scale is None:
            return _least_squares_fit(rows, weights)
        return super().fit(rows, weights, start)


def _least_squares_fit(rows: TreatmentRows, weights: Array) -> TreatmentFit:
    coef = least_squares(rows.location, rows.response, weights)
    mean = coef @ rows.location
    residual = rows.response - mean
    variance = (weights * residual) @ residual / weights.sum()
    if not variance > 0:
        raise EstimationError("The treatment model fits every dose exactly. Simplify it.")
    log_sigma = 0.5 * math.log(variance)
    return TreatmentFit(Normal((mean, np.asarray(log_sigma))), (coef, np.array([log_sigma])))
