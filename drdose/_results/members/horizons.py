"""The members of a curve's results that need a time to an event."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import DoseResponseError
from ..._inference.intervals import CI
from ..._options import known_options
from ..._report.curves import plot_curves
from ..._report.describe import effect, measure, moment
from ..._report.over_time import plot_horizons
from ..base import CurveResults
from ..contrast import ContrastScale, contrast
from ..curve import FittedCurve
from ..horizons import by_horizon, stacked
from ..lines import bands_in_words, line_of, reference_dose
from ..summary import round_doses_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 200


class HorizonMembers(CurveResults):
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
        return plot_horizons(self._record, table, ax, alpha)
