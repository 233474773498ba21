"""The curve's coefficients, under statsmodels' names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._inference.intervals import CI
from ..._options import known_options
from ..base import CurveResults


@dataclass(frozen=True)
class ModelNames:
    """The names that statsmodels' ``summary_col`` reads from ``results.model``."""

    endog_names: str
    exog_names: list[str]


class CoefficientMembers(CurveResults):
    @property
    def params(self) -> pd.Series:
        """The coefficients on the scale of ``curve_link``; by default, of powers of the dose.

        A spline's are its value at the lowest knot, and its rise from there to each other knot.
        """
        return pd.Series(self._curve.params.value, index=self.model.exog_names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``, from the bootstrap or the sandwich."""
        return pd.Series(self._curve.params.std_err, index=self.model.exog_names, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, and blind to the smoothing: to test a shape, use ``shape_test``."""
        return pd.Series(self._curve.params.pvalue(self._curve.reference), self.model.exog_names)

    @known_options
    def conf_int(self, alpha: float = 0.05, *, ci: CI = "normal") -> pd.DataFrame:
        """Intervals for ``params``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        DataFrame
            The limits, in the columns 0 and 1 as in statsmodels.
        """
        limits = self._curve.params.interval(alpha, ci, self._curve.reference)
        return pd.DataFrame(limits.T, index=self.model.exog_names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``.

        Returns
        -------
        DataFrame
            With the names of ``params`` on both axes.
        """
        to_params, names = self._curve.to_params, self.model.exog_names
        cov = np.linalg.multi_dot([to_params, self._record.curve.cov, to_params.T])
        return pd.DataFrame(cov, index=names, columns=names)

    @property
    def model(self) -> ModelNames:
        """The names of the outcome and of ``params``, under statsmodels' attribute names."""
        return ModelNames(self._record.spec.outcome_name, self._curve.names)
