"""The rows that every model is fitted to, as arrays in strata, and their resampling."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._effects import UnitEffects
from .._linalg import gram, slices, solve_regular
from .._treatment.base import TreatmentRows
from .._types import Array
from .links import Link
from .regression import Regression, StratumColumns, total_offset
from .target import Target


class Partitions:
    """Laid over each other, they cut the rows into cells. A resample moves only the cells' bounds.

    Attributes
    ----------
    bounds
        The rows at which the cells start, and the last one ends.
    slide, strata
        Each stratum's partition, and each partition's strata.
    cells : (cells, S)
        1 where a cell lies in a stratum.
    members, alike : (partitions, S), (S, S)
        1 where a partition holds a stratum, and for two strata of one partition.
    """

    def __init__(self, cuts: tuple[Array, ...]) -> None:
        bounds, counts = np.unique(np.concatenate(cuts)), [len(rows) - 1 for rows in cuts]
        # The places among the bounds of each partition's cuts, and of each stratum's two.
        self._edges = tuple(np.searchsorted(bounds, rows) for rows in cuts)
        self._first = np.concatenate([edges[:-1] for edges in self._edges])
        self._last = np.concatenate([edges[1:] for edges in self._edges])
        self.slide = np.repeat(np.arange(len(cuts)), counts)
        self.strata = slices(np.cumsum([0, *counts]).tolist())
        self.members = 1.0 * (self.slide == np.arange(len(cuts))[:, None])
        self.alike = 1.0 * (self.slide == self.slide[:, None])
        cell = np.arange(len(bounds) - 1)[:, None]
        self.cells = 1.0 * ((self._first <= cell) & (cell < self._last))
        self._place(bounds)

    def _place(self, bounds: Array) -> None:
        self.bounds, rows = bounds, bounds.tolist()
        self.span, self._all_filled = slice(rows[0], rows[-1]), len(set(rows)) == len(rows)
        self._starts, self._cells = bounds[:-1] - rows[0], self.cells
        if not self._all_filled:
            filled = bounds[1:] > bounds[:-1]
            self._starts, self._cells = self._starts[filled], self._cells[filled]

    @cached_property
    def cuts(self) -> tuple[Array, ...]:
        """For each partition, the rows at which its strata start and end."""
        return tuple(self.bounds[edges] for edges in self._edges)

    def among(self, kept: Array) -> Partitions:
        """Those of the rows with these numbers."""
        found = object.__new__(Partitions)
        vars(found).update(vars(self))
        vars(found).pop("cuts", None)
        found._place(kept.searchsorted(self.bounds))
        return found

    @property
    def ends(self) -> tuple[Array, Array]:
        """The rows at which each of all strata starts, and ends."""
        return self.bounds[self._first], self.bounds[self._last]

    @property
    def has_empty_stratum(self) -> bool:
        return not self._all_filled and bool(np.equal(*self.ends).any())

    def sums(self, terms: Array) -> Array:
        """Sum terms, given for the rows of ``span``, within each of all strata."""
        return np.add.reduceat(terms, self._starts, axis=-1) @ self._cells

    def largest(self, values: Array) -> Array:
        """Each stratum's, of values that are 0 or more and given for all rows."""
        by_cell = np.maximum.reduceat(values[self.span], self._starts)
        return (by_cell * self._cells.T).max(axis=1)


class Transformation(Protocol):
    """Outcomes that come from models of their own, since some were censored or are missing."""

    @property
    def known_weights(self) -> Array:
        """1 over the chance that a row's outcome is known, or 0 if it is not."""

    def refitted(self, weights: Array) -> Array:
        """The outcomes, if the rows had these weights; any value for a row that has none."""

    def influence(self, implied: Array) -> Array:
        """Each row's through those models, on r quantities with this (r, n) derivative by y."""

    def reordered(self, places: Array) -> Transformation:
        """With row i moved to ``places[i]``."""


