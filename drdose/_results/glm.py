"""The parts of a fit that describe single rows, and the statsmodels GLM built from them."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from .._outcome.covariance import robust_covariance
from .._outcome.links import Link
from .._strata.edges import labels
from .._types import Array

if TYPE_CHECKING:
    from .._design import Design
    from .._estimate import Estimate
    from .._estimators.base import Estimator
    from .._outcome.families import OutcomeFamily
    from .._outcome.regression import RegressionFit
    from .._plan import Plan


@dataclass(frozen=True)
class RowLevel:
    """What ``save`` leaves behind."""

    design: Design
    family: OutcomeFamily
    estimator: Estimator
    edges: Array
    shown: RegressionFit
    kappa: Array

    @classmethod
    def of(cls, plan: Plan, fitted: Estimate) -> RowLevel:
        edges, estimator = plan.strata.partitions[0], plan.problem.estimator
        return cls(plan.design, plan.family, estimator, edges, fitted.outcome.shown, fitted.kappa)

    def series(self, values: Array, name: str) -> pd.Series:
        """In the caller's order, under the caller's labels."""
        return pd.Series(values[self.design.position], index=self.design.index, name=name)

    def glm(self) -> Any:
        design, regression = self.design, self.shown.regression
        p, position = len(regression.x), design.position
        columns, to_raw = regression.dense().copy(), np.eye(len(self.shown.coef))
        names = list(self.estimator.column_names or design.outcome.names)
        if self.estimator.column_names is None:
            columns[:p], to_raw[:p, :p] = design.outcome.raw(), design.outcome.to_raw
        if regression.strata is not None:
            names += [self.estimator.stratum_prefix + stratum for stratum in labels(self.edges)]
        # Equal weights are left out, so that the likelihood is the usual one.
        weights = regression.weights / regression.weights.mean()
        by_row = {
            "var_weights": weights if np.ptp(weights) else None,
            "offset": design.offset,
            "exposure": design.exposure,
        }
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # The fit has already reported separation and the like in its own terms.
            warnings.simplefilter("ignore")
            model = GLM(
                self.series(design.y, design.outcome_name),
                pd.DataFrame(columns[:, position].T, index=design.index, columns=names),
                family=_working_family(self.family),
                **{key: value[position] for key, value in by_row.items() if value is not None},
            )
            scale = None if self.family.known_scale else "X2"
            # No further iterations: on raw columns such as years cubed they lose precision.
            results = model.fit(start_params=to_raw @ self.shown.coef, scale=scale, maxiter=0)
            slope = self.shown.residual_and_slope()[1]
            bread = np.sign(slope.sum()) * regression.weights.mean() * self.shown.bread(slope)
            cov = to_raw @ robust_covariance(self.shown, design.cluster) @ to_raw.T
        results._results.converged = True
        results._results.normalized_cov_params = to_raw @ bread @ to_raw.T
        # statsmodels would give HC0 when asked for HC3.
        results._results.cov_params_default = cov
        results._results.cov_type = "HC3" if design.cluster is None else "cluster (CR3)"
        return results


@dataclass(frozen=True)
class _SlopeVariance:
    """The variance function |dμ/dη|, in the form that statsmodels calls."""

    link: Link

    def __call__(self, mu: Array) -> Array:
        return np.maximum(np.abs(self.link.slope(self.link(mu), mu)), 1e-300)

    def deriv(self, mu: Array) -> Array:
        step = 1e-6 * np.minimum(np.abs(mu), np.abs(1 - mu))
        return (self(mu + step) - self(mu - step)) / (2 * step)


def _working_family(family: OutcomeFamily) -> Any:
    """The statsmodels family whose likelihood equations are the ones that were solved."""
    if family.canonical:
        return family.statsmodels
    own = {"identity": families.Gaussian, "log": families.Poisson, "logit": families.Binomial}
    if family.link.name in own:
        return own[family.link.name]()
    working = copy.deepcopy(family.statsmodels)
    working.variance = _SlopeVariance(family.link)
    return working
