"""The regression that users would otherwise publish: a restricted cubic spline of the dose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from scipy.interpolate import CubicSpline

from .shapes import HORIZON, MODELS, WEIBULL_SHAPE, Scenario

# Harrell's percentiles, by the number of knots.
KNOTS = {4: [5, 35, 65, 95], 5: [5, 27.5, 50, 72.5, 95]}
_FAMILIES = {"gaussian": sm.families.Gaussian, "censored": sm.families.Poisson}


@dataclass(frozen=True)
class SplineRegression:
    """With the outcome formula's covariates, the true link, and a term for any zeros.

    For a time to an event it is a proportional hazards model that is told the baseline's shape.
    """

    scenario: Scenario
    spline: CubicSpline
    x: Any
    fit: Any

    @classmethod
    def of(cls, scenario: Scenario, data: pd.DataFrame, n_knots: int) -> SplineRegression:
        d, x = data.d.to_numpy(), data[MODELS[scenario.models][0].split(" + ")].to_numpy()
        knots = np.percentile(d[d != 0], KNOTS[n_knots])
        found = cls(scenario, CubicSpline(knots, np.eye(n_knots), bc_type="natural"), x, None)
        family = _FAMILIES.get(scenario.outcome, sm.families.Binomial)()
        offset = WEIBULL_SHAPE * np.log(data.time.to_numpy() / HORIZON) if "time" in data else None
        model = sm.GLM(data.y.to_numpy(), np.hstack([found.columns(d), x]), family, offset=offset)
        return cls(scenario, found.spline, x, model.fit())

    def columns(self, d: Any) -> Any:
        inside = np.clip(d, *self.spline.x[[0, -1]])
        smooth = self.spline(inside) + (d - inside)[:, None] * self.spline(inside, 1)
        return np.column_stack([smooth, d == 0]) if self.scenario.dose == "zeros" else smooth

    def contrasts(self, doses: Any, reference: float) -> pd.DataFrame:
        """Of standardised means, with intervals by the delta method."""
        own, mean = self.columns(np.append(doses, reference)), self.scenario.mean
        of_dose, of_rest = np.split(self.fit.params, [own.shape[1]])
        eta = (own @ of_dose)[:, None] + self.x @ of_rest
        slope = (mean(eta + 1e-6) - mean(eta - 1e-6)) / 2e-6
        gradient = np.hstack([slope.mean(axis=1)[:, None] * own, slope @ self.x / len(self.x)])
        values, gradient = mean(eta).mean(axis=1), gradient[:-1] - gradient[-1]
        estimate = values[:-1] - values[-1]
        margin = 1.96 * np.sqrt(((gradient @ self.fit.cov_params()) * gradient).sum(axis=1))
        return pd.DataFrame(
            {"estimate": estimate, "ci_lower": estimate - margin, "ci_upper": estimate + margin}
        )

    def flat_pvalue(self) -> float:
        count = len(self.spline.x)
        steps = np.diff(np.eye(count, len(self.fit.params)), axis=0)
        value, cov = steps @ self.fit.params, steps @ self.fit.cov_params() @ steps.T
        return float(stats.chi2.sf(value @ np.linalg.solve(cov, value), count - 1))
