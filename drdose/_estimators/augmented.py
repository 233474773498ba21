"""Graham, McCoy and Stephens' estimator: a column 1{D in q} / π for each stratum q."""

from __future__ import annotations

import numpy as np

from .._outcome.covariance import classical_covariance, robust_covariance
from .._outcome.linear import fit_partitions
from .._outcome.links import Link
from .._outcome.regression import RegressionFit, StratumColumns
from .._problem import Sample
from .._types import Array
from .base import (
    Adjoint,
    Estimator,
    Gradient,
    Linearisation,
    OutcomeFit,
    Phi,
    solved_by_partition,
)


class Augmented(Estimator):
    label = "doubly robust, augmented regression"
    predicts_with_kappa = True
    has_cap = True
    corrects_strata = True
    stratum_prefix = "kappa"

    def fit(self, sample: Sample, link: Link, kappa: Array, start: OutcomeFit | None) -> OutcomeFit:
        regressions = [sample.regression(link, StratumColumns(kappa, c)) for c in sample.cuts]
        together = fit_partitions(sample, kappa) if link.identity and len(regressions) > 1 else None
        if together is None:
            parts = solved_by_partition(regressions, start)
        else:
            parts = tuple(map(RegressionFit, regressions, together))
        p = len(sample.x)
        largest = [np.maximum.reduceat(kappa[: cuts[-1]], cuts[:-1]) for cuts in sample.cuts]
        return OutcomeFit(
            beta=np.array([part.coef[:p] for part in parts]),
            coef=np.concatenate([part.coef[p:] for part in parts])[:, None],
            cap=np.concatenate(largest) if self.cap else None,
            parts=parts,
            shown=parts[0],
        )

    def features(self, fit: OutcomeFit, doses: Array, kappa: Array) -> list[Array]:
        return [kappa]

    def linearise(
        self, sample: Sample, fit: OutcomeFit, slide: int, gradient: Gradient, power: float
    ) -> Linearisation:
        part, p = fit.parts[slide], fit.beta.shape[1]
        strata = part.regression.strata
        assert strata is not None
        adjoint = Adjoint(part, np.hstack([gradient.beta, gradient.coef[..., 0]]), power)
        # κ enters a row's score twice: as a regressor, and through the fitted mean.
        by_kappa = np.zeros(adjoint.reach.shape)
        as_regressor = part.regression.weights * adjoint.residual * strata.values
        through_mean = adjoint.slope * strata.values
        for q, rows in enumerate(strata.rows()):
            np.multiply(
                adjoint.direction[:, p + q, None], as_regressor[rows], out=by_kappa[:, rows]
            )
            by_kappa[:, rows] -= adjoint.reach[:, rows] * (part.coef[p + q] * through_mean[rows])
        return Linearisation(adjoint.influence(), by_kappa)

    def phi(
        self, sample: Sample, fit: OutcomeFit, cluster: Array | None, scale: float | None
    ) -> Phi:
        part, p = fit.parts[0], fit.beta.shape[1]
        robust = robust_covariance(part, cluster)[p:, p:]
        classical = classical_covariance(part, scale)[p:, p:]
        name = "HC3" if cluster is None else "cluster"
        return Phi(part.coef[p:], {name: robust, "nonrobust": classical})
