"""Graham, McCoy and Stephens' estimator: a column 1{D in q} / π for each stratum q."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ..covariance import classical_covariance, robust_covariance
from ..fitted import RegressionFit
from ..linear import fit_partitions
from ..links import Link
from ..regression import StratumColumns
from ..sample import Sample
from .base import (
    ApoGradient,
    Estimator,
    Linearisation,
    OutcomeFit,
    Phi,
    Propensity,
    RegressionInfluence,
    solved_by_partition,
)


class AugmentedRegression(Estimator):
    label = "doubly robust, augmented regression"
    predicts_with_kappa = True
    has_cap = True
    corrects_strata = doubly_robust = True
    stratum_prefix = "kappa"

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeFit | None
    ) -> OutcomeFit:
        columns = sample.columns(propensity.kappa)
        parts, p = self._solve(sample, link, propensity.kappa, columns, start), len(sample.x)
        return OutcomeFit(
            beta=np.array([part.coef[:p] for part in parts]),
            coef=np.concatenate([part.coef[p:] for part in parts])[:, None],
            cap=np.concatenate([own.largest() for own in columns]) if self.cap else None,
            parts=parts,
            reported=parts[0],
        )

    def _solve(
        self,
        sample: Sample,
        link: Link,
        kappa: Array,
        columns: list[StratumColumns],
        start: OutcomeFit | None,
    ) -> tuple[RegressionFit, ...]:
        regressions = [sample.regression(link, own) for own in columns]
        plain = link.identity and sample.effects is None and len(regressions) > 1
        together = fit_partitions(sample, kappa) if plain else None
        if together is None:
            return solved_by_partition(regressions, start)
        return tuple(map(RegressionFit, regressions, together))

    def features(self, fit: OutcomeFit, doses: Array, propensity: Propensity) -> list[Array]:
        return [propensity.kappa]

    def linearise(
        self, sample: Sample, fit: OutcomeFit, slide: int, gradient: ApoGradient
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

    def phi(self, sample: Sample, fit: OutcomeFit, cluster: Array | None, variance: Array) -> Phi:
        part, p = fit.parts[0], len(fit.parts[0].regression.x)
        robust = robust_covariance(part, cluster)[p:, p:]
        classical = classical_covariance(part, variance)[p:, p:]
        name = "HC3" if cluster is None else "cluster"
        return Phi(part.coef[p:], {name: robust, "nonrobust": classical})
