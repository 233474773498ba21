"""The results of a fit: its summary, plots and settings, and the members that it inherits."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from .._inference.intervals import CI
from .._options import known_options
from .._report.columns import level
from .._report.curves import plot_curve
from .._report.diagnostics import plot_diagnostics
from .._report.summary import Summary
from .contrast import ContrastScale
from .glm import outcome_glm
from .lines import line_of, reference_dose
from .members.checks import CheckMembers
from .members.coefficients import CoefficientMembers
from .members.estimates import Band, EstimateMembers
from .members.groups import GroupMembers
from .members.horizons import HorizonMembers
from .summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DoseResponseResults(
    EstimateMembers, CheckMembers, GroupMembers, HorizonMembers, CoefficientMembers
):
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

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.
        digits : int, default 4
            Significant digits.
        doses : float or list of float, optional
            Those at which to show the curve; by default a few round ones, and any point masses.

        Returns
        -------
        Summary
            Print it, export it, or take one table by name, as ``summary["curve"]``.
        """
        return summarise(self._curve, alpha, ci, digits, doses)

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
        reference: float | Literal["median"] | None = None,
        scale: ContrastScale = "difference",
        band: Band = "pointwise",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw the curve with its band, the stratum APOs and the distribution of doses.

        With a ``reference``, draw the contrasts against it in place of the curve and the APOs.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        reference : float or "median", optional
            Draw the contrast of each dose with this one.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            That of the contrasts. A ratio gets a log axis.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            A simultaneous band holds for the whole support at once.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        matplotlib.axes.Axes
        """
        dose = reference_dose(self._curve, reference, scale)
        line = line_of(self._curve, dose, scale, band, alpha, ci)
        apo = self.apo(mean_dose=True, alpha=alpha, ci=ci) if dose is None else None
        return plot_curve(line, apo, ax, level(alpha), band)

    def plot_diagnostics(self) -> Figure:
        """Draw overlap, balance and the treatment model's calibration.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._part(self._record.treatment, "plot_diagnostics()")
        return plot_diagnostics(self._record)

    @property
    def degree(self) -> int:
        """The polynomial's degree; for another basis, the number of its terms less one."""
        return self._record.basis.degree

    @property
    def edf(self) -> float:
        """The curve's effective degrees of freedom: 2 for a line, and 3 for a parabola.

        They count the intercept, and not the jump at a point mass. Without a penalty they are
        ``degree`` + 1.
        """
        return self._record.edf

    @property
    def curve_basis(self) -> str:
        """The kind of basis, or its formula. ``"auto"`` gives ``"spline"``."""
        return self._record.curve_basis

    @property
    def delta(self) -> float:
        """The half-width of the propensity score's window."""
        return self._record.delta

    @property
    def support(self) -> tuple[float, float]:
        """The range of doses over which the curve is estimated."""
        return self._record.support

    def __repr__(self) -> str:
        spec = self._record.spec
        return (
            f"<DoseResponseResults: {spec.outcome_name} on {spec.dose_name}, "
            f"method={spec.method!r}, {spec.nobs} rows; see summary()>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()
