"""The observed distribution of doses, in terms that ignore units, row order and repeated rows."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._types import Array
from .scale import DoseScale

# Breaks exact ties the same way whatever rounding the units or the weights bring.
_NUDGE = 1e-9
POINT_MASS = 0.2
FEW_VALUES = 25
_CHANCE_TIES = 0.01
_PLAIN = DoseScale()


class DoseDistribution:
    """Distinct doses with their shares of the weight, and the cuts that lie between them.

    Attributes
    ----------
    values, share, counts : (m,)
        ``counts`` holds each value's number of rows.
    cuts, below : (m + 1,)
        Value j lies between cuts j and j + 1, and ``below[j]`` is the share under cut j. An edge
        on a cut never falls on a dose, so no rounding can move a heap of rows across it.
    tied : bool
        Whether rows share doses, as when they are rounded, heaped or counted. The weights 1/π
        then have no rows to reach between the doses.
    """

    def __init__(
        self,
        dose: Array,
        weights: Array,
        discrete: bool,
        n_distinct: int,
        counted: Array | None = None,
    ) -> None:
        """``dose`` is sorted, and ``n_distinct`` of the rows are no mere copies of another.

        Only the ``counted`` rows are in ``counts``; by default all.
        """
        starts = np.flatnonzero(np.diff(dose, prepend=-np.inf))
        self.values, self.counts = dose[starts], np.diff(starts, append=len(dose))
        if counted is not None and not counted.all():
            self.counts = np.add.reduceat(counted, starts, dtype=int)
        self.share = np.add.reduceat(weights, starts) / weights.sum()
        self.below = np.concatenate([[0.0], np.cumsum(self.share)])
        self.discrete = discrete
        self.few = len(self.values) <= min(FEW_VALUES, self.counts.sum() / 4)
        self.tied = discrete or self.few or len(self.values) < (1 - _CHANCE_TIES) * n_distinct
        gaps = np.diff(self.values)
        inner = self.values[:-1] + gaps / 2
        if discrete:
            inner, ends = np.floor(inner) + 0.5, self.values[[0, -1]] + [-0.5, 0.5]
        else:
            # Splines and bounded families are undefined beyond the data, so stay very close.
            ends = self.values[[0, -1]] + [-1e-6 * gaps[0], 0.0]
        self.cuts = np.concatenate([ends[:1], inner, ends[1:]])

    def share_up_to(self, edges: Array) -> Array:
        return self.below[positions(self.values, edges)]

    def median(self, support: tuple[float, float]) -> float:
        """Of the rows in the support, with each dose's share spread between its cuts."""
        cuts, places = self.scale(support, 1.0)
        return float(np.interp(0.5, places, cuts))

    def evening(self, support: tuple[float, float]) -> DoseScale:
        """A scale on which the doses are about symmetric, as far as their long side is a thin tail.

        A U-shaped dose can have its median near one end, and yet plenty of rows at the other.
        """
        found = DoseScale.centring(support, self.median(support))
        shares = np.sort(ndtr(found.side * np.arange(3)))  # 0, 1 and 2 standard deviations out
        return found.milder(np.interp(shares, self.below, self.cuts))

    def support(self, tail: float, skip_mass: bool) -> tuple[float, float]:
        """From just under the ``tail`` quantile to just over the 1 − ``tail`` quantile."""
        low, high = np.searchsorted(self.below[1:], [tail + _NUDGE, 1 - tail - _NUDGE])
        if high - low < 2:
            low, high = 0, len(self.values) - 1
        # Unexposed rows are a kind apart: a stratum that held them would describe them alone.
        if (
            skip_mass
            and low == 0
            and self.share[0] >= POINT_MASS
            and not self.discrete
            and high > 2
        ):
            low = 1
        under, over = self.cuts[low], self.cuts[high + 1]
        if not self.discrete:
            # Next to a wide gap, reach no further out than the neighbouring cut reaches in.
            under = max(under, 2 * self.values[low] - self.cuts[low + 1])
            over = min(over, 2 * self.values[high] - self.cuts[high])
        return float(under), float(over)

    def scale(
        self, support: tuple[float, float], blend: float, spacing: DoseScale = _PLAIN
    ) -> tuple[Array, Array]:
        """The support's cuts, and their place in [0, 1]: by dose at blend 0, by share at 1."""
        low, high = support
        first, last = positions(self.values, np.array(support))
        cuts = np.concatenate([[low], self.cuts[first + 1 : last], [high]])
        share = self.share_up_to(cuts)
        by_share = (share - share[0]) / (share[-1] - share[0])
        at = spacing(cuts)
        return cuts, (1 - blend) * (at - at[0]) / (at[-1] - at[0]) + blend * by_share


def positions(ordered: Array, edges: Array) -> Array:
    """Where the strata start and end: each is (left, right], but the first takes its left too."""
    found = np.searchsorted(ordered, edges, side="right")
    found[0] = np.searchsorted(ordered, edges[0], side="left")
    return found


def nearest(cuts: Array, places: Array, targets: Array) -> Array:
    """The distinct cuts whose places are nearest to the targets."""
    halfway = (places[:-1] + places[1:]) / 2
    return cuts[np.unique(np.searchsorted(halfway, targets + _NUDGE * np.ptp(places)))]