class Clock(Protocol):
    """Times at risk that come from a model. They are weights, and they divide the events."""

    def resampled(self, counts: Array, y: Array) -> tuple[Array, Array]:
        """What multiplies each weight if row i stands ``counts[i]`` times; and the rates then."""

    def influence(self, by_weight: Array, by_y: Array, y: Array) -> Array:
        """Each row's through that model, given (r, n) derivatives by its log weight and its y."""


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
    partitions
        A point mass's rows follow those of the highest stratum. A shift has one stratum of all.
    transformation, clock
        What gave ``y``, if it is not the outcome as recorded; and for a hazard, the weights too.
    kept
        In a resample, each row's number in the full sample.
    """

    y: Array
    dose: Array
    weights: Array
    offset: Array | None
    exposure: Array | None
    x: Array
    factors: Array
    treatment: TreatmentRows
    target: Target
    partitions: Partitions
    effects: UnitEffects | None = None
    ceilings: Array | None = None
    transformation: Transformation | None = None
    clock: Clock | None = None
    kept: Array | None = None

    def resampled(self, counts: Array, taken: dict[int, Array]) -> Sample:
        """The sample in which row i stands ``counts[i]`` times; in a survey, any number.

        ``taken`` collects the resampled arrays, for other samples that share them.
        """
        y = self.y
        if self.clock is not None:
            counts, y = self.clock.resampled(counts, y)
        (kept,) = (counts != 0).nonzero()  # several times faster on booleans

        def take(array: Any) -> Any:
            """Once for an array that has several roles, as the dose may."""
            if array is None or not array.ndim:
                return array
            if id(array) not in taken:
                taken[id(array)] = array.take(kept, axis=-1, mode="clip")
            return taken[id(array)]

        rows = self.treatment
        arrays = [
            take(a) for a in (rows.response, rows.location, rows.scale, rows.part, rows.named)
        ]
        arrays.append(None if rows.effects is None else rows.effects.take(kept))
        if self.transformation is not None and id(self.y) not in taken:
            taken[id(self.y)] = self.transformation.refitted(self.weights * counts)[kept]
        return Sample(
            take(y),
            take(self.dose),
            take(counts).astype(float) if self._unweighted else take(self.weights) * take(counts),
            take(self.offset),
            take(self.exposure),
            take(self.x),
            self.factors[:, : len(kept)] if self.plain_factors else take(self.factors),
            TreatmentRows(*arrays),
            self.target.mapped(take),
            self.partitions.among(kept),
            None if self.effects is None else self.effects.take(kept),
            self.ceilings,
            kept=kept,
        )

    @cached_property
    def plain_factors(self) -> bool:
        return bool((self.factors == 1).all())

    @cached_property
    def _unweighted(self) -> bool:
        return bool((self.weights == 1).all())

    @property
    def cuts(self) -> tuple[Array, ...]:
        return self.partitions.cuts

    @cached_property
    def gram(self) -> Array:
        return gram(self.x, self.weights)

    @cached_property
    def inverse_gram(self) -> Array | None:
        """None if the design is nearly singular."""
        return solve_regular(self.gram, np.eye(len(self.x)))

    @cached_property
    def share(self) -> Array:
        """Each row's share in an average over the rows; they sum to 1.

        Rates are standardised as total events over total exposure, the average that the score
        equations make doubly robust.
        """
        weights = self.weights if self.exposure is None else self.weights * self.exposure
        return weights * (1 / weights.sum())

    @property
    def observed(self) -> Array:
        """The outcome per unit of exposure, whose mean under ``share`` is the observed rate."""
        return self.y if self.exposure is None else self.y / self.exposure

    @property
    def baseline(self) -> Array:
        return self.target.baseline(self.observed)

    @cached_property
    def fit_offset(self) -> Array | None:
        return total_offset(self.offset, self.exposure)

    def columns(self, kappa: Array) -> list[StratumColumns]:
        """Each partition's columns of 1/π, trimmed."""
        if self.ceilings is None:
            return [StratumColumns(kappa, cuts) for cuts in self.cuts]
        found = []
        for cuts, strata in zip(self.cuts, self.partitions.strata, strict=True):
            trimmed = StratumColumns(kappa.copy(), cuts)
            np.minimum(trimmed.inside, trimmed.spread(self.ceilings[strata]), out=trimmed.inside)
            found.append(trimmed)
        return found

    def caps(self, kappa: Array) -> Array:
        """The largest of each stratum's column, with the target's headroom."""
        largest = self.partitions.largest(kappa) * self.target.headroom
        return largest if self.ceilings is None else np.minimum(largest, self.ceilings)

    def regression(
        self, link: Link, strata: StratumColumns | None = None, tilt: Array | None = None
    ) -> Regression:
        """The outcome formula's regression, with the weights multiplied by ``tilt``."""
        weights = self.weights if tilt is None else self.weights * tilt
        known = self.gram if tilt is None else None
        return Regression(
            self.x, self.y, weights, self.fit_offset, link, strata, known, self.effects
        )
