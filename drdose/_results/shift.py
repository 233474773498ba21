"""The results of shifting each row's own dose."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._inference.intervals import CI
from .._inference.wald import WaldTest, wald
from .._options import known_options
from .._record.records import ShiftRecord
from .._report import Summary
from .._report.curves import plot_shifts
from .base import FitResults, at_level
from .contrast import ContrastScale
from .effects import (
    bonferroni,
    chosen_shifts,
    effect_contrast,
    effects_table,
    equal_effects_test,
    overlap_table,
)
from .phi import covariance_named, shift_phi_table
from .sensitivity import Sensitivity, strengths
from .summary import summarise_shifts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Scale = Literal["difference", "ratio", "odds_ratio", "hazard_ratio", "mean"]
EffectScale = Scale | Literal["total", "prevented", "attributable_fraction"]


class ShiftResults(FitResults[ShiftRecord]):
    """What :meth:`DoseResponse.fit_shift` returns. Its tables have a row for each ``shift``.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_confounded(5000, r2=0.8, seed=1).data
    >>> model = drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", data)
    >>> effects = model.fit_shift(by=0.2, n_boot=0).effects()
    >>> bool(effects.ci_lower[0] < 0.2 - 0.3 * 0.2**2 < effects.ci_upper[0])  # the truth
    True
    """

    @known_options
    def effects(
        self, scale: EffectScale = "difference", *, alpha: float = 0.05, ci: CI = "normal"
    ) -> pd.DataFrame:
        """The mean outcome under each shift against the observed mean.

        Parameters
        ----------
        scale : str, default "difference"
            - ``"difference"``, ``"ratio"``, ``"odds_ratio"`` or ``"hazard_ratio"``. Ratios get
              their intervals on the log scale.
            - ``"mean"``: the mean under the policy itself.
            - ``"total"``: the difference times :attr:`population`. ``"prevented"`` is the same
              with the opposite sign: the events that the policy would prevent.
            - ``"attributable_fraction"``: the share of all events that it would prevent.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}
            The last two need a bootstrap.

        Returns
        -------
        DataFrame
            ``shift``, ``scale``, ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.
        """
        table = effects_table(self._record, scale, alpha, ci)
        return at_level(table.drop(columns="pvalue", errors="ignore"), alpha)

    @property
    def observed_mean(self) -> float:
        """The mean outcome with every dose as it is, weighted; with exposure, the rate."""
        return float(self._record.estimates.value[0])

    @property
    def population(self) -> float:
        """What a total is over: the number of rows used, or their total weight or exposure."""
        return self._record.population

    @property
    def phi(self) -> pd.DataFrame:
        """Each shift's correction φ, with the standard error and the p-value of its Wald test."""
        phi = self._part(self._record.phi, "phi")
        return at_level(shift_phi_table(self._record, phi, 0.05), 0.05)

    @known_options
    def wald_test(self, cov_type: str | None = None, *, shift: float | None = None) -> WaldTest:
        """Test φ = 0: that the outcome model alone is adequate for the shift.

        Parameters
        ----------
        cov_type : {None, "nonrobust"}
            By default HC3, or CR3 with clusters.
        shift : float, optional
            Which of several shifts. By default it is the one with the largest statistic, and the
            p-value is multiplied by their number, as in Bonferroni's correction.

        Returns
        -------
        WaldTest
        """
        record, phi = self._record, self._part(self._record.phi, "wald_test()")
        name, cov_df = covariance_named(record.spec, phi, cov_type)
        null, tests = "phi = 0: the outcome model alone is adequate", []
        for k in np.flatnonzero(chosen_shifts(record, shift)):
            variance, between = phi.cov[name][k, k], phi.between
            unit = np.eye(1) / variance if variance > 0 else np.zeros((1, 1))
            pooled = None if between is None else (between[k, k] * unit, self.n_imputations)
            z = phi.value[k] * np.sqrt(unit[0])
            tests.append(wald(z, variance * unit, null, name, cov_df, pooled=pooled))
        return bonferroni(tests)

    @known_options
    def group_contrast(
        self, a: Any, b: Any, scale: Scale = "difference", *, alpha: float = 0.05, ci: CI = "normal"
    ) -> pd.DataFrame:
        """Each shift's effect in one group against its effect in another.

        Parameters
        ----------
        a, b : label
            The groups; ``b`` is the reference.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio", "mean"}, default "difference"
            The difference between the groups' differences, or the ratio of their ratios.
            ``"mean"`` is the difference between their means under the shift.
        alpha, ci : optional
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            The columns of :meth:`effects`, and ``pvalue``.
        """
        groups = self._groups("group_contrast()")
        return at_level(effect_contrast(self._record, groups, (a, b), scale, alpha, ci), alpha)

    @known_options
    def heterogeneity_test(
        self,
        scale: ContrastScale = "difference",
        *,
        shift: float | None = None,
    ) -> WaldTest:
        """Test that the shift's effect is the same in all groups.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            On which the effects would be the same.
        shift : float, optional
            As in :meth:`wald_test`.

        Returns
        -------
        WaldTest
        """
        return equal_effects_test(self._record, self._groups("heterogeneity_test()"), scale, shift)

    @known_options
    def sensitivity(
        self,
        shift: float | None = None,
        *,
        r2_dose: ArrayLike | None = None,
        r2_outcome: ArrayLike | None = None,
        benchmark: str | Sequence[str] | Mapping[str, ArrayLike] | None = None,
        scale: ContrastScale = "difference",
        alpha: float = 0.05,
    ) -> Sensitivity:
        """How far an unmeasured confounder could move the effects.

        Parameters
        ----------
        shift : float, optional
            Which of several policies; by default all.
        r2_dose, r2_outcome, benchmark, scale, alpha : optional
            As in :meth:`DoseResponseResults.sensitivity`.

        Returns
        -------
        Sensitivity
            The bounds, the robustness value and their plot, with a ``shift`` in place of doses.
        """
        confounders = strengths(self._record, r2_dose, r2_outcome, benchmark)
        return Sensitivity(self._record, shift, None, confounders, scale, alpha)

    def missing_information(self) -> pd.DataFrame:
        """How much of each effect's uncertainty comes from the imputed values.

        Returns
        -------
        DataFrame
            ``fmi`` and ``df``, as in :meth:`DoseResponseResults.missing_information`.
        """
        found = self._missing_information(self._record.estimates.part(slice(1, None)).each())
        return pd.DataFrame({"shift": self._record.sizes, **found})

    def overlap(self) -> pd.DataFrame:
        """How well the data support the doses that each shift leads to.

        Returns
        -------
        DataFrame
            ``moved`` is the share of units whose dose changes, and ``outside`` the share whose new
            dose is beyond all observed ones. ``ess`` and ``max_share`` describe the weights, the
            density ratios. ``cap_share`` is the share of units whose ratio at their new dose
            exceeds the largest weight, and ``n_trimmed`` the number of weights truncated.
            With a ceiling or floor, ``ess_at_limit`` is the effective sample size of the rows near
            it, which stand in for the units that are moved there.
        """
        return overlap_table(self._record)

    @known_options
    def summary(
        self, alpha: float = 0.05, *, ci: CI = "normal", digits: int = 4, details: bool = False
    ) -> Summary:
        """What was asked, any warnings, and the effects, for print or export.

        Parameters
        ----------
        alpha, ci : optional
            As in :meth:`effects`.
        digits : int, default 4
            Significant digits.
        details : bool, default False
            Whether to print φ, the overlap, the learners' shares and the tuning too.

        Returns
        -------
        Summary
            With the tables "specification", "means", "effects", "ratios", "totals",
            "fractions", "phi" and "overlap"; and with groups, "groups" and "group_contrasts".
        """
        return summarise_shifts(self._record, alpha, ci, digits, details)

    @known_options
    def plot(
        self,
        ax: Axes | None = None,
        *,
        scale: EffectScale = "difference",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw each shift's effect with its interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        scale, alpha, ci : optional
            As in :meth:`effects`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_shifts(
            self._record, {"Policy": self.effects(scale, alpha=alpha, ci=ci)}, ax, alpha
        )

    @known_options
    def plot_groups(
        self,
        ax: Axes | None = None,
        *,
        scale: EffectScale = "difference",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw each group's effects with their intervals.

        Parameters
        ----------
        ax, scale, alpha, ci : optional
            As in :meth:`plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        groups = self._drawn_groups().items()
        tables = {name: group.effects(scale, alpha=alpha, ci=ci) for name, group in groups}
        return plot_shifts(self._record, tables, ax, alpha)

    def __repr__(self) -> str:
        spec = self._record.spec
        return (
            f"<ShiftResults: {spec.outcome_name} on {spec.dose_name}, "
            f"{self._record.kind}={self._record.sizes.tolist()}, {spec.nobs} rows; see summary()>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()
