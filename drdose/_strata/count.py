"""What the sample can support: how many strata, and how far into the tails of the doses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._linalg import slices
from .._moments import effective_size
from .._sampling import Sampling
from .._types import Array
from .doses import DoseDistribution, positions
from .masses import LEAST_AT_MASS, NEIGHBOURS, STANDS_OUT

FEWEST_STRATA = 3
LEAST_CLUSTERS = 10
LEAST_ROWS = 30
_USUAL_STRATA = 8, 12
# The share of the rows that the support leaves out at each end: at least, and at most.
_WIDEST, CENTRAL = 0.01, 0.05
_ROWS_BEYOND = 10
# The kurtosis of a rare event is about 1 / risk, so this asks for about 5 events beyond each end.
_ROWS_PER_KURTOSIS = 5
_FAR_OUT = 3  # Tukey's outer fences, in interquartile ranges from the quartiles
_OUTERMOST = 0.002


@dataclass(frozen=True)
class SampleInformation:
    """The rows, sorted by dose; ``n`` does not count mere copies of a row.

    Without ``tails``, default strata stay at central doses. The others would bend a curve of a
    given form, and predictions there would leave the domain of a link that has one, or explode
    without the cap on 1/π. With ``positive``, strata take in no dose of 0 or less unless they must.
    ``rarity`` is the number of rows for each event, if the outcomes are rates.
    """

    n: int
    dose: Array
    y: Array
    weights: Array
    sampling: Sampling
    tails: bool = True
    positive: bool = False
    rarity: float | None = None

    @property
    def default_count(self) -> int:
        """8 up to n = 2,500, and 10 at 10,000."""
        usual = int(np.clip(round(0.75 * math.log2(self.n)), *_USUAL_STRATA))
        return max(FEWEST_STRATA, min(usual, self.n // LEAST_ROWS))

    def ranges(self, doses: DoseDistribution, skip_mass: bool) -> list[tuple[float, float]]:
        """The default support; the doses over which edges are spaced; and all that strata hold."""

        def without(rows: float) -> tuple[float, float]:
            return doses.support(float(np.clip(rows / self.n, _WIDEST, CENTRAL)), skip_mass)

        central = without(math.inf)
        lower, upper = doses.support(0.25, skip_mass)
        fences = np.array([lower, upper]) + _FAR_OUT * (upper - lower) * np.array([-1, 1])
        below, within = doses.share_up_to(fences)
        events = _ROWS_PER_KURTOSIS * ((self.rarity or self._kurtosis(central)) - 1)
        support = without(max(_ROWS_BEYOND, events, self.n * below, self.n * (1 - within)))
        # Without the two extreme doses, which a saved file should not give away.
        outermost = doses.support(float(np.clip(1 / self.n, _OUTERMOST, CENTRAL)), skip_mass)
        low, high = self._limits(doses, central)
        found = support, without(_ROWS_BEYOND / 2), outermost
        return [(max(low, under), min(high, over)) for under, over in found]

    def _limits(self, doses: DoseDistribution, central: tuple[float, float]) -> tuple[float, float]:
        """A heap at either end, such as a few unexposed rows or a top code, is a kind apart."""
        counts, cuts = doses.counts, doses.cuts
        beside = np.array([counts[1 : 1 + NEIGHBOURS].max(), counts[-1 - NEIGHBOURS : -1].max()])
        heaps = counts[[0, -1]] > np.maximum(STANDS_OUT * beside, LEAST_AT_MASS - 1)
        heaps &= not doses.discrete
        first = max(int(heaps[0]), self.positive * int(np.sum(doses.values <= 0)))
        return min(cuts[first], central[0]), max(cuts[-1 - heaps[1]], central[1])

    def _kurtosis(self, central: tuple[float, float]) -> float:
        """Of the outcomes at central doses: a skewed dose gives the others extreme ones."""
        rows = slice(*positions(self.dose, np.array(central)))
        if np.ptp(self.y[rows]) == 0:
            return math.inf
        share = self.weights[rows] / self.weights[rows].sum()
        centred = self.y[rows] - share @ self.y[rows]
        square = (centred / np.abs(centred).max()) ** 2
        return float((share @ square**2) / (share @ square) ** 2)

    def clusters(self, edges: Array) -> Array:
        return clusters_by_stratum(self.sampling, self.weights, positions(self.dose, edges))


def clusters_by_stratum(sampling: Sampling, weights: Array, cuts: Array) -> Array:
    """How many equal clusters each stratum's rows amount to; infinite without clusters."""
    found = np.full(len(cuts) - 1, np.inf)
    for q, rows in enumerate(slices(cuts) if sampling.factors else ()):
        found[q] = effective_size(np.bincount(sampling.factors[0][rows], weights[rows]))
    return found
