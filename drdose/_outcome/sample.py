"""The rows that every model is fitted to, as arrays, and their resampling."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._effects import UnitEffects
from .._linalg import gram
from .._treatment.base import TreatmentRows, Window
from .._types import Array
from .links import Link
from .regression import Regression, StratumColumns, total_offset


@dataclass(frozen=True)
class Sample:
    """Weighted rows along the last axis, sorted by dose but for those at a point mass.

    Attributes
    ----------
    x, factors
        The outcome design (p, n), and the row factors (m, n) of its counterfactual form.
    effects
        The outcome formula's unit effects.
    ceilings
        On 1/π, in each of all strata; None if nothing is trimmed.
    cuts
        For each partition, the rows at which its strata start and end. A point mass's rows follow
        those of the highest stratum.
    """

    y: Array
    dose: Array
    weights: Array
    offset: Array | None
    exposure: Array | None
    x: Array
    factors: Array
    treatment: TreatmentRows
    window: Window
    cuts: tuple[Array, ...]
    effects: UnitEffects | None = None
    ceilings: Array | None = None

    def resampled(self, counts: Array) -> Sample:
        """The sample in which row i stands ``counts[i]`` times."""
        kept = np.flatnonzero(counts > 0)

        def take(array: Array) -> Array:
            return array.take(kept, axis=-1, mode="clip")

        def optional(array: Array | None) -> Array | None:
            return None if array is None else take(array)

        return Sample(
            take(self.y),
            take(self.dose),
            take(self.weights) * take(counts),
            optional(self.offset),
            optional(self.exposure),
            take(self.x),
            take(self.factors),
            self.treatment.take(kept),
            self.window[kept],
            tuple(np.searchsorted(kept, cuts) for cuts in self.cuts),
            None if self.effects is None else self.effects.take(kept),
            self.ceilings,
        )

    @cached_property
    def gram(self) -> Array:
        return gram(self.x, self.weights)

    @cached_property
    def mass(self) -> Array:
        """The rows' weights in an average; they sum to 1.

        Rates are standardised as total events over total exposure, the average that the score
        equations make doubly robust.
        """
        mass = self.weights if self.exposure is None else self.weights * self.exposure
        return mass / mass.sum()

    @cached_property
    def fit_offset(self) -> Array | None:
        return total_offset(self.offset, self.exposure)

    def columns(self, kappa: Array) -> list[StratumColumns]:
        """Each partition's columns of 1/π, trimmed."""
        if self.ceilings is None:
            return [StratumColumns(kappa, cuts) for cuts in self.cuts]
        found, ends = [], np.cumsum([len(cuts) - 1 for cuts in self.cuts])
        for cuts, ceilings in zip(self.cuts, np.split(self.ceilings, ends[:-1]), strict=True):
            own = StratumColumns(kappa.copy(), cuts)
            np.minimum(own.inside, own.spread(ceilings), out=own.inside)
            found.append(own)
        return found

    def regression(
        self, link: Link, strata: StratumColumns | None = None, tilt: Array | None = None
    ) -> Regression:
        """The outcome formula's regression, with the weights multiplied by ``tilt``."""
        weights = self.weights if tilt is None else self.weights * tilt
        known = self.gram if tilt is None else None
        return Regression(
            self.x, self.y, weights, self.fit_offset, link, strata, known, self.effects
        )
