"""The fitted treatment model, as users see it."""

from __future__ import annotations

import math
from typing import Any, Protocol, TypeVar

import pandas as pd

from .._inference.intervals import DerivedEstimate, columns
from .._options import known_options
from .._record.old_pickles import results_behind
from .._record.records import Record
from .._record.rows import RowRecord
from .._report import Table

T = TypeVar("T")


class _Owner(Protocol):
    """The results of the whole fit, which a pickle holds in place of this part of them."""

    @property
    def _record(self) -> Record: ...

    def _part(self, part: T | None, member: str) -> T: ...

    def _rows(self, member: str) -> RowRecord: ...


class TreatmentResults:
    """The fitted treatment model. Standard errors are robust, and clustered if the fit is.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_paper(2000, seed=1).data
    >>> treatment = drdose.DoseResponse("y ~ d", "d ~ x1", data).fit(n_boot=0).treatment_results
    >>> list(treatment.params.index), list(treatment.spread_params.index)
    (['Intercept', 'x1'], ['sigma'])
    """

    def __init__(self, results: _Owner) -> None:
        self._results, self._spec = results, results._record.spec
        self._record = results._part(results._record.treatment, "treatment_results")

    def __getstate__(self) -> dict[str, Any]:
        return {"results": self._results}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TreatmentResults.__init__(self, state.get("results") or results_behind(state))

    @property
    def family(self) -> str | None:
        """The name of the treatment family."""
        return self._spec.treatment_family

    @property
    def params(self) -> pd.Series:
        """The treatment formula's coefficients; empty for a model of your own."""
        return self.to_frame()["estimate"].iloc[: self._record.n_mean].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``."""
        return self.to_frame()["std_err"].iloc[: self._record.n_mean].rename(None)

    @property
    def spread_params(self) -> pd.Series:
        """Sigma, the shape or the like; or the coefficients of ``treatment_scale``."""
        return self.to_frame()["estimate"].iloc[self._record.n_mean : self._first_mass].rename(None)

    @property
    def mass_params(self) -> pd.Series:
        """The coefficients of the log odds of each point mass, against all other doses."""
        return self.to_frame()["estimate"].iloc[self._first_mass :].rename(None)

    @property
    def _first_mass(self) -> int:
        return len(self._record.names) - self._record.n_mass

    @property
    def llf(self) -> float:
        """The log-likelihood on the dose's own scale, so that families can be compared."""
        return self._record.llf

    @property
    def aic(self) -> float:
        """Lower is better. Neither the kernel's density nor unit effects count as parameters."""
        if self._spec.has_custom_treatment:
            return math.nan
        return 2 * (len(self._record.names) - self.llf)

    @property
    def pit_distance(self) -> float:
        """The Kolmogorov distance of the probability integral transform from uniform."""
        return self._record.pit_distance

    @property
    def pgps(self) -> pd.Series:
        """Each unit's probability of a dose within ``delta`` of its own. Not kept by ``save``."""
        rows = self._results._rows("treatment_results.pgps")
        return rows.series(1 / rows.kappa, "pgps")

    def calibration(self) -> pd.DataFrame:
        """The histogram of the probability integral transform, F(D | X).

        Returns
        -------
        DataFrame
            The ``share`` of units in each twentieth, from ``left`` to ``right``. It is about 0.05
            in each if the model is correctly specified.
        """
        count = len(self._record.pit)
        left = pd.Series(range(count)) / count
        return pd.DataFrame({"left": left, "right": left + 1 / count, "share": self._record.pit})

    @known_options
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """All parameters, with standard errors and normal intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``, by the parameter's name.
        """
        record = self._record
        limits = DerivedEstimate(record.value, record.std_err, None, record.missing).interval(
            alpha, "normal", self._spec.reference
        )
        return pd.DataFrame(columns(record.value, record.std_err, limits), index=list(record.names))

    @known_options
    def summary(self, alpha: float = 0.05) -> Table:
        """``to_frame`` as a table for print or export.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' level.

        Returns
        -------
        Table
        """
        title = f"Treatment model ({self.family}): {self._spec.treatment_formula}"
        frame = self.to_frame(alpha).rename(index=self._spec.shown)
        return Table(frame.rename_axis("term").reset_index(), title=title, alpha=alpha)

    def __repr__(self) -> str:
        return f"{self.summary()}\nLog-likelihood on the dose's scale: {self.llf:.2f}"
