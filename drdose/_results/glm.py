"""The outcome regression as a statsmodels GLM."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from .._design import DesignMatrix
from .._effects import UnitEffects
from .._errors import InferenceWarning, warn
from .._inference.wald import hotelling
from .._outcome.families import outcome_family
from .._outcome.fitted import SolvedRegression, classical_covariance, robust_covariance
from .._outcome.links import Link
from .._outcome.panel import SolvedPanel
from .._outcome.regression import Regression, StratumColumns, total_offset
from .._record.old_pickles import _SlopeVariance  # noqa: F401  (0.1.0's pickled GLMs look here)
from .._record.rows import RowRecord
from .._types import Array


class OutcomeGLMResults(GLMResults):
    """statsmodels' results at drdose's coefficients, with its covariance and joint test."""

    @cached_property
    def null(self) -> Array:
        """The fitted means with an intercept alone, by the equations that the full model solves."""
        model = self.model
        # statsmodels 0.14.0 deletes these attributes where they would be None.
        parts = (getattr(model, name, None) for name in ("offset", "exposure"))
        offset = [value for value in parts if value is not None]
        ones, link = np.ones((1, len(model.endog))), outcome_family(model.family).link
        return _fitted(ones, model.endog, model.var_weights, sum(offset) if offset else None, link)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """As in statsmodels; with clusters, its F statistic is Hotelling's."""
        test = super().wald_test(r_matrix, *args, **kwargs)
        if test.distribution != "F" or not self.use_t:
            return test
        df = int(test.df_num)
        statistic, df_denom = hotelling(df * test.fvalue, df, self.df_resid_inference)
        if not df_denom:
            text = f"This test has {df} restrictions, and needs more clusters than that"
            warn(InferenceWarning, f"{text}, so its p-value is NaN. Test fewer at a time.")
        return ContrastResults(F=statistic, df_num=df, df_denom=df_denom)


def outcome_glm(rows: RowRecord, outcome_name: str) -> Any:
    family, p, position = outcome_family(rows.family), len(rows.x), rows.position
    strata, sampling = None, rows.sampling
    if rows.stratum_values is not None and rows.cuts is not None:
        strata = StratumColumns(rows.stratum_values, rows.cuts)
    weights, offset = rows.weights / rows.weights.mean(), total_offset(rows.offset, rows.exposure)
    regression = Regression(rows.x, rows.y, weights, offset, family.link, strata)
    fit, names, first = SolvedRegression(regression, rows.coef), list(rows.names), 0
    if (units := rows.effects) is not None:
        regression = replace(
            regression, effects=UnitEffects(units["codes"], units["sizes"], units["random"])
        )
        fit = SolvedPanel(
            regression, rows.coef, units["values"], units["ratio"], units["dispersion"]
        )
        first = int(not units["random"] and len(names) > 1)  # fixed effects absorb the intercept
    columns, to_raw = regression.dense().copy(), np.eye(len(rows.coef))
    unused = np.zeros(p, dtype=bool)
    matrix = DesignMatrix(rows.x, rows.names[:p], rows.to_raw, rows.from_raw, unused, rows.whole)
    columns[:p], to_raw[:p, :p] = matrix.raw(), rows.to_raw
    params, offset = to_raw @ rows.coef, rows.offset
    if fit.row_effects is not None:
        offset = fit.row_effects + first * params[0] + (0.0 if offset is None else offset)
    columns, to_raw = columns[first:], to_raw[first:]
    # Equal weights are left out, so that the likelihood is the usual one.
    by_row = {
        "var_weights": weights if np.ptp(weights) else None,
        "offset": offset,
        "exposure": rows.exposure,
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # The fit has already reported separation and the like in its own terms.
        warnings.simplefilter("ignore")
        model = GLM(
            rows.series(rows.y, outcome_name),
            pd.DataFrame(columns[:, position].T, index=rows.index, columns=names[first:]),
            family=copy.deepcopy(rows.family),
            **{key: value[position] for key, value in by_row.items() if value is not None},
        )
        if fit.row_effects is not None:
            model.df_model, model.df_resid = fit.rank() - 1, len(rows.y) - fit.rank()
        model.mu, model.scaletype = fit.mean()[position], None
        model.scale = model.estimate_scale(model.mu)
        classical = to_raw @ classical_covariance(fit, family.variance(fit)) @ to_raw.T
        results = OutcomeGLMResults(model, params[first:], classical / model.scale, model.scale)
        # statsmodels would give HC0 when asked for HC3.
        results.cov_params_default = to_raw @ robust_covariance(fit, sampling) @ to_raw.T
    results.cov_type = "cluster (CR3)" if sampling.label == "cluster" else sampling.label
    results.cov_kwds = {"description": f"Standard errors are {results.cov_type}."}
    results.method = "Newton" if family.canonical else "quasi-likelihood"
    results.converged, results.fit_history = True, {"iteration": 0}
    if not sampling.independent:
        results.use_t, results.df_resid_inference = True, sampling.df
    return GLMResultsWrapper(results)


def _fitted(x: Array, y: Array, weights: Array, offset: Any, link: Link) -> Array:
    regression = Regression(x, y, weights, offset, link)
    return SolvedRegression(regression, regression.fit()).mean()
