"""The categories' target: one over the chance of each, and every row in each in turn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._outcome.target import Target
from ..._treatment.base import Distribution
from ..._treatment.spans import Span
from ..._treatment.two_part import SMALLEST_PART
from ..._types import Array


@dataclass(frozen=True)
class EveryCategory(Target):
    """``codes`` are the rows' own categories. Each of the (K, 1) ``doses`` stands for a span."""

    codes: Array
    doses: Array
    spans: tuple[Span, ...]

    common_doses = True
    remedy = "Use fewer categories"

    def mapped(self, take: Callable[[Any], Any]) -> EveryCategory:
        return replace(self, codes=take(self.codes))

    def column(self, distribution: Distribution, rough: bool = False) -> Array:
        if not distribution.splittable:
            every = self.new_column(distribution, slice(None))
            return np.take_along_axis(every, self.codes[None], axis=0)[0]
        cuts = self.codes.searchsorted(np.arange(len(self.spans) + 1))
        parts = (distribution.take(slice(*cuts[k : k + 2])) for k in range(len(self.spans)))
        return np.concatenate(
            [self.new_column(part, slice(k, k + 1))[0] for k, part in enumerate(parts)]
        )

    def new_doses(self, nodes: slice) -> Array:
        return self.doses[nodes]

    def new_column(self, distribution: Distribution, nodes: slice, rough: bool = False) -> Array:
        n = len(distribution.index[0] if distribution.splittable else self.codes)
        chances = np.array([span.probability(distribution, n) for span in self.spans[nodes]])
        return 1 / np.maximum(chances, SMALLEST_PART)
