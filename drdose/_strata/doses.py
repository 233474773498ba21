"""The observed distribution of doses, in terms that ignore units, row order and repeated rows."""

from __future__ import annotations

import numpy as np

from .._types import Array

# Breaks exact ties the same way whatever rounding the units or the weights bring.
_NUDGE = 1e-9
POINT_MASS = 0.2
_MOST_LEVELS = 25


class DoseDistribution:
    """Distinct doses with their shares of the weight, and the cuts that lie between them.

    Attributes
    ----------
    values, share : (m,)
    cuts, below : (m + 1,)
        Value j lies between cuts j and j + 1, and ``below[j]`` is the share under cut j. An edge
        on a cut never falls on a dose, so no rounding can move a heap of rows across it.
    levels : (m,) or None
        The values, if there are so few that strata must average over them. Between them there
        are no rows for the weights 1/π to reach.
    """

    def __init__(self, dose: Array, weights: Array, discrete: bool) -> None:
        first = np.flatnonzero(np.diff(dose, prepend=-np.inf))
        self.values = dose[first]
        self.share = np.add.reduceat(weights, first) / weights.sum()
        self.below = np.concatenate([[0.0], np.cumsum(self.share)])
        self.discrete = discrete
        few = len(self.values) <= min(_MOST_LEVELS, len(dose) / 4)
        self.levels = self.values if few and not discrete else None
        gaps = np.diff(self.values)
        inner = self.values[:-1] + gaps / 2
        if discrete:
            inner, ends = np.floor(inner) + 0.5, self.values[[0, -1]] + [-0.5, 0.5]
        else:
            # Splines and bounded families are undefined beyond the data, so stay very close.
            ends = self.values[[0, -1]] + [-1e-6 * gaps[0], 0.0]
        self.cuts = np.concatenate([ends[:1], inner, ends[1:]])

    def share_up_to(self, edges: Array) -> Array:
        return self.below[np.searchsorted(self.values, edges, side="right")]

    def support(self, tail: float) -> tuple[float, float]:
        """From just under the ``tail`` quantile to just over the 1 − ``tail`` quantile."""
        low, high = np.searchsorted(self.below[1:], [tail + _NUDGE, 1 - tail - _NUDGE])
        if high - low < 2:
            low, high = 0, len(self.values) - 1
        # Unexposed rows are a kind apart: a stratum that held them would describe them alone.
        if low == 0 and self.share[0] >= POINT_MASS and not self.discrete and high > 2:
            low = 1
        under, over = self.cuts[low], self.cuts[high + 1]
        if not self.discrete:
            # Next to a wide gap, reach no further out than the neighbouring cut reaches in.
            under = max(under, 2 * self.values[low] - self.cuts[low + 1])
            over = min(over, 2 * self.values[high] - self.cuts[high])
        return float(under), float(over)

    def scale(self, support: tuple[float, float], blend: float) -> tuple[Array, Array]:
        """The support's cuts, and their place in [0, 1]: by dose at blend 0, by share at 1."""
        low, high = support
        first, last = np.searchsorted(self.values, support, side="right")
        cuts = np.concatenate([[low], self.cuts[first + 1 : last], [high]])
        share = self.share_up_to(cuts)
        by_share = (share - share[0]) / (share[-1] - share[0])
        return cuts, (1 - blend) * (cuts - low) / (high - low) + blend * by_share


def nearest(cuts: Array, places: Array, targets: Array) -> Array:
    """The distinct cuts whose places are nearest to the targets."""
    halfway = (places[:-1] + places[1:]) / 2
    return cuts[np.unique(np.searchsorted(halfway, targets + _NUDGE * np.ptp(places)))]
