"""One data set's estimates, with their influence and draws. All inference takes this."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._curve.smoothing import SolvedCurve
from .._sampling import Sampling
from .._types import Array
from .intervals import JointEstimate


@dataclass(frozen=True)
class Estimate:
    """The sandwich makes it, and a bootstrap replaces its covariances with those of draws.

    Attributes
    ----------
    solution
        The fitted models: a ``Solution``, or the like of slopes.
    values, coefficients
        Of the solution, and of any ``curve`` through them.
    hc2_ratio
        Under poor overlap a few rows with a large 1/π pull the fit to themselves. Their residuals
        look small, and resampling inherits that. This is the ratio of each HC2 standard error to
        the plain one, beyond the share of leverage that any regression has.
    unresampled_cov
        The part of the covariance that resampling does not show, such as the terms of a second
        cluster factor. It can have negative eigenvalues.
    response
        How far each value moves if the outcomes change by the amounts given to the sandwich.
    implied_size
        The effective sample size of the weights that each value in effect gives the outcomes.
    tail_df
        The degrees of freedom that the tails of each value's influence leave it.
    influence : (values, n)
        Each row's, if the covariance with other groups needs it.
    centred_cov
        If the error that all APOs share dwarfs the others, as when fixed effects absorb most of
        the outcome: the covariance of their deviations from their mean, and last of that mean.
        Their own covariance has too few digits left for their differences.
    removed : (values, n)
        In a finite population, the part of each row's influence that the sampling fraction removes.
    replicates, failures, truncated
        Which replicates the draws are; the reason why each of the others has none; and for each
        value, the number of its draws that were so extreme that they were truncated.
    design_effect
        In a survey, the values' median.
    population_cov
        In a survey: each value's covariance with the log of the sum of the weights,
        and last that log's variance.
    deviations : (values, replicates)
        Under a survey's replicate weights: first to first order, and then from refits and scaled.
    """

    solution: Any
    sampling: Sampling
    values: JointEstimate
    hc2_ratio: Array
    unresampled_cov: Array
    response: Array
    implied_size: Array
    tail_df: Array
    influence: Array | None
    centred_cov: Array | None
    removed: Array | None = None
    curve: SolvedCurve | None = None
    coefficients: JointEstimate | None = None
    replicates: Array | None = None
    failures: tuple[str, ...] = ()
    truncated: Array | None = None
    design_effect: float = math.nan
    deviations: Array | None = None
    population_cov: Array | None = None

    @property
    def shape_cov(self) -> Array:
        """The values' covariance, in which the error that they share is no larger than the rest."""
        if self.centred_cov is None:
            return self.values.cov
        return self.centred_cov[:-1, :-1] + self.centred_cov.diagonal()[:-1].mean()

    def widened(self, cov: Array) -> Estimate:
        """With a covariance that resampling does not show."""
        values = replace(self.values, cov=self.values.cov + cov)
        centred_cov = None if self.centred_cov is None else self.centred_cov + np.pad(cov, (0, 1))
        return replace(
            self, values=values, unresampled_cov=self.unresampled_cov + cov, centred_cov=centred_cov
        )

    def with_curve(self, curve: SolvedCurve) -> Estimate:
        gradient, cov = curve.gradient, self.values.cov
        if self.centred_cov is not None:
            gradient, cov = np.column_stack([gradient, gradient.sum(axis=1)]), self.centred_cov
        found = replace(self, curve=curve)
        return found.with_coefficients(
            JointEstimate(curve.theta, gradient @ cov @ gradient.T + curve.unresampled_cov, None)
        )

    def with_coefficients(self, joint: JointEstimate) -> Estimate:
        """Those that vanish by construction become 0, so that none looks significant."""
        assert self.curve is not None
        typical = (self.curve.gradient @ self.shape_cov @ self.curve.gradient.T).diagonal().max()
        noise = 1e-6 * np.sqrt(abs(typical)) + 1e-12 * np.abs(joint.value).max()
        real = (np.abs(joint.value) > noise) | (np.abs(joint.cov.diagonal()) > noise**2)
        draws = None if joint.draws is None else joint.draws * real + 0.0
        joint = JointEstimate(joint.value * real + 0.0, joint.cov * np.outer(real, real), draws)
        return replace(self, coefficients=joint)
