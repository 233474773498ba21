"""Tests, diagnostics, and the cost of confounding and of missing values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..._inference.wald import WaldTest
from ..._options import known_options
from ..base import CurveResults, at_level
from ..confounders import strengths
from ..contrast import ContrastScale
from ..curve import in_dose_order
from ..phi import phi_table, phi_test
from ..sensitivity import Sensitivity
from ..shape import shape_test


class CheckMembers(CurveResults):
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
