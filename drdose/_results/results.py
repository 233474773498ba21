"""A curve's results, as users see them: each member's signature and docstring."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .._errors import DoseResponseError
from .._inference.intervals import CI
from .._inference.wald import WaldTest
from .._options import flag, known_options
from .._record.records import CurveRecord
from .._report.columns import level
from .._report.curves import plot_curve, plot_curves, plot_horizons
from .._report.describe import effect, measure, moment
from .._report.diagnostics import plot_diagnostics
from .._report.summary import Summary
from .base import FitResults, at_level, with_dose_label
from .contrast import ContrastScale, contrast
from .curve import FittedCurve, in_dose_order
from .glm import outcome_glm
from .groups import group_contrast, heterogeneity_test
from .horizons import by_horizon, stacked
from .lines import bands_in_words, line_of, reference_dose
from .phi import phi_table, phi_test
from .sensitivity import Sensitivity, strengths
from .shape import optimum, shape_test
from .summary import round_doses_of, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_LINES = 200
Band = Literal["pointwise", "simultaneous"]


@dataclass(frozen=True)
class ModelNames:
    """The names that statsmodels' ``summary_col`` reads from ``results.model``."""

    endog_names: str
    exog_names: list[str]


class DoseResponseResults(FitResults[CurveRecord]):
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
        details: bool = False,
    ) -> Summary:
        """What was asked, any warnings, the curve, the stratum APOs and the tests.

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
        details : bool, default False
            Whether to print φ, a spline's coefficients, the learners' shares and the tuning too.

        Returns
        -------
        Summary
            Print it, export it, or take one table by name, as ``summary["curve"]``.
        """
        return summarise(self._curve, alpha, ci, digits, doses, details)

    @known_options
    def apo(
        self,
        all_slides: bool = False,
        *,
        mean_dose: bool = False,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        r"""The average potential outcome (APO) over the doses of each stratum (left, right].

        Parameters
        ----------
        all_slides : bool, default False
            Whether to give the strata of every partition, numbered in the column ``slide``.
        mean_dose : bool, default False
            Whether to add the mean of the doses averaged over. For tied doses it need not be the
            midpoint.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        DataFrame
            ``left``, ``right``, ``n``, ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.
            A point mass has its dose as both ends.

        Notes
        -----
        With the link :math:`g`, the outcome formula's columns :math:`x_i(t)` and the propensity
        score :math:`\pi`, the default method estimates the APO of stratum :math:`q` as

        .. math::

            \hat\mu_q = \frac{1}{|I_q|} \int_{I_q} \frac{1}{n} \sum_{i=1}^n
            g^{-1} \left( x_i(t)^\top \hat\beta + \frac{\hat\varphi_q}{\hat\pi(t \mid X_i)} \right)
            \, dt,

        where :math:`1/\pi` is capped. Tied doses replace the integral by a weighted mean.

        References
        ----------
        Graham, McCoy and Stephens, "Doubly robust dose-response estimation for continuous
        treatments via generalized propensity score augmented outcome regression".
        """
        all_slides, mean_dose = flag("all_slides", all_slides), flag("mean_dose", mean_dose)
        return self._at_level(self._curve.apo_table(all_slides, mean_dose, alpha, ci), alpha)

    @known_options
    def curve(
        self,
        doses: ArrayLike | None = None,
        band: Band = "pointwise",
        *,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        r"""The mean outcome if every unit were given each dose.

        Parameters
        ----------
        doses : float or list of float, optional
            By default 101 doses over the support. Name a point mass to get its value.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            A simultaneous (sup-t) band holds for the whole support at once.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        DataFrame
            ``dose``, ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.

        Notes
        -----
        The curve estimates :math:`\mu(d) = \mathrm{E}[Y(d)]` by
        :math:`g^{-1}(b(d)^\top \hat\theta)`, where :math:`b` is ``curve_basis``, :math:`g` is
        ``curve_link``, and :math:`\hat\theta` comes from a regression of the stratum APOs. At a
        point mass where it may jump, it is that stratum's APO. A dose that is not
        :meth:`supported` raises a warning.
        """
        return self._at_level(self._curve.table(doses, band, alpha, ci), alpha)

    @known_options
    def contrast(
        self,
        dose: ArrayLike | None,
        reference: ArrayLike,
        scale: ContrastScale = "difference",
        *,
        band: Band = "pointwise",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        r"""The curve at ``dose`` against the curve at ``reference``.

        Parameters
        ----------
        dose, reference : float, list of float or "median"
            Lists go in pairs; a single dose goes with each of the others. ``"median"`` is the
            weighted median dose of the rows used. ``dose=None`` takes 101 doses over the support.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            A ratio's interval and p-value are formed on the log scale.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            A simultaneous band holds for the whole support at once, against one reference.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        DataFrame
            ``dose``, ``reference``, ``scale``, ``estimate``, ``std_err``, ``ci_lower``,
            ``ci_upper`` and ``pvalue``. The p-value is for that row alone, and is the normal
            one whatever ``ci`` is.

        Notes
        -----
        For the dose :math:`a` and the reference :math:`b`, the first three scales are

        .. math::

            \mu(a) - \mu(b), \qquad \frac{\mu(a)}{\mu(b)}, \qquad
            \frac{\mu(a) / (1 - \mu(a))}{\mu(b) / (1 - \mu(b))}.

        The hazard ratio is that of the cumulative hazards, :math:`-\log(1 - \mathrm{risk})`. All
        are marginal, unlike the conditional ratios of a logistic regression or a Cox model.

        With ``measure="hazard"``, it is instead the ratio of the curve's hazards. Under
        proportional hazards that is the ratio of a Cox model.
        """
        return self._at_level(contrast(self._curve, dose, reference, scale, band, alpha, ci), alpha)

    @known_options
    def slope(
        self,
        doses: ArrayLike | None = None,
        *,
        band: Band = "pointwise",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        r"""The curve's derivative, in units of the outcome for each unit of the dose.

        Parameters
        ----------
        doses : float or list of float, optional
            By default over the support.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            A simultaneous band holds for the whole support at once.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        DataFrame
            ``dose``, ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.

        Notes
        -----
        This is :math:`\mu'(d)`, on the outcome's scale whatever the link. Where the curve jumps,
        it is the slope of the curve through the other doses.
        """
        return self._at_level(self._curve.slope(doses, band, alpha, ci), alpha)

    @known_options
    def optimum(
        self, kind: Literal["max", "min"] = "max", *, alpha: float = 0.05, ci: CI = "percentile"
    ) -> pd.DataFrame:
        """The dose in the support at which the curve is highest or lowest, with an interval.

        Parameters
        ----------
        kind : {"max", "min"}, default "max"
            Which of the two.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"percentile", "normal", "basic"}, default "percentile"
            The best dose is far from normal near an end or between two peaks, so the default
            is the percentile interval, with or without a bootstrap.

        Returns
        -------
        DataFrame
            One row, with the dose as ``estimate`` and the curve there as ``response``. If the
            dose is an end of the support, ``on_boundary`` is True and a warning says so.
        """
        return self._at_level(optimum(self._curve, kind, alpha, ci), alpha)

    @known_options
    def shape_test(
        self, null: Literal["flat", "linear", "quadratic", "fitted"] = "flat"
    ) -> WaldTest:
        r"""Test that the stratum APOs lie on a curve of this shape, on the scale of ``curve_link``.

        Parameters
        ----------
        null : {"flat", "linear", "quadratic", "fitted"}, default "flat"
            ``"flat"`` is no effect of the dose, and alone includes point masses that may jump.
            ``"fitted"`` is the curve's lack of fit.

        Returns
        -------
        WaldTest
            Its p-value is NaN, with a warning that says why, if it cannot be computed.

        Notes
        -----
        The null's curve is fitted to the APOs of all strata, and a score test asks whether it needs
        three more terms. For ``"flat"`` those make a natural spline with four knots, and each jump
        adds a degree of freedom.

        ``"fitted"`` compares each APO of the first partition with the curve. It has as many degrees
        of freedom as there are strata, less ``edf``.
        """
        return shape_test(self._curve, null)

    @known_options
    def wald_test(self, cov_type: str | None = None) -> WaldTest:
        r"""Test φ = 0 on the first partition: that the outcome model alone is adequate.

        Rejection does not say that the treatment model is correctly specified.

        Parameters
        ----------
        cov_type : {None, "nonrobust"}, optional
            By default HC3, or CR3 with clusters. ``"nonrobust"`` is the paper's.

        Returns
        -------
        WaldTest
            Its p-value is NaN, with a warning that says why, if it cannot be computed.

        Notes
        -----
        The statistic :math:`\hat\varphi^\top \hat V^{-1} \hat\varphi` is chi-squared, with a degree
        of freedom for each stratum. With clusters or imputations it is scaled to an F. So it is on
        strata that reach beyond the support, where a few rows decide each variance.

        References
        ----------
        Graham, McCoy and Stephens, "Doubly robust dose-response estimation for continuous
        treatments via generalized propensity score augmented outcome regression".
        """
        phi = self._part(self._record.phi, "wald_test()")
        return phi_test(self._record, phi, cov_type)

    @property
    def phi(self) -> pd.DataFrame:
        """The first partition's corrections φ, with the standard errors of the Wald test."""
        phi = self._part(self._record.phi, "phi")
        return at_level(phi_table(self._record, phi, 0.05, self._curve.reference), 0.05)

    def overlap(self) -> pd.DataFrame:
        r"""How well the weighted units of each stratum can stand for all units.

        Returns
        -------
        DataFrame
            A row for each stratum, with ``left``, ``right``, ``n`` and:

            - ``ess``, the effective sample size under the weights 1/π, and ``max_share``, the
              largest weight's share; both before trimming.
            - ``cap_share``, the share of predictions whose 1/π exceeds the largest in the
              stratum: how often the cap binds, or would bind.
            - ``n_trimmed``, the number of weights truncated, which leaves ``ess_trimmed``.
            - ``allowance``, which is 0 unless the data cannot support the stratum. It is then a
              guess at the size of the estimate's bias, which no standard error includes. The
              tests leave such a stratum out.

        Notes
        -----
        The effective sample size of weights :math:`w_i` is :math:`(\sum w_i)^2 / \sum w_i^2`.
        """
        record, strata = self._part(self._record.overlap, "overlap()"), self._record.strata
        first = strata.slide == 0
        names = {"left": strata.left[first], "right": strata.right[first], "n": strata.n[first]}
        found = {"ess": record.ess, "max_share": record.max_share, "cap_share": record.cap_share}
        found |= {"n_trimmed": record.n_trimmed, "ess_trimmed": record.ess_trimmed}
        allowance = self._record.allowance
        found["allowance"] = 0 * record.ess if allowance is None else allowance.bias[first]
        return in_dose_order(pd.DataFrame({**names, **found}), strata)

    @known_options
    def supported(self, doses: ArrayLike) -> NDArray[np.bool_]:
        """Whether the data can support the curve at each dose.

        Parameters
        ----------
        doses : float or list of float

        Returns
        -------
        array of bool
            False outside the support, and in any stratum that too many kinds of unit never reach.
            There the estimate rests on the outcome model or on extrapolation. For a comparator,
            those strata are the ones that its ``OverlapWarning`` names.
        """
        at = self._curve.snapped("doses", doses)
        record, overlap = self._record, self._part(self._record.overlap, "supported()")
        poor = record.unsupported if record.allowance else np.flatnonzero(overlap.flagged)
        return ~(record.outside(at) | record.in_strata(at, poor))

    def balance(self) -> pd.DataFrame:
        """Each covariate's correlation with the dose, over the rows of the central strata.

        Returns
        -------
        DataFrame
            ``covariate``, and its correlation ``before`` and ``after`` stabilised weights 1/π.
            Covariates are the columns of the formulas that do not involve the dose, and in a
            flexible fit the learned scores.
        """
        record = self._part(self._record.balance, "balance()")
        return pd.DataFrame(
            {
                "covariate": [*map(self._record.spec.shown, record.names)],
                "before": record.before,
                "after": record.after,
            }
        )

    @known_options
    def sensitivity(
        self,
        dose: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        *,
        r2_dose: ArrayLike | None = None,
        r2_outcome: ArrayLike | None = None,
        benchmark: str | Sequence[str] | Mapping[str, ArrayLike] | None = None,
        scale: ContrastScale = "difference",
        alpha: float = 0.05,
    ) -> Sensitivity:
        r"""How far an unmeasured confounder could move a contrast, or the curve.

        Parameters
        ----------
        dose, reference : float or list of float, optional
            The contrast. Without ``reference`` it is the curve itself; by default over the support.
        r2_dose, r2_outcome : float or list of float, optional
            The shares that the confounder explains: of the variance of the dose's normal score,
            and of the outcome's residuals, which with the log link are Pearson's. By default, and
            without a benchmark, 1%, 5% and 10% of both.
        benchmark : str, list or dict, optional
            A covariate of the outcome formula, for confounders 1, 2 and 3 times as strong; or a
            dict of multiples, as ``{"age": 2}``.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            As in :meth:`contrast`.
        alpha : float, default 0.05
            One minus the intervals' level.

        Returns
        -------
        Sensitivity
            The bounds, the robustness value and their plot.

        Notes
        -----
        With the shares :math:`r_D` and :math:`r_Y`, the outcome's residual SD :math:`\sigma`, the
        estimate's derivative :math:`w_i` by :math:`y_i`, and the dose's normal score :math:`z_i`,

        .. math:: |\mathrm{bias}| = \sigma \sqrt{\frac{r_Y r_D}{1 - r_D}} \, | \sum_i w_i z_i |.

        That is for the identity link; with another, :math:`z_i` is added to the linear predictor.
        It assumes a confounder that is linear in :math:`z`, and has the same effect at every dose
        and in every unit. Another kind could do more harm.

        References
        ----------
        Cinelli and Hazlett, "Making sense of sensitivity: extending omitted variable bias", 2020.
        """
        confounders = strengths(self._record, r2_dose, r2_outcome, benchmark)
        return Sensitivity(self._curve, dose, reference, confounders, scale, alpha)

    @known_options
    def missing_information(self, doses: ArrayLike | None = None) -> pd.DataFrame:
        r"""How much of the curve's uncertainty comes from the imputed values.

        Parameters
        ----------
        doses : float or list of float, optional
            By default over the support.

        Returns
        -------
        DataFrame
            ``fmi``, Rubin's fraction of missing information, and ``df``, Barnard and Rubin's
            degrees of freedom.

        Notes
        -----
        Over :math:`m` imputations the variance is :math:`T = \bar U + (1 + 1/m) B`, where
        :math:`\bar U` is the mean of their own variances and :math:`B` the variance between them.

        References
        ----------
        Rubin, *Multiple Imputation for Nonresponse in Surveys*, 1987.

        Barnard and Rubin, "Small-sample degrees of freedom with multiple imputation", 1999.
        """
        at = self._curve.doses("doses", doses)
        found = self._missing_information(self._curve.linear(self._curve.basis.at(at)))
        return pd.DataFrame({"dose": at, **found})

    @known_options
    def group_contrast(
        self,
        a: Any,
        b: Any,
        doses: ArrayLike | None = None,
        band: Literal["pointwise", "simultaneous"] = "pointwise",
        *,
        scale: ContrastScale = "difference",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        r"""One group's curve against another's.

        Parameters
        ----------
        a, b : label
            The groups; ``b`` is the reference.
        doses : float or list of float, optional
            By default over the support.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            A simultaneous band holds for the whole support at once.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            As in :meth:`contrast`.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        DataFrame
            A row for each ``dose``, with ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.

        Notes
        -----
        The difference is :math:`\mathrm{E}[Y(d) \mid G = a] - \mathrm{E}[Y(d) \mid G = b]`. It
        is not 0 for parallel curves: to compare the dose's effects, use :meth:`heterogeneity_test`.
        """
        groups = self._groups("group_contrast()")
        return self._at_level(
            group_contrast(self._curve, groups, (a, b), doses, band, scale, alpha, ci), alpha
        )

    @known_options
    def heterogeneity_test(self, scale: ContrastScale | None = None) -> WaldTest:
        """Test that the dose's effect is the same in all groups, whose levels may differ.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, optional
            On which the groups' curves would be parallel; by default that of ``curve_link``.

        Returns
        -------
        WaldTest
            Of the null that the groups' APOs differ by the same amount in every stratum. Smoothed
            curves are compared in the three terms of a four-knot spline, and in any jumps.
        """
        return heterogeneity_test(self._curve, self._groups("heterogeneity_test()"), scale)

    @known_options
    def plot_groups(
        self,
        ax: Axes | None = None,
        *,
        reference: float | Literal["median"] | None = None,
        scale: ContrastScale = "difference",
        bands: bool = True,
        band: Literal["pointwise", "simultaneous"] = "pointwise",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw each group's curve, or its contrasts with a reference dose.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        reference : float or "median", optional
            Draw the contrast of each dose with this one. The median is the whole population's.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            That of the contrasts. A ratio gets a log axis.
        bands : bool, default True
            Whether to shade the intervals.
        band, alpha, ci : optional
            As in :meth:`curve`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        groups, dose = self._drawn_groups().items(), reference_dose(self._curve, reference, scale)
        lines = {
            name: line_of(group._curve, dose, scale, band, alpha, ci) for name, group in groups
        }
        return plot_curves(lines, ax, bands_in_words(bands, band, alpha), self._record)

    @known_options
    def horizon_table(
        self,
        doses: ArrayLike | None = None,
        reference: float | Literal["median"] | None = None,
        scale: ContrastScale = "difference",
        *,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """The curve, or its contrasts, at every horizon.

        Parameters
        ----------
        doses : float or list of float, optional
            By default a few round ones, and any point masses.
        reference : float or "median", optional
            A dose to compare them with.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            As in :meth:`contrast`.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        DataFrame
            ``horizon``, and the columns of :meth:`curve` or of :meth:`contrast`.
        """
        at = round_doses_of(self._curve) if doses is None else doses
        if reference is None and str(scale) != "difference":
            raise DoseResponseError(f"scale={scale!r} compares two doses: pass reference= too.")

        def table(curve: FittedCurve) -> pd.DataFrame:
            if reference is None:
                return curve.table(at, "pointwise", alpha, ci)
            return contrast(curve, at, reference, scale, "pointwise", alpha, ci)

        return self._at_level(
            stacked(self._record, lambda record: table(FittedCurve(record))), alpha
        )

    @known_options
    def plot_horizons(
        self,
        doses: ArrayLike | None = None,
        ax: Axes | None = None,
        *,
        reference: float | Literal["median"] | None = None,
        scale: ContrastScale = "difference",
        band: Literal["pointwise", "simultaneous"] = "pointwise",
        risk: bool = False,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw survival against time, had every unit been given each dose.

        With competing risks it is the cumulative incidence, and for a mean time that time. With a
        ``reference``, the figure has the dose along its axis, and the contrasts at each horizon.

        Parameters
        ----------
        doses : float or list of float, optional
            By default a low, a middle and a high one.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        reference : float or "median", optional
            Draw the contrast of each dose with this one.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            That of the contrasts. A ratio gets a log axis.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            For the contrasts; a simultaneous band holds over the doses at one horizon.
        risk : bool, default False
            Whether to draw the risk, which rises from 0, in place of survival.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}, default "normal"
            The kind of interval. The last two need a bootstrap.

        Returns
        -------
        matplotlib.axes.Axes
        """
        spec, dose = self._record.spec, reference_dose(self._curve, reference, scale)
        if (dose is None and band != "pointwise") or (dose is not None and doses is not None):
            raise DoseResponseError(
                "Pass doses for survival against time, which has pointwise intervals; or reference "
                "for contrasts along the dose, with either band."
            )
        drawn = spec.follow_up.measure if spec.follow_up else "risk"
        if flag("risk", risk) and (drawn not in ("risk", "survival") or dose is not None):
            raise DoseResponseError(
                "risk=True draws risks against time. It needs a fit with measure='risk' or "
                "'survival', and no reference."
            )
        if dose is not None:
            lines = {
                f"Horizon: {moment(spec, [time])}": line_of(
                    FittedCurve(r), dose, scale, band, alpha, ci
                )
                for time, r in by_horizon(self._record).items()
            }
            assert spec.follow_up is not None
            quantity = effect(spec, scale, measure(spec.follow_up.measure, spec))
            return plot_curves(lines, ax, bands_in_words(True, band, alpha), self._record, quantity)
        if doses is None:
            some = round_doses_of(self._curve)
            doses = sorted({some[0], some[len(some) // 2], some[-1]})
        table = self.horizon_table(doses, alpha=alpha, ci=ci)
        if table.dose.nunique() > _MOST_LINES:
            raise DoseResponseError(f"Each dose gets a line: pass at most {_MOST_LINES} doses.")
        return plot_horizons(self._record, table, ax, alpha, risk)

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

    @cached_property
    def _curve(self) -> FittedCurve:
        return FittedCurve(self._record)

    def _at_level(self, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
        return with_dose_label(at_level(table, alpha), self._record.spec)

    def __repr__(self) -> str:
        spec = self._record.spec
        return (
            f"<DoseResponseResults: {spec.outcome_name} on {spec.dose_name}, "
            f"method={spec.method!r}, {spec.nobs} rows; see summary()>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()
