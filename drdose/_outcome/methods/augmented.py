"""Graham, McCoy and Stephens' estimator: a column 1{D in q} / π for each stratum q."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._sampling import Sampling
from ..._types import Array
from ..batched_fits import linear_fits, linear_panel_fits, newton_fits
from ..fitted import SolvedRegression, classical_covariance, robust_covariance
from ..links import Link
from ..regression import Regression
from ..sample import Sample
from .base import (
    ApoGradient,
    Estimator,
    Linearisation,
    OutcomeCoefficients,
    Phi,
    Propensity,
    RegressionInfluence,
    by_stratum,
    solved_by_partition,
)


def _regressions(
    sample: Sample, link: Link, kappa: Array, beta: Array, phi: Array
) -> list[SolvedRegression]:
    found = zip(sample.columns(kappa), beta, sample.partitions.strata, strict=True)
    return [
        SolvedRegression(sample.regression(link, columns), np.append(coef, phi[strata]))
        for columns, coef, strata in found
    ]


class AugmentedRegression(Estimator):
    label = "doubly robust, augmented regression"
    predicts_with_kappa = True
    has_cap = True
    corrects_strata = doubly_robust = True
    stratum_prefix = "kappa"

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeCoefficients | None
    ) -> OutcomeCoefficients:
        kappa, found = propensity.kappa, None

        def regressions() -> list[Regression]:
            return [sample.regression(link, columns) for columns in sample.columns(kappa)]

        if sample.effects is None and link.identity:
            found = linear_fits(sample, kappa)
        elif sample.effects is None and start is not None:
            found = newton_fits(sample, kappa, start.parts)
        cap = sample.caps(kappa) if self.cap else None
        if sample.effects is not None and link.identity and start is not None:
            return by_stratum(linear_panel_fits(sample, regressions(), kappa, start.parts), cap)
        if found is None:
            return by_stratum(solved_by_partition(regressions(), start), cap)
        on_demand = partial(_regressions, sample, link, kappa, *found)
        return OutcomeCoefficients(found[0], found[1][:, None], cap, on_demand)

    def features(
        self, fit: OutcomeCoefficients, doses: Array, propensity: Propensity
    ) -> list[Array]:
        return [propensity.kappa]

    def linearise(
        self, sample: Sample, fit: OutcomeCoefficients, slide: int, gradient: ApoGradient
    ) -> Linearisation:
        part, p = fit.parts[slide], len(fit.parts[slide].regression.x)
        strata = part.regression.strata
        assert strata is not None
        influence = RegressionInfluence(
            part, np.hstack([gradient.beta, gradient.coef[..., 0]]), gradient.effects
        )
        # κ enters a row's score twice: as a regressor, and through the fitted mean.
        by_kappa = np.zeros(influence.implied_weights.shape)
        as_regressor = part.regression.weights * influence.residual * strata.values
        through_mean = influence.slope * strata.values
        for q, rows in enumerate(strata.rows()):
            np.multiply(
                influence.direction[:, p + q, None], as_regressor[rows], out=by_kappa[:, rows]
            )
            by_kappa[:, rows] -= influence.implied_weights[:, rows] * (
                part.coef[p + q] * through_mean[rows]
            )
        return Linearisation((influence,), by_kappa)

    def phi(
        self, sample: Sample, fit: OutcomeCoefficients, sampling: Sampling, variance: Array
    ) -> Phi:
        part, p = fit.parts[0], len(fit.parts[0].regression.x)
        robust = robust_covariance(part, sampling)[p:, p:]
        classical = classical_covariance(part, variance)[p:, p:]
        return Phi(part.coef[p:], {sampling.label: robust, "nonrobust": classical})
