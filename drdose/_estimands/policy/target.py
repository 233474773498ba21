"""A policy's target: its density ratio in the place of 1/π, and each row at its new dose."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._outcome.target import DensityTarget
from ..._treatment.base import Distribution, Window
from ..._treatment.spans import Span
from ..._treatment.two_part import SMALLEST_PART
from ..._types import Array

# A count's ratio is nearly linear in the count, so the outcome formula all but reproduces it. φ is
# then huge and cancels against that formula's terms, which a cap on the highest counts would undo.
_COUNTS_HEADROOM = 2.0


@dataclass(frozen=True)
class Kernel:
    """The biweight, about a ``dose``, times ``scale`` and an exponential ``tilt``.

    A row's weight fades as it leaves the window, so that an effect is smooth in its limit.
    """

    dose: float
    width: float
    tilt: float = 0.0
    scale: float = 1.0

    def __call__(self, doses: Array) -> Array:
        u = np.clip((doses - self.dose) / self.width, -1, 1)
        return self.scale * (1 - u**2) ** 2 * np.exp(self.tilt * u)


@dataclass(frozen=True)
class Landing:
    """A share of the units goes to one dose, as at a ceiling, and so has no density.

    The rows whose dose is within ``reach`` stand in for them, with the weight
    ``kernel`` × P(``source`` | x) / P(``window`` | x). For a unit that lands there, the kernel's
    ``mean`` over those rows takes its place.
    """

    kernel: Kernel
    reach: tuple[float, float]
    source: Span
    window: Span
    mean: float = 1.0

    @property
    def dose(self) -> float:
        return self.kernel.dose

    def covers(self, doses: Array) -> Array:
        return (self.reach[0] <= doses) & (doses <= self.reach[1])

    def odds(self, distribution: Distribution, rows: Array, n: int) -> Array:
        """The weight of these, among n rows, before the kernel."""
        if not distribution.splittable:
            return self._odds(distribution, n)[rows]
        return self._odds(distribution.take(rows), len(rows))

    def _odds(self, distribution: Distribution, n: int) -> Array:
        window = np.maximum(self.window.probability(distribution, n), SMALLEST_PART)
        return self.source.probability(distribution, n) / window


@dataclass(frozen=True)
class DensityRatio:
    """H(a | x), the density of the new dose over that of the dose, at one ``dose`` a a row.

    Rows arrive at a from the dose whose window is ``origin``, where ``arrives``; where ``stays``,
    the rows that have a keep it; and the ``landings`` add theirs.

    At the new doses, ``landed`` holds each row's landing, from 1. Such a row takes the mean of H
    over the rows that stand in for it, and ``stays`` holds all of that but its landing's part.
    """

    dose: Array
    here: Window
    origin: Window
    arrives: Array
    stays: Array
    landings: tuple[Landing, ...] = ()
    landed: Array | None = None

    def mapped(self, take: Callable[[Any], Any]) -> DensityRatio:
        arrays = {
            name: take(getattr(self, name)) for name in ("dose", "arrives", "stays", "landed")
        }
        return replace(self, here=self.here.mapped(take), origin=self.origin.mapped(take), **arrays)

    def of(self, distribution: Distribution) -> Array:
        found = self.stays.astype(float)
        if self.arrives.any():
            found += self.arrives * (
                distribution.kappa(self.here) / distribution.kappa(self.origin)
            )
        for j in range(len(self.landings)):
            rows, values = self.part(distribution, j)
            found[rows] += values
        return found

    def part(self, distribution: Distribution, j: int) -> tuple[Array, Array]:
        """The rows at which the j-th landing adds to H, and what it adds."""
        landing = self.landings[j]
        inside = landing.covers(self.dose)
        if self.landed is not None:
            inside = np.where(self.landed > 0, self.landed == j + 1, inside)
        (rows,) = inside.nonzero()
        kernel = landing.kernel(self.dose[rows])
        if self.landed is not None:
            kernel[self.landed[rows] > 0] = landing.mean
        return rows, kernel * landing.odds(distribution, rows, len(inside))


@dataclass(frozen=True)
class NewDoses(DensityTarget):
    """The ratio ``here`` at the rows' own doses, and ``there`` at their new ones."""

    here: DensityRatio
    there: DensityRatio
    counts: bool

    common_doses = False
    remedy = "Ask for a smaller shift"

    def mapped(self, take: Callable[[Any], Any]) -> NewDoses:
        here = self.here.mapped(take)
        return NewDoses(here.here, here, self.there.mapped(take), self.counts)

    def column(self, distribution: Distribution, rough: bool = False) -> Array:
        return self.here.of(distribution)

    def new_doses(self, nodes: slice) -> Array:
        return self.there.dose[None]

    def new_column(self, distribution: Distribution, nodes: slice, rough: bool = False) -> Array:
        return self.there.of(distribution)[None]

    @property
    def headroom(self) -> float:
        return _COUNTS_HEADROOM if self.counts else 1.0

    def baseline(self, observed: Array) -> Array:
        return observed[None]
