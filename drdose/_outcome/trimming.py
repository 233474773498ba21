"""Ceilings on the weights 1/π, which hold in the fit and in prediction alike."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from .._errors import DoseResponseError
from .._linalg import slices
from .._moments import quantiles
from .._options import between, is_label, one_of
from .._types import Array
from .methods.base import Estimator

# The automatic rule asks of m rows an effective sample size of a share of m, or of this many times
# √m if that is less. So the trimming, and its bias, fade as the sample grows.
_ROOTS = 16
LEARNED_SHARE, _LEARNED_ROOTS = 0.85, 100
# This share of a category's rows is always trimmed, up to this many rows. A number that grew as
# fast as √m would leave a bias that does not fade beside the standard error.
TOP_SHARE, TOP_ROWS = 0.01, 5


@dataclass(frozen=True)
class Trimming:
    """``quantile`` is None for the automatic rule, which keeps the effective sample's ``share``.

    ``rows`` is what a unit of weight counts as: less than 1 if rows are copies of each other.
    """

    quantile: float | None
    share: float
    rows: float
    roots: float = _ROOTS
    top: float = 0.0

    def for_categories(self) -> Trimming:
        """A wide category can keep a large effective sample, and yet be carried by one row."""
        return replace(self, top=TOP_SHARE)

    def for_learned_scores(self) -> Trimming:
        """They leave the weights little to correct, so trimming costs little."""
        return replace(self, share=LEARNED_SHARE, roots=_LEARNED_ROOTS)

    def ceilings(self, kappa: Array, weights: Array, cuts: tuple[Array, ...]) -> Array:
        """For each of all strata; infinite where nothing is trimmed."""
        strata = (rows for own in cuts for rows in slices(own))
        return np.array([self._ceiling(kappa[rows], weights[rows]) for rows in strata])

    def _ceiling(self, kappa: Array, weights: Array) -> float:
        # A policy gives no weight to a dose that no unit is left with.
        kappa, weights = kappa[kappa > 0], weights[kappa > 0]
        if not kappa.size:
            return math.inf
        if self.quantile is not None:
            return _at_quantile(kappa, weights, self.quantile)
        m = self.rows * weights.sum()
        top = _at_quantile(kappa, weights, 1 - min(self.top, TOP_ROWS / m))
        return min(top, _for_share(kappa, weights, self.share * min(1, self.roots / math.sqrt(m))))


def _at_quantile(kappa: Array, weights: Array, level: float) -> float:
    found = float(quantiles(kappa, weights, np.asarray(level))) if level < 1 else math.inf
    return found if found < kappa.max() else math.inf


def _for_share(kappa: Array, weights: Array, least: float) -> float:
    """The highest ceiling that leaves an effective sample of this share of the rows."""

    def excess(log_ceiling: float) -> float:
        trimmed = np.minimum(kappa * math.exp(-log_ceiling), 1)
        return float((weights @ trimmed) ** 2 / (weights @ trimmed**2) / weights.sum() - least)

    top = math.log(kappa.max())
    if excess(top) >= 0:
        return math.inf
    return math.exp(brentq(excess, math.log(kappa.min()), top, xtol=1e-12))


def trimming(option: object, estimator: Estimator, method: str, rows: float) -> Trimming | None:
    """From the ``trim`` option."""
    cap, allowed = estimator.cap, estimator.doubly_robust
    if option is None or option is False:
        return None
    if isinstance(option, str):
        one_of("trim", option, ["auto"])
        return Trimming(None, estimator.effective_share, rows) if cap and allowed else None
    if is_label(option) and option == 1 and option is not True:
        return None
    try:
        quantile = between("trim", option, 0.5 - 1e-9, 1)
    except DoseResponseError:
        raise DoseResponseError(
            f"trim={option!r} is not valid. Pass the quantile at which to cut off each stratum's "
            "weights, from 0.5 to 1 and typically 0.99; or 'auto'; or None for no trimming."
        ) from None
    if not allowed:
        raise DoseResponseError(
            f"method={method!r} is a comparator, kept as it was published, and takes no trim. "
            "Leave trim out, or use a doubly robust method."
        )
    if not cap:
        raise DoseResponseError(
            "cap=False asks for the paper's formula, which trims nothing. Leave out cap or trim."
        )
    return Trimming(quantile, estimator.effective_share, rows)
