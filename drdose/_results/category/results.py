"""The results of categories, as users see them: each member's signature and docstring."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ..._inference.intervals import CI, check_level
from ..._inference.wald import WaldTest
from ..._options import flag, known_options, one_of
from ..._record.records import CategoryRecord
from ..._report import Summary, Table
from ..._report.categories import plot_categories
from ..base import FitResults, at_level
from ..contrast import ContrastScale
from . import tables
from .summary import paper_table, summarise_categories

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotScale = ContrastScale | Literal["mean"] | None
_PLOT_SCALES = "difference", "ratio", "odds_ratio", "hazard_ratio", "mean"


class CategoryResults(FitResults[CategoryRecord]):
    """What :meth:`DoseResponse.fit_categories` returns. Its tables have a row for each category.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_paper(2000, seed=1).data
    >>> model = drdose.DoseResponse("y ~ d + x1 + x2", "d ~ x1 + x2", data)
    >>> results = model.fit_categories([14, 18], reference=16, n_boot=0)
    >>> list(results.effects().category)
    ['<14', '14 to <18', '>=18']
    >>> latex = results.table().as_latex(caption="The outcome by category of the dose")
    """

    @known_options
    def table(
        self,
        scale: ContrastScale | None = None,
        reference: float | str | None = None,
        *,
        alpha: float = 0.05,
        ci: CI = "normal",
        digits: int = 3,
    ) -> Table:
        """The table for a paper: counts, adjusted means, crude and adjusted contrasts, and trends.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, optional
            By default a hazard ratio for a hazard. It is a difference for a mean time and under
            the identity link, and otherwise a ratio.
        reference, alpha, ci : optional
            As in :meth:`effects`.
        digits : int, default 3
            Significant digits. A ratio gets one decimal fewer than this.

        Returns
        -------
        Table
            Each estimate shares a cell with its interval, in every format. ``to_frame()`` has the
            numbers unrounded, with the p-values of the trends in its ``attrs["trend"]``.
        """
        check_level(alpha, ci)
        scale_name, base = tables.usual_scale(self._record, scale), self._base(reference)
        return paper_table(self._record, scale_name, base, alpha, ci, digits, alone=True)

    @known_options
    def means(self, *, crude: bool = False, alpha: float = 0.05, ci: CI = "normal") -> pd.DataFrame:
        """The mean outcome, risk or rate if every unit had a dose in each category.

        Parameters
        ----------
        crude, alpha, ci : optional
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            ``category``, its ``range``, its ``median`` dose and its ``n`` rows; ``events`` and
            ``person_time`` where they apply; and ``estimate``, ``std_err``, ``ci_lower`` and
            ``ci_upper``. The median is weighted, and the counts are not.
        """
        return at_level(tables.means_table(self._record, flag("crude", crude), alpha, ci), alpha)

    @known_options
    def effects(
        self,
        scale: ContrastScale = "difference",
        reference: float | str | None = None,
        *,
        crude: bool = False,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """Each category against the reference.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            As in :meth:`DoseResponseResults.contrast`.
        reference : str or float, optional
            A category's name, a dose in it, ``"lowest"``, ``"median"`` or ``"highest"``. By default
            that of the fit.
        crude : bool, default False
            Whether to leave out all covariates. Crude estimates keep the weights, the clusters and
            a hazard's time scale. They always have sandwich standard errors and normal intervals.
        alpha : float, default 0.05
            One minus the intervals' level.
        ci : {"normal", "percentile", "basic"}
            The last two need a bootstrap.

        Returns
        -------
        DataFrame
            ``category``, ``reference``, ``scale``, ``estimate``, ``std_err``, ``ci_lower``,
            ``ci_upper`` and ``pvalue``. The reference has a row too.
        """
        asked = scale, self._base(reference), flag("crude", crude)
        return at_level(tables.effects_table(self._record, *asked, alpha, ci), alpha)

    @known_options
    def trend_test(self, scale: ContrastScale | None = None) -> WaldTest:
        """Test for a trend in the adjusted means across the categories' median doses.

        It tests the slope of a line through them, in which each category is weighted by its
        precision. A U shape can have no trend; :meth:`joint_test` finds any difference.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, optional
            That of the line. The default is as in :meth:`table`.

        Returns
        -------
        WaldTest
        """
        return tables.trend_test(self._record, scale)

    def joint_test(self) -> WaldTest:
        """Test that the adjusted mean is the same in every category.

        Returns
        -------
        WaldTest
        """
        return tables.joint_test(self._record)

    @known_options
    def group_contrast(
        self,
        a: Any,
        b: Any,
        scale: ContrastScale = "difference",
        *,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> pd.DataFrame:
        """Each category's contrast in one group against the same contrast in another.

        Parameters
        ----------
        a, b : label
            The groups; ``b`` is the reference.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, default "difference"
            The difference between the groups' differences, or the ratio of their ratios.
        alpha, ci : optional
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
    def heterogeneity_test(self, scale: ContrastScale | None = None) -> WaldTest:
        """Test that the contrasts between categories are the same in all groups.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}, optional
            On which they would be the same. The default is as in :meth:`table`.

        Returns
        -------
        WaldTest
        """
        return tables.heterogeneity_test(self._record, self._groups("heterogeneity_test()"), scale)

    def overlap(self) -> pd.DataFrame:
        """How far each category holds every kind of unit.

        Returns
        -------
        DataFrame
            The columns of :meth:`DoseResponseResults.overlap` that describe the weights, which are
            one over each row's chance of its category. ``supported`` is False where too many kinds
            of unit are never in the category.
        """
        self._part(self._record.overlap, "overlap()")
        return tables.overlap_table(self._record)

    def balance(self) -> pd.DataFrame:
        """Each covariate's correlation with the category's median dose, before and after weighting.

        Returns
        -------
        DataFrame
            ``covariate``, ``before`` and ``after``.
        """
        found = self._part(self._record.balance, "balance()")
        return pd.DataFrame(
            {"covariate": found.names, "before": found.before, "after": found.after}
        )

    def missing_information(self) -> pd.DataFrame:
        """How much of each adjusted mean's uncertainty comes from the imputed values.

        Returns
        -------
        DataFrame
            ``fmi`` and ``df``, as in :meth:`DoseResponseResults.missing_information`.
        """
        found = self._missing_information(self._record.estimates.each())
        return pd.DataFrame({"category": self._record.categories.names, **found})

    @property
    def reference_dose(self) -> float:
        """The reference category's median dose. Give it to a curve that the figure will lie on."""
        return float(self._record.counts.median[self._record.base])

    @known_options
    def summary(
        self, alpha: float = 0.05, *, ci: CI = "normal", digits: int = 4, details: bool = False
    ) -> Summary:
        """What was asked, any warnings, the table of categories and the tests.

        Parameters
        ----------
        alpha, ci : optional
            As in :meth:`effects`.
        digits : int, default 4
            Significant digits. Estimates that share a cell with their interval get one fewer.
        details : bool, default False
            Whether to print the standard errors, the overlap and the tuning too.

        Returns
        -------
        Summary
            With the tables "categories", "tests", "means", "effects" and "overlap".
        """
        return summarise_categories(self._record, alpha, ci, digits, details)

    @known_options
    def plot(
        self,
        ax: Axes | None = None,
        *,
        scale: PlotScale = None,
        reference: float | str | None = None,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw each category's contrast with its interval, at the category's median dose.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure. To lay the categories over a curve, pass what
            ``curve.plot(reference=results.reference_dose, scale=...)`` returns.
        scale : {"difference", "ratio", "odds_ratio", "hazard_ratio", "mean"}, optional
            The default is as in :meth:`table`.
        reference, alpha, ci : optional
            As in :meth:`effects`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._drawn({"Category": self}, ax, scale, reference, alpha, ci)

    @known_options
    def plot_groups(
        self,
        ax: Axes | None = None,
        *,
        scale: PlotScale = None,
        reference: float | str | None = None,
        alpha: float = 0.05,
        ci: CI = "normal",
    ) -> Axes:
        """Draw each group's contrasts with their intervals, side by side.

        Parameters
        ----------
        ax, scale, reference, alpha, ci : optional
            As in :meth:`plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._drawn(self._drawn_groups(), ax, scale, reference, alpha, ci)

    def _drawn(
        self,
        fits: dict[str, CategoryResults],
        ax: Axes | None,
        scale: str | None,
        reference: object,
        alpha: float,
        ci: CI,
    ) -> Axes:
        scale = one_of("scale", tables.usual_scale(self._record, scale), _PLOT_SCALES)
        found = {
            name: tables.means_table(fit._record, False, alpha, ci)
            if scale == "mean"
            else tables.effects_table(fit._record, scale, self._base(reference), False, alpha, ci)
            for name, fit in fits.items()
        }
        return plot_categories(self._record, found, scale, ax, alpha)

    def _base(self, reference: object) -> int:
        return tables.base_of(self._record, reference)

    def __repr__(self) -> str:
        spec = self._record.spec
        return (
            f"<CategoryResults: {spec.outcome_name} in {len(self._record.counts.n)} categories of "
            f"{spec.dose_name}, {spec.nobs} rows; see table()>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()
