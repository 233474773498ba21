"""The outcome model alone: the paper's OR estimators."""

from __future__ import annotations

from .._outcome.links import Link
from .._problem import Sample
from .._types import Array
from .base import Adjoint, Estimator, Gradient, Linearisation, OutcomeFit, solved


class Outcome(Estimator):
    label = "outcome regression alone"
    remark = "This comparator is not doubly robust: it is right only if the outcome formula is."
    uses_treatment = False

    def fit(self, sample: Sample, link: Link, kappa: Array, start: OutcomeFit | None) -> OutcomeFit:
        return self.single(sample, solved(sample.regression(link), start.shown if start else None))

    def linearise(
        self, sample: Sample, fit: OutcomeFit, slide: int, gradient: Gradient, power: float
    ) -> Linearisation:
        return Linearisation(Adjoint(fit.shown, gradient.beta, power).influence(), None)
