"""How much each stratum's APO says about the curve.

An APO's own variance is too noisy to weight it by: with few events it is smallest where the APO is
low by chance. A working variance takes its place: the variance function at the curve's mean, over
the stratum's effective sample size, scaled to match the APOs' own variances on the whole.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array

# A stratum whose own variance is more than this many times its working one is weighted by its own.
_WILD = 3
# What the working variance counts for beside a stratum's own, in degrees of freedom.
_PRIOR_DF = 30


@dataclass(frozen=True)
class StratumInformation:
    """For each of all strata.

    Attributes
    ----------
    size
        The effective sample size.
    cov, overlaps : (S, S)
        The APOs' covariance, and the correlation that shared doses give them.
    bias
        How far poor overlap may have moved the APO.
    limits
        Those of the outcome's mean.
    """

    size: Array
    cov: Array
    overlaps: Array
    slide: Array
    bias: Array | float
    limits: tuple[float, float]

    def at(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """Given the curve's means and the variance function there: each stratum's weight, as an
        effective sample size; and what to add to the covariance where it is too small by chance.
        """
        own, working = self._own(variances), self.working(variances)
        weights = self.size * working / (np.maximum(working, own / _WILD) + self.bias**2)

        # Smyth's (2004) moderated variance, but never less than the stratum's own. A mean at the
        # distance m from a limit rests on about m² / variance events, of two degrees each.
        distance = np.minimum(means - self.limits[0], self.limits[1] - means)
        with np.errstate(over="ignore"):
            df = np.minimum(self.size, 2 * distance**2 / working)
        short = np.sqrt(np.maximum(working - own, 0) * _PRIOR_DF / (_PRIOR_DF + df))
        return weights, np.outer(short, short) * self.overlaps

    def working(self, variances: Array) -> Array:
        unit = variances / self.size
        return np.maximum(self._scale(self._own(variances) / unit) * unit, 1e-300)

    def _own(self, variances: Array) -> Array:
        """The APOs' variances, without the error of the population's mean, which they share."""
        share = self.size * variances / (self.size @ variances)
        left = np.maximum(1 - share / np.bincount(self.slide, share)[self.slide], 0.1)

        def about_mean(weights: Array) -> Array:
            apart = np.eye(len(share)) - np.outer(variances, weights / (weights @ variances))
            return np.maximum(((apart @ self.cov) * apart).sum(axis=1), 0) / left

        # A wild stratum must not pass its variance on to the others.
        spread = about_mean(self.size) * self.size / variances
        most = max(_WILD * self._scale(spread), 1e-300)
        return about_mean(self.size / np.maximum(spread / most, 1))

    def _scale(self, ratios: Array) -> float:
        """Their weighted mean, in which none counts for more than ``_WILD`` times that."""
        order = np.argsort(ratios)
        ratios, shares = ratios[order], self.size[order] / self.size.sum()
        # If just the first k count in full, the mean is their sum over what the others leave.
        left = 1 - _WILD * (1 - np.cumsum(shares))
        means = np.cumsum(shares * ratios) / np.where(left > 0, left, np.inf)
        fits = np.flatnonzero((left > 0) & (ratios <= _WILD * means * (1 + 1e-12)))
        return float(means[fits[-1]]) if fits.size else 0.0
