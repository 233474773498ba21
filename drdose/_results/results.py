"""The results of a fit. Each member hands its work to a module of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import DoseResponseError
from .._inference.intervals import CI, missing_information
from .._inference.wald import WaldTest
from .._options import flag, known_options
from .._record.rows import RowRecord
from .._record.schema import Record
from .._report.plots import plot_curve, plot_diagnostics
from .._report.summary import Summary
from .base import at_level
from .by_group import GroupMembers
from .contrast import contrast
from .curve import FittedCurve, in_dose_order
from .glm import outcome_glm
from .optimum import optimum
from .phi import phi_table, phi_test
from .sensitivity import Sensitivity, strengths
from .shape import shape_test
from .summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Band = Literal["pointwise", "simultaneous"]


@dataclass(frozen=True)
class ModelNames:
    """The names that statsmodels' ``summary_col`` reads from ``results.model``."""

    endog_names: str
    exog_names: list[str]


class DoseResponseResults(GroupMembers):
    """What :meth:`DoseResponse.fit` and :func:`load` return.

    Tables are DataFrames with the columns ``estimate``, ``std_err``, ``ci_lower`` and
    ``ci_upper``, after those that name the row. They take ``alpha``, and ``ci``: ``"normal"``
    (t with clusters), or from a bootstrap ``"percentile"`` or ``"basic"``.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_paper(10_000, seed=1).data
    >>> results = drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", data).fit(n_boot=0)
    >>> round(float(results.optimum().estimate[0]))  # the true curve peaks at 16
    16
    >>> results.shape_test("linear").pvalue < 0.001
    True
    """

    def __init__(self, record: Record, rows: RowRecord | None = None) -> None:
        super().__init__(record, rows)
        self._curve = FittedCurve(record)

    @known_options
    def summary(
        self,
        alpha: float = 0.05,
        *,
        ci: CI = "normal",
        digits: int = 4,
        doses: ArrayLike | None = None,
    ) -> Summary:
        """The specification, the estimates, the Wald test and the notes, for print or export.

        ``digits`` counts significant digits, and ``doses`` are those at which to show the curve.
        """
        return summarise(self._curve, alpha, ci, digits, doses)

    @known_options
    def apo(
        self,
        all_slides: bool = False,
        *,
        mean_dose: bool = False,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """The average potential outcome over the doses of each stratum (left, right].

        A point mass has its dose as both ``left`` and ``right``. With ``all_slides``, the
        strata of every partition, numbered in the column ``slide``. With ``mean_dose``, a column
        of the mean of the doses averaged over, which for tied doses need not be the midpoint.
        """
        all_slides, mean_dose = flag("all_slides", all_slides), flag("mean_dose", mean_dose)
        return at_level(self._curve.apo_table(all_slides, mean_dose, alpha, ci), alpha)

    @known_options
    def curve(
        self,
        doses: ArrayLike | None = None,
        band: Band = "pointwise",
        *,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """The mean outcome if every row were given each dose; by default over the support.

        A ``"simultaneous"`` (sup-t) band holds for the whole support at once.
        """
        return at_level(self._curve.table(doses, band, alpha, ci), alpha)

    @known_options
    def contrast(
        self,
        dose: ArrayLike,
        reference: ArrayLike,
        scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
        *,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """The curve at ``dose`` against the curve at ``reference``, with a ``pvalue``.

        Intervals and p-values of ratios are formed on the log scale. The p-value is the normal
        one, whatever ``ci`` is.
        """
        return at_level(contrast(self._curve, dose, reference, scale, alpha, ci), alpha)

    @known_options
    def slope(
        self, doses: ArrayLike | None = None, *, alpha: float = 0.05, ci: CI = "normal"
    ) -> pd.DataFrame:
        """The curve's derivative, in units of the outcome for each unit of the dose.

        A point mass has no slope: there, it is that of the curve through the other doses.
        """
        return at_level(self._curve.slope(doses, alpha, ci), alpha)

    @known_options
    def optimum(
        self, kind: Literal["max", "min"] = "max", *, alpha: float = 0.05, ci: CI = "percentile"
    ) -> pd.DataFrame:
        """The dose in the support at which the curve is highest or lowest, with an interval.

        ``response`` is the curve there. If the dose is an end of the support, ``on_boundary`` is
        True and a warning says so. The default interval is the percentile one, because the best
        dose is far from normal near an end or between two peaks.
        """
        return at_level(optimum(self._curve, kind, alpha, ci), alpha)

    @known_options
    def shape_test(
        self, null: Literal["flat", "linear", "quadratic", "fitted"] = "flat"
    ) -> WaldTest:
        """Test that the stratum APOs lie on a curve of this shape, on the scale of ``curve_link``.

        ``"fitted"`` is the curve's lack of fit. Only ``"flat"`` takes in the point masses.
        """
        return shape_test(self._curve, null)

    @known_options
    def wald_test(self, cov_type: str | None = None) -> WaldTest:
        """Test φ = 0 on the first partition.

        Rejection says that the outcome model alone is inadequate, not that the treatment model is
        right. The default covariance is HC3, or CR3 with clusters; ``"nonrobust"`` is the paper's.
        """
        phi = self._part(self._record.phi, "wald_test()")
        return phi_test(self._record, phi, cov_type)

    @property
    def phi(self) -> pd.DataFrame:
        """The first partition's corrections φ, with the standard errors of the Wald test."""
        phi = self._part(self._record.phi, "phi")
        return at_level(phi_table(self._record, phi, 0.05, self._curve.reference), 0.05)

    @known_options
    def sensitivity(
        self,
        dose: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        *,
        r2_dose: ArrayLike | None = None,
        r2_outcome: ArrayLike | None = None,
        benchmark: str | Sequence[str] | Mapping[str, ArrayLike] | None = None,
        scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
        alpha: float = 0.05,
    ) -> Sensitivity:
        """How far an unmeasured confounder could move a contrast, or the curve.

        The bias is σ √(r2_outcome r2_dose / (1 − r2_dose)) |Σ wᵢ zᵢ|, where σ is the outcome's
        residual SD, wᵢ the estimate's derivative by yᵢ, and zᵢ the dose's normal score.

        Parameters
        ----------
        dose, reference : float or list of float, optional
            The contrast. Without ``reference`` it is the curve itself; by default over the support.
        r2_dose, r2_outcome : float or list of float, optional
            The shares of the two models' residual variances that the confounder explains. By
            default, and without a benchmark, 1%, 5% and 10% of both.
        benchmark : str, list or dict, optional
            A covariate of the outcome formula, for confounders 1, 2 and 3 times as strong; or a
            dict of multiples, as ``{"age": 2}``.
        scale, alpha
            As in :meth:`contrast`.

        Returns
        -------
        Sensitivity

        References
        ----------
        Cinelli and Hazlett, "Making sense of sensitivity: extending omitted variable bias", 2020.
        """
        confounders = strengths(self._curve, r2_dose, r2_outcome, benchmark)
        return Sensitivity(self._curve, dose, reference, confounders, scale, alpha)

    @property
    def n_imputations(self) -> int:
        """The number of imputations pooled; 1 if the data were not imputed."""
        return self._record.spec.n_imputations

    @known_options
    def missing_information(self, doses: ArrayLike | None = None) -> pd.DataFrame:
        """How much of the curve's uncertainty comes from the imputed values.

        Parameters
        ----------
        doses : float or list of float, optional
            By default over the support.

        Returns
        -------
        DataFrame
            ``fmi``, Rubin's fraction of missing information, and ``df``, Barnard and Rubin's
            degrees of freedom.
        """
        if self.n_imputations == 1:
            raise DoseResponseError(
                "missing_information() needs imputations. Pass a list of frames."
            )
        at = self._curve.doses("doses", doses)
        fmi, df = missing_information(
            self._curve.linear(self._curve.basis.at(at)), self._curve.reference
        )
        return pd.DataFrame({"dose": at, "fmi": fmi, "df": df})

    def overlap(self) -> pd.DataFrame:
        """How well each stratum's rows can stand for all rows.

        ``ess`` is the effective sample size under the weights 1/π, and ``max_share`` the
        largest weight's share. ``cap_share`` is the share of predictions whose 1/π exceeds the
        largest in the stratum: how often the cap binds, or would bind. ``n_trimmed`` rows had
        their weights lowered, which leaves ``ess_trimmed``. A stratum that the data cannot
        support leaves the tests, and its standard error takes in an ``allowance`` for error in the
        outcome model; elsewhere that is 0.
        """
        record, strata = self._part(self._record.overlap, "overlap()"), self._record.strata
        first = strata.slide == 0
        names = {"left": strata.left[first], "right": strata.right[first], "n": strata.n[first]}
        found = {"ess": record.ess, "max_share": record.max_share, "cap_share": record.cap_share}
        found |= {"n_trimmed": record.n_trimmed, "ess_trimmed": record.ess_trimmed}
        allowance = self._record.allowance
        found["allowance"] = 0 * record.ess if allowance is None else allowance.in_intervals[first]
        return in_dose_order(pd.DataFrame({**names, **found}), strata)

    def balance(self) -> pd.DataFrame:
        """Each covariate's correlation with the dose.

        Both are over the strata's rows: ``before`` as they are, and ``after`` with stabilised
        weights 1/π. Covariates are the columns of the formulas that do not involve the dose.
        """
        record = self._part(self._record.balance, "balance()")
        return pd.DataFrame(
            {"covariate": list(record.names), "before": record.before, "after": record.after}
        )

    @cached_property
    def glm(self) -> Any:
        """The outcome regression of the first partition, as statsmodels' ``GLMResults``.

        φ comes last, and the covariance is the Wald test's. The family and the likelihood are
        the user's, at drdose's coefficients. Not kept by ``save``.
        """
        return outcome_glm(self._rows("glm"), self._record.spec.outcome_name)

    @known_options
    def plot(
        self,
        ax: Axes | None = None,
        *,
        band: Band = "pointwise",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw the curve with its band, the stratum APOs and the distribution of doses."""
        curve = self._curve.line(band, alpha, ci)
        apo = self.apo(mean_dose=True, alpha=alpha, ci=ci)
        return plot_curve(self._record, curve, apo, ax, band, alpha)

    def plot_diagnostics(self) -> Figure:
        """Draw overlap, balance and the treatment model's calibration."""
        self._part(self._record.treatment, "plot_diagnostics()")
        return plot_diagnostics(self._record)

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
        """Two-sided, and blind to the choice of degree: to test a shape, use ``shape_test``."""
        return pd.Series(self._curve.params.pvalue(self._curve.reference), self.model.exog_names)

    @known_options
    def conf_int(self, alpha: float = 0.05, *, ci: CI = "normal") -> pd.DataFrame:
        """Intervals for ``params``, in the columns 0 and 1 as in statsmodels."""
        limits = self._curve.params.interval(alpha, ci, self._curve.reference)
        return pd.DataFrame(limits.T, index=self.model.exog_names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        to_params, names = self._curve.to_params, self.model.exog_names
        cov = np.linalg.multi_dot([to_params, self._record.curve.cov, to_params.T])
        return pd.DataFrame(cov, index=names, columns=names)

    @property
    def model(self) -> ModelNames:
        """The names of the outcome and of ``params``, under statsmodels' attribute names."""
        return ModelNames(self._record.spec.outcome_name, self._curve.names)

    @property
    def degree(self) -> int:
        """The polynomial's degree; for another basis, the number of its terms less one."""
        return self._record.basis.degree

    @property
    def delta(self) -> float:
        """The half-width of the propensity score's window."""
        return self._record.spec.delta

    @property
    def support(self) -> tuple[float, float]:
        """The range of doses that the strata cover."""
        return self._record.spec.support

    def __repr__(self) -> str:
        spec = self._record.spec
        return (
            f"<DoseResponseResults: {spec.outcome_name} on {spec.dose_name}, "
            f"method={spec.method!r}, {spec.nobs} rows; see summary()>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()
