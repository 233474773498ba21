"""Which strata the data cannot support, and a guess at the bias that this leaves.

Where the weights do not reach, a doubly robust estimate is the outcome model's alone. No sample
shows that model's error there, so it is taken to be of the order of the residuals' standard
deviation. That guess is reported, and tests allow for it, but it is no part of a standard error.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from .._errors import Note
from .._strata import Strata
from .._types import Array
from .overlap import LEAST_ESS, StratumWeights

MOST_UNREACHED = 0.1
# Luck alone leaves about this many rows' share of a stratum unreached; twice as many are no luck.
_LUCK = 2
_NEGLIGIBLE = 0.015
# A test takes in errors of this many standard deviations, since biases add up across strata.
_IN_TESTS = 2.5
# So few rows' residuals can all be small by chance, and say little of their variance.
_FEW_ROWS = 5


@dataclass(frozen=True)
class Allowance:
    """For each of all strata.

    Attributes
    ----------
    unsupported
        Such a stratum leaves the tests and is marked, and ``bias`` is how far off it may be.
    in_tests
        The standard deviation that shape tests add to each of the others.
    """

    unsupported: Array
    bias: Array
    in_tests: Array

    @classmethod
    def of(cls, strata: list[StratumWeights], spread: Array) -> Allowance:
        """``spread`` is the residuals' SD for all strata, of which ``strata`` may be the first."""
        n, ess, unreached = np.array([(s.n, s.ess_trimmed, s.unreached) for s in strata]).T
        part = np.array([s.unreached_in_support for s in strata])
        unsupported = part > np.maximum(MOST_UNREACHED, 2 * _LUCK / n)
        unsupported |= [s.few_rows for s in strata]
        bias = unsupported * np.maximum(unreached, (ess < LEAST_ESS) / np.sqrt(ess))
        in_tests = _IN_TESTS * np.maximum(unreached - np.maximum(_LUCK / n, _NEGLIGIBLE), 0)
        rest = (0, len(spread) - len(strata))
        return cls(
            np.pad(unsupported, rest),
            np.pad(bias, rest) * spread,
            np.pad(in_tests, rest) * spread,
        )

    def notes(self, strata: Strata, dose: str) -> list[Note]:
        if not self.unsupported.any():
            return []
        first = self.unsupported[strata.slide == 0]
        where = ", ".join(strata.labels()[q] for q in np.flatnonzero(first))
        if not where:
            where = ", ".join(compress(strata.all_labels, self.unsupported))
            where += ", of the shifted partitions, which overlap() does not list"
        return [
            Note(
                f"The data cannot support {dose} in {'any stratum' if first.all() else where}. "
                "Estimates there rest on the outcome model, and may be biased by more than their "
                "intervals show; overlap() gives a guess at how much, as the allowance. Such "
                "strata are left out of the tests.",
                topic="unsupported strata",
            )
        ]


def least_variance(strata: list[StratumWeights], spread: Array) -> Array:
    """For a stratum of a few effective rows, that of their mean with residuals of this spread."""
    ess = np.array([stratum.ess_trimmed for stratum in strata])
    return np.pad((ess < _FEW_ROWS) / ess, (0, len(spread) - len(strata))) * spread**2
