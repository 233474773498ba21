"""The outcome model as an offset, then one intercept a stratum, fitted with weights 1/π."""

from __future__ import annotations

import numpy as np

from ..._sampling import Sampling, sum_by_cluster
from ..._types import Array
from ..links import Link
from ..regression import Regression, StratumColumns
from ..sample import Sample
from .base import (
    ApoGradient,
    Estimator,
    Linearisation,
    OutcomeCoefficients,
    Phi,
    Propensity,
    RegressionInfluence,
    solved,
    solved_by_partition,
)


class WeightedIntercepts(Estimator):
    label = "doubly robust, weighted intercepts"
    corrects_strata = doubly_robust = True

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeCoefficients | None
    ) -> OutcomeCoefficients:
        first = solved(sample.regression(link), start.reported if start else None)
        eta, ones = first.eta(), np.ones(len(sample.y))
        regressions = []
        for column in sample.columns(propensity.kappa):
            # Rows outside the strata play no part, however large their 1/π.
            weights = np.zeros(len(ones))
            weights[column.span] = sample.weights[column.span] * column.inside
            strata = StratumColumns(ones, column.cuts)
            regressions.append(Regression(sample.x[:0], sample.y, weights, eta, link, strata))
        parts = solved_by_partition(regressions, start)
        return OutcomeCoefficients(
            beta=np.tile(first.coef, (len(parts), 1)),
            coef=np.concatenate([part.coef for part in parts])[:, None],
            cap=None,
            regressions=parts,
            first_stage=first,
        )

    def linearise(
        self, sample: Sample, fit: OutcomeCoefficients, slide: int, gradient: ApoGradient
    ) -> Linearisation:
        second = RegressionInfluence(fit.parts[slide], gradient.coef[..., 0], None)
        # The intercepts undo part of any change in the first regression.
        undone, by_effects = second.implied_weights * second.slope, gradient.effects
        if sample.effects is not None:
            by_effects = (0.0 if by_effects is None else by_effects) - sample.effects.sums(undone)
        first = RegressionInfluence(fit.reported, gradient.beta - undone @ sample.x.T, by_effects)
        return Linearisation((first, second), second.by_log_weight())

    def phi(
        self, sample: Sample, fit: OutcomeCoefficients, sampling: Sampling, variance: Array
    ) -> Phi:
        part = fit.parts[0]
        influence = self.phi_influence(sample, fit, 0 if sampling.factors else 1, sampling)
        if not sampling.factors:
            return Phi(part.coef, {sampling.label: sampling.covariance(influence)})
        # A cluster's leverage on an intercept is its share of that stratum's information.
        information = part.regression.weights * np.abs(part.residual_and_slope()[1])
        information = part.regression.dense() * information

        def one_way(codes: Array) -> Array:
            share = sum_by_cluster(information, codes)
            share /= np.maximum(share.sum(axis=1, keepdims=True), 1e-300)
            return sum_by_cluster(influence, codes) / np.maximum(1 - share, 0.01)

        return Phi(part.coef, {sampling.label: sampling.combined(one_way)})
