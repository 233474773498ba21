"""The members of the results that need ``by``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from ..._inference.intervals import CI
from ..._inference.wald import WaldTest
from ..._options import known_options
from ..._report.curves import plot_curves
from ..base import CurveResults
from ..contrast import ContrastScale
from ..groups import group_contrast, heterogeneity_test
from ..lines import bands_in_words, line_of, reference_dose

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupMembers(CurveResults):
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
