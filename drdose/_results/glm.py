"""The outcome regression as a statsmodels GLM."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from .._design import DesignMatrix
from .._outcome.covariance import robust_covariance
from .._outcome.families import OutcomeFamily, outcome_family
from .._outcome.links import Link
from .._outcome.regression import Regression, RegressionFit, StratumColumns, total_offset
from .._record.rows import RowRecord
from .._types import Array


def outcome_glm(rows: RowRecord, outcome_name: str) -> Any:
    family, p, position = outcome_family(rows.family), len(rows.x), rows.position
    strata = None
    if rows.stratum_values is not None and rows.cuts is not None:
        strata = StratumColumns(rows.stratum_values, rows.cuts)
    offset = total_offset(rows.offset, rows.exposure)
    regression = Regression(rows.x, rows.y, rows.weights, offset, family.link, strata)
    fit = RegressionFit(regression, rows.coef)
    columns, to_raw = regression.dense().copy(), np.eye(len(rows.coef))
    unused = np.zeros(p, dtype=bool)
    matrix = DesignMatrix(rows.x, rows.names[:p], rows.to_raw, rows.from_raw, unused, rows.whole)
    columns[:p], to_raw[:p, :p] = matrix.raw(), rows.to_raw
    # Equal weights are left out, so that the likelihood is the usual one.
    weights = rows.weights / rows.weights.mean()
    by_row = {
        "var_weights": weights if np.ptp(weights) else None,
        "offset": rows.offset,
        "exposure": rows.exposure,
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # The fit has already reported separation and the like in its own terms.
        warnings.simplefilter("ignore")
        model = GLM(
            rows.series(rows.y, outcome_name),
            pd.DataFrame(columns[:, position].T, index=rows.index, columns=list(rows.names)),
            family=_working_family(family),
            **{key: value[position] for key, value in by_row.items() if value is not None},
        )
        scale = None if family.known_scale else "X2"
        # No further iterations: on raw columns such as years cubed they lose precision.
        results = model.fit(start_params=to_raw @ rows.coef, scale=scale, maxiter=0)
        slope = fit.residual_and_slope()[1]
        bread = np.sign(slope.sum()) * rows.weights.mean() * fit.bread(slope)
        cov = to_raw @ robust_covariance(fit, rows.cluster) @ to_raw.T
    results._results.converged = True
    results._results.normalized_cov_params = to_raw @ bread @ to_raw.T
    # statsmodels would give HC0 when asked for HC3.
    results._results.cov_params_default = cov
    results._results.cov_type = "HC3" if rows.cluster is None else "cluster (CR3)"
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
