"""The result of a test, and the Wald statistic behind every test here."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from .._types import Array


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A test's result. It prints its null hypothesis in words.

    Attributes
    ----------
    statistic : float
        Chi-squared on ``df`` degrees of freedom, or F if ``df_denom`` is given.
    df : int
        The number of restrictions tested.
    df_denom : int, float or None
        Set when the covariance comes from few clusters, replicates or imputations.
    pvalue : float
        NaN if overlap is too poor for the test, or clusters too few.
    null : str
        The null hypothesis.
    cov_type : str
        The kind of covariance behind the statistic.

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_paper(2000, seed=1).data
    >>> results = drdose.DoseResponse("y ~ d", "d ~ x1 + x2", data, strata=5).fit(n_boot=0)
    >>> results.wald_test().df
    5
    """

    statistic: float
    df: int
    df_denom: float | None
    pvalue: float
    null: str
    cov_type: str

    def __repr__(self) -> str:
        law = (
            f"chi2({self.df})"
            if self.df_denom is None
            else f"F({self.df}, {round(self.df_denom, 1):.10g})"
        )
        p = "< 1e-16" if self.pvalue < 1e-16 else f"= {self.pvalue:.3g}"
        return f"H0: {self.null}\n{law} = {self.statistic:.4g}, p {p} ({self.cov_type} covariance)"


def wald(
    value: Array,
    cov: Array,
    null: str,
    cov_type: str,
    cov_df: int | None,
    most: int | None = None,
    smallest: float = 1e-10,
    pooled: tuple[Array, int] | None = None,
) -> WaldTest:
    """Test that ``value``, on an even scale, has mean zero.

    Only the ``most`` directions of largest variance take part, and none whose variance is below
    ``smallest``. If ``cov`` is an estimate on ``cov_df`` degrees of freedom, the test is
    Hotelling's. ``pooled`` is the part of ``cov`` that lies between imputations, and their number;
    the test is then Li, Raghunathan and Rubin's D1.
    """
    variances, directions = np.linalg.eigh(cov if pooled is None else cov - pooled[0])
    kept = np.flatnonzero(variances > smallest)[::-1][:most]
    df = len(kept)
    if df == 0:
        return WaldTest(0.0, 0, None, 1.0, null, cov_type)
    if cov_df is not None and df >= cov_df:  # The covariance cannot show any further directions.
        df = max(df, most or len(value))
    statistic = float(np.sum((value @ directions[:, kept]) ** 2 / variances[kept]))
    if pooled is not None:
        between = (directions[:, kept] * (pooled[0] @ directions[:, kept])).sum(axis=0)
        increase = max(float(np.mean(between / variances[kept])), 1e-9)
        ratio, inverse = statistic / df, 1 / _d1_df(increase, df, pooled[1])
        if cov_df is not None:
            ratio, complete = hotelling(statistic, df, cov_df)
            inverse += 1 / complete if complete else math.inf
        ratio /= 1 + increase
        return WaldTest(
            ratio, df, 1 / inverse, float(fdtrc(df, 1 / inverse, ratio)), null, cov_type
        )
    if cov_df is None:
        return WaldTest(statistic, df, None, float(chdtrc(df, statistic)), null, cov_type)
    statistic, denominator = hotelling(statistic, df, cov_df)
    pvalue = float(fdtrc(df, denominator, statistic))
    return WaldTest(statistic, df, denominator, pvalue, null, cov_type)


def sandwich_df(influence: Array) -> int:
    """The degrees of freedom of the covariance that independent units' (r, G) influence gives.

    They are those of the Wishart matrix that varies as much (Pan and Wall, 2002). With normal
    influence that is about G, and it is far less if a few units have much of it.
    """
    lengths = np.linalg.norm(influence, axis=1)
    even = influence[lengths > 0] / lengths[lengths > 0, None]
    variances, directions = np.linalg.eigh(even @ even.T)
    kept, count = variances > 1e-10, influence.shape[1]
    shares = np.square((directions[:, kept] / np.sqrt(variances[kept])).T @ even).sum(axis=0)
    rank = int(kept.sum())
    spread = shares @ shares - rank / count
    return round(rank * (rank + 1) / spread) if rank * (rank + 1) < count * spread else count


def too_few_clusters(test: WaldTest) -> str:
    """Why a test whose ``df_denom`` is 0 has no p-value."""
    more = ", or more replicates if those are few" * (test.cov_type == "bootstrap")
    return (
        f"it has {test.df} restrictions, and needs more clusters than that, or in a survey as "
        f"many degrees of freedom. Use fewer strata or groups{more}, or test one contrast."
    )


def hotelling(statistic: float, df: int, cov_df: int) -> tuple[float, int]:
    """A Wald statistic as an F, and its denominator's degrees of freedom; NaN if there are none."""
    denominator = max(cov_df - df + 1, 0)
    return statistic * (denominator or math.nan) / (df * cov_df), denominator


def _d1_df(increase: float, df: int, imputations: int) -> float:
    """The denominator's degrees of freedom, from the mean relative increase in variance."""
    t = df * (imputations - 1)
    if t > 4:
        return min(4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2, 1e9)
    return min(t * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2, 1e9)
