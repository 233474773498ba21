"""How much each stratum's APO says about the curve.

An APO's own variance is too noisy to weight it by: with few events it is smallest where the APO is
low by chance. A working variance takes its place: the variance function at the curve's mean, over
the stratum's effective sample size, scaled to match the APOs' own variances on the whole.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._strata.strata import overlaps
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
    cov : (S, S)
        The APOs' covariance.
    left, right, slide
        The strata.
    separated
        Those without events, which have no variance of their own.
    bias
        How far poor overlap may have moved the APO.
    limits
        Those of the outcome's mean.
    """

    size: Array
    cov: Array
    left: Array
    right: Array
    slide: Array
    separated: Array
    bias: Array | float
    limits: tuple[float, float]

    def at(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """Given the curve's means and the variance function there: each stratum's weight, as an
        effective sample size; and what to add to the covariance where it is too small by chance.
        """
        own, unit = self._own(variances), variances / self.size
        scale, most = self._scale(own / unit, variances)
        working = np.maximum(scale * unit, 1e-300)
        weights = self.size
        if scale > 0:  # If the outcome is predicted perfectly, there is no variance to go by.
            weights = weights / (np.maximum(own / (most * unit), 1) + self.bias**2 / working)

        # Smyth's (2004) moderated variance, but never less than the stratum's own. A mean at the
        # distance m from a limit rests on about m² / variance events, of two degrees each.
        distance = np.minimum(means - self.limits[0], self.limits[1] - means)
        with np.errstate(over="ignore"):
            df = np.minimum(self.size, 2 * distance**2 / working)
        short = np.sqrt(np.maximum(working - own, 0) * _PRIOR_DF / (_PRIOR_DF + df))
        return weights, np.outer(short, short) * overlaps(self.left, self.right)

    def working(self, variances: Array) -> Array:
        unit = variances / self.size
        return np.maximum(self._scale(self._own(variances) / unit, variances)[0] * unit, 1e-300)

    def _own(self, variances: Array) -> Array:
        """The APOs' variances, without the error of the population's mean, which they share."""
        share = self.size * variances / (self.size @ variances)
        left = np.maximum(1 - share / np.bincount(self.slide, share)[self.slide], 0.1)

        def about_mean(weights: Array) -> Array:
            apart = np.eye(len(share)) - np.outer(variances, weights / (weights @ variances))
            return np.maximum(((apart @ self.cov) * apart).sum(axis=1), 0) / left

        # A wild stratum must not pass its variance on to the others.
        spread = about_mean(self.size * (self.left < self.right)) * self.size / variances
        most = max(self._scale(spread, variances)[1], 1e-300)
        return about_mean(self.size / np.maximum(spread / most, 1))

    def _scale(self, ratios: Array, variances: Array) -> tuple[float, float]:
        """Their weighted mean, and the most that any one counts for in it.

        That is ``_WILD`` times the mean of those with events. A point mass has no part: its rows
        are a kind apart, and may be so many that they would decide alone.
        """
        weights = self.size * variances * (self.left < self.right)
        order = np.argsort(ratios)
        order = order[(weights > 0)[order] & ~self.separated[order]]
        ratios, shares = ratios[order], weights[order] / weights[order].sum()
        # If just the first k count in full, the mean is their sum over what the others leave.
        left = 1 - _WILD * (1 - np.cumsum(shares))
        means = np.cumsum(shares * ratios) / np.where(left > 0, left, np.inf)
        fits = np.flatnonzero((left > 0) & (ratios <= _WILD * means * (1 + 1e-12)))
        mean = float(means[fits[-1]]) if fits.size else 0.0
        return mean * float(weights[order].sum() / weights.sum()), _WILD * mean
