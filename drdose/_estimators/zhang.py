"""Zhang et al.'s weighted regression: the paper's WR2."""

from __future__ import annotations

import numpy as np

from .._outcome.links import Link
from .._problem import Sample
from .._treatment.likelihood import moments
from .._types import Array
from .base import Adjoint, Estimator, Gradient, Linearisation, OutcomeFit, solved


class Zhang(Estimator):
    """Weights W(D)/π, where W is the normal density with the dose's own mean and variance."""

    label = "weighted regression of Zhang et al. (WR2)"
    remark = (
        "This comparator corrects for confounding but not for the curve's shape, which the "
        "outcome formula must get right."
    )

    def fit(self, sample: Sample, link: Link, kappa: Array, start: OutcomeFit | None) -> OutcomeFit:
        tilt = kappa * np.exp(-0.5 * _standardise(sample) ** 2)
        part = solved(sample.regression(link, tilt=tilt), start.shown if start else None)
        return self.single(sample, part)

    def linearise(
        self, sample: Sample, fit: OutcomeFit, slide: int, gradient: Gradient, power: float
    ) -> Linearisation:
        adjoint = Adjoint(fit.shown, gradient.beta, power)
        by_weight = adjoint.by_log_weight()
        # W's mean and standard deviation are estimated too.
        z = _standardise(sample)
        by_moments = by_weight @ np.array([z, z * z]).T
        moved = np.array([z, (z * z - 1) / 2]) * (sample.weights / sample.weights.sum())
        return Linearisation(adjoint.influence() + by_moments @ moved, by_weight)


def _standardise(sample: Sample) -> Array:
    mean, variance = moments(sample.dose, sample.weights)
    return (sample.dose - mean) / np.sqrt(variance)
