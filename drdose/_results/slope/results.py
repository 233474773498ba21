"""The results of ``fit_slope``, as users hold them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import DoseResponseError
from ..._inference.intervals import CI
from ..._inference.wald import WaldTest
from ..._options import known_options
from ..._record.records import SlopeRecord
from ..._report import Summary
from ..._report.columns import level
from ..._report.slopes import plot_forest, plot_modifier
from ..base import FitResults, at_level
from ..sensitivity import Sensitivity, strengths
from . import modified, tables
from .summary import main_scale, summarise_slopes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")
SlopeScale = Literal["difference", "ratio", "elasticity"] | None
Band = Literal["pointwise", "simultaneous"]


class SlopeResults(FitResults[SlopeRecord]):
    """What :meth:`DoseResponse.fit_slope` returns. Its tables have a row for each ``dose``.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_confounded(5000, seed=1).data
    >>> model = drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", data)
    >>> results = model.fit_slope(per="sd", modifier="~ x1", n_boot=0)
    >>> list(results.effects().columns)
    ['dose', 'scale', 'per', 'pvalue', 'estimate', 'std_err', 'ci_lower', 'ci_upper']
    >>> len(results.predict({"x1": [-1, 0, 1]}))
    3
    """

    @known_options
    def effects(
        self, scale: SlopeScale = None, *, alpha: float = 0.05, ci: CI = "normal"
    ) -> pd.DataFrame:
        """Each dose's slope; with a modifier, its average over the rows.

        Parameters
        ----------
        scale : {None, "elasticity"}
            By default the difference or the ratio that was fitted. The elasticity is the percentage
            change in the outcome for 1% more dose. It needs a logged dose, and either a logged
            outcome or a ratio.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}
            The last two need a bootstrap. A ratio gets its interval on the log scale.

        Returns
        -------
        DataFrame
            ``per`` is the change in the treatment formula's left side that the estimate is for.
            ``pvalue`` is that of no effect, which papers call the p for trend.
        """
        return at_level(tables.effects_table(self._record, scale, alpha, ci), alpha)

    @known_options
    def combine(
        self,
        weights: Mapping[str, float] | None = None,
        scale: SlopeScale = None,
        *,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """The effect of changing several doses at once: a weighted sum of their slopes.

        Parameters
        ----------
        weights : dict, optional
            Each dose's change, in the units of its ``per``. ``{"a": 1, "b": -1}`` exchanges one
            unit of b for one of a. By default every dose goes up by one, as for a mixture.
        scale, alpha, ci : optional
            As in :meth:`effects`. Ratios multiply.

        Returns
        -------
        DataFrame
            One row.
        """
        return at_level(tables.combination(self._record, weights, scale, alpha, ci), alpha)

    @property
    def params(self) -> pd.Series:
        """Each dose's slope, then any modifier's coefficients. A ratio's are its logarithm."""
        record = self._record
        names = [dose.name for dose in record.doses]
        terms = record.modifier.names if record.modifier else ()
        return pd.Series(
            record.estimates.value, names + [f"{a}:{b}" for a in names for b in terms], copy=True
        )

    @property
    def bse(self) -> pd.Series:
        """The standard errors of :attr:`params`."""
        return pd.Series(self._record.estimates.each().std_err, self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of :attr:`params`.

        Returns
        -------
        DataFrame
        """
        names = self.params.index
        return pd.DataFrame(self._record.estimates.cov, names, names, copy=True)

    def joint_test(self) -> WaldTest:
        """Test that no dose has an effect; with a modifier, on average.

        Returns
        -------
        WaldTest
        """
        return tables.joint_test(self._record)

    @known_options
    def linearity_test(self, dose: str | None = None) -> WaldTest:
        """Test the straight line against a natural spline of the dose, with four knots.

        Parameters
        ----------
        dose : str, optional
            Which of several.

        Returns
        -------
        WaldTest
            It always has the sandwich's covariance.
        """
        return tables.linearity_test(self._record, tables.place_of(self._record, dose))

    @known_options
    def modifier_test(self, modifier: str | None = None, *, dose: str | None = None) -> WaldTest:
        """Test that the slope is constant, which papers call the p for interaction.

        Parameters
        ----------
        modifier : str, optional
            One of the modifier's variables, to test only the terms that have it.
        dose : str, optional
            Which of several; by default all together.

        Returns
        -------
        WaldTest
        """
        return modified.modifier_test(self._record, modifier, dose)

    @known_options
    def predict(
        self,
        frame: Any,
        scale: SlopeScale = None,
        *,
        dose: str | None = None,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """The slope of units with these values of the modifier's variables.

        Parameters
        ----------
        frame : DataFrame or dict
            New rows. One that lacks a value gets NaN.
        scale : {None, "elasticity"}
            As in :meth:`effects`.
        dose : str, optional
            Which of several. By default the rows are repeated for each.
        alpha, ci : optional
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            With the index of ``frame``.
        """
        return at_level(modified.predictions(self._record, frame, dose, scale, alpha, ci), alpha)

    @known_options
    def by_modifier(
        self,
        modifier: str | None = None,
        values: ArrayLike | None = None,
        *,
        dose: str | None = None,
        scale: SlopeScale = None,
        band: Band = "pointwise",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """The slope along one of the modifier's variables, averaged over any others.

        Parameters
        ----------
        modifier : str, optional
            The variable; by default the first.
        values : list, optional
            By default its labels, or its 10th, 25th, 50th, 75th and 90th percentiles.
        dose : str, optional
            Which of several; by default each.
        scale : {None, "elasticity"}
            As in :meth:`effects`.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            Simultaneous intervals hold together, from the variable's 1st to its 99th percentile.
        alpha, ci : optional
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
        """
        variable = modified.variable_of(
            modified.modifier_of(self._record, "by_modifier()"), modifier
        )
        return at_level(
            modified.profile(self._record, variable, values, dose, scale, band, alpha, ci), alpha
        )

    @known_options
    def group_contrast(
        self, a: Any, b: Any, scale: SlopeScale = None, *, alpha: float = 0.05, ci: CI = "normal"
    ) -> pd.DataFrame:
        """Each slope in one group less that in another; or the ratio of their ratios.

        Parameters
        ----------
        a, b : label
            The groups; ``b`` is the reference.
        scale, alpha, ci : optional
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            The columns of :meth:`effects`.
        """
        groups = self._groups("group_contrast()")
        return at_level(
            tables.group_contrast(self._record, groups, (a, b), scale, alpha, ci), alpha
        )

    @known_options
    def heterogeneity_test(self, dose: str | None = None) -> WaldTest:
        """Test that the slope is the same in all groups.

        Parameters
        ----------
        dose : str, optional
            Which of several; by default all together.

        Returns
        -------
        WaldTest
        """
        return tables.heterogeneity_test(self._record, self._groups("heterogeneity_test()"), dose)

    @known_options
    def sensitivity(
        self,
        dose: str | None = None,
        *,
        r2_dose: ArrayLike | None = None,
        r2_outcome: ArrayLike | None = None,
        benchmark: str | Sequence[str] | Mapping[str, ArrayLike] | None = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """How far an unmeasured confounder could move one dose's average slope.

        Parameters
        ----------
        dose : str, optional
            Which of several.
        r2_dose, r2_outcome, benchmark, alpha : optional
            As in :meth:`DoseResponseResults.sensitivity`.

        Returns
        -------
        Sensitivity
            For a difference, its bounds are those of Cinelli and Hazlett.
        """
        record = tables.one_dose(self._record, tables.place_of(self._record, dose))
        confounders = strengths(record, r2_dose, r2_outcome, benchmark)
        return Sensitivity(record, None, None, confounders, record.scale, alpha)

    def missing_information(self) -> pd.DataFrame:
        """How much of each slope's uncertainty comes from the imputed values.

        Returns
        -------
        DataFrame
            ``fmi`` and ``df``, as in :meth:`DoseResponseResults.missing_information`.
        """
        names = [dose.name for dose in self._record.doses]
        found = self._missing_information(self._record.estimates.part(slice(len(names))).each())
        return pd.DataFrame({"dose": names, **found})

    @known_options
    def summary(
        self, alpha: float = 0.05, *, ci: CI = "normal", digits: int = 4, details: bool = False
    ) -> Summary:
        """What was asked, any warnings, the slopes and the tests, for print or export.

        Parameters
        ----------
        alpha, ci : optional
            As in :meth:`effects`.
        digits : int, default 4
            Significant digits.
        details : bool, default False
            Whether to print the full specification and the learners' shares too.

        Returns
        -------
        Summary
            With the tables "specification", "effects" and "tests"; and where they apply,
            "elasticities", "modifiers", "horizons" and "groups".
        """
        return summarise_slopes(self._record, alpha, ci, digits, details)

    @known_options
    def plot(
        self,
        ax: Axes | None = None,
        *,
        scale: SlopeScale = None,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw a forest plot of the slopes; or for one dose with a modifier, :meth:`plot_modifier`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        scale : {None, "difference", "ratio", "elasticity"}
            By default the elasticity, if every dose has one and ``per`` is 1.
        alpha, ci : optional
            As in :meth:`effects`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        record = self._record
        if record.modifier is not None and len(record.doses) == 1:
            return self.plot_modifier(ax=ax, scale=scale, alpha=alpha, ci=ci)
        table = tables.effects_table(
            record, main_scale(record) if scale is None else scale, alpha, ci
        )
        return plot_forest(record, {"Estimate": table}, ax, alpha)

    @known_options
    def plot_modifier(
        self,
        modifier: str | None = None,
        ax: Axes | None = None,
        *,
        dose: str | None = None,
        scale: SlopeScale = None,
        band: Band = "pointwise",
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw the slope against one of the modifier's variables, with its band.

        Parameters
        ----------
        modifier : str, optional
            The variable; by default the first. Any others are averaged over.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        dose : str, optional
            Which of several.
        scale : {None, "difference", "ratio", "elasticity"}
            As in :meth:`plot`.
        band, alpha, ci : optional
            As in :meth:`by_modifier`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        record = self._record
        variable = modified.variable_of(modified.modifier_of(record, "plot_modifier()"), modifier)
        name, factors = tables.on_scale(record, main_scale(record) if scale is None else scale)
        own = record.doses[tables.place_of(record, dose, factors)]
        values = None if variable.labels else np.linspace(*variable.span, modified.GRID)
        table = modified.profile(record, variable, values, own.name, name, band, alpha, ci)
        average = tables.effects_table(record, name, alpha, ci).set_index("dose").estimate[own.name]
        return plot_modifier(record, own, variable, table, average, ax, f"{level(alpha)} {band}")

    @known_options
    def plot_groups(
        self,
        ax: Axes | None = None,
        *,
        scale: SlopeScale = None,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw a forest plot of each group's slopes.

        Parameters
        ----------
        ax, scale, alpha, ci : optional
            As in :meth:`plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        on, groups = (
            main_scale(self._record) if scale is None else scale,
            self._drawn_groups().items(),
        )
        each = {name: group.effects(on, alpha=alpha, ci=ci) for name, group in groups}
        return plot_forest(self._record, each, ax, alpha)

    def _part(self, part: T | None, member: str) -> T:
        raise DoseResponseError(
            f"{member} describes the dose's distribution, and a slope fits only its mean. The "
            "summary gives the share of its variance that the treatment formula explains."
        )

    def __repr__(self) -> str:
        record = self._record
        doses = ", ".join(dose.left for dose in record.doses)
        return (
            f"<SlopeResults: {record.spec.outcome_name} on {doses}, scale={record.scale!r}, "
            f"{record.spec.nobs} rows; see summary()>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()
