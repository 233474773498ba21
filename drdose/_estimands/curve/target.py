"""A curve's target: the column 1/π, and every row at each of the strata's doses."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..._outcome.target import DensityTarget
from ..._treatment.base import Distribution, Window
from ..._types import Array


@dataclass(frozen=True)
class EveryDose(DensityTarget):
    """``doses`` are (K, 1), and ``windows`` lie around them."""

    doses: Array
    windows: Window

    common_doses = many_doses = True
    remedy = "Narrow the support"

    def mapped(self, take: Callable[[Any], Any]) -> EveryDose:
        return EveryDose(self.window.mapped(take), self.doses, self.windows)

    def column(self, distribution: Distribution, rough: bool = False) -> Array:
        return (distribution.rough_kappa if rough else distribution.kappa)(self.window)

    def new_doses(self, nodes: slice) -> Array:
        return self.doses[nodes]

    def new_column(self, distribution: Distribution, nodes: slice, rough: bool = False) -> Array:
        return (distribution.rough_kappa if rough else distribution.kappa)(self.windows[nodes])

    def new_columns(self, distribution: Distribution, runs: list[slice]) -> Iterator[Array]:
        return distribution.kappas(self.windows, runs)
