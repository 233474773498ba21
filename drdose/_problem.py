"""The arrays that the estimator works on. Workers receive these and nothing else."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ._linalg import gram
from ._outcome.links import Link
from ._outcome.regression import Regression, StratumColumns
from ._strata import Quadrature
from ._treatment.base import TreatmentModel, TreatmentRows, Window
from ._types import Array

if TYPE_CHECKING:
    from ._estimators.base import Estimator


@dataclass(frozen=True)
class Sample:
    """Weighted rows, sorted by dose along the last axis.

    Attributes
    ----------
    x, factors
        The outcome design (p, n), and the row factors (m, n) of its counterfactual form.
    cuts
        For each partition, the rows at which its strata start and end.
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

    def resampled(self, counts: Array) -> Sample:
        """The sample in which row i stands ``counts[i]`` times."""
        kept = np.flatnonzero(counts > 0)

        def take(array: Array) -> Array:
            return array.take(kept, axis=-1, mode="clip")

        def optional(array: Array | None) -> Array | None:
            return None if array is None else take(array)

        rows = self.treatment
        return Sample(
            take(self.y),
            take(self.dose),
            take(self.weights) * take(counts),
            optional(self.offset),
            optional(self.exposure),
            take(self.x),
            take(self.factors),
            TreatmentRows(take(rows.response), take(rows.location), optional(rows.scale)),
            self.window[kept],
            tuple(np.searchsorted(kept, cuts) for cuts in self.cuts),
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
        """The offset of the fit. Predictions are per unit of exposure, so they use ``offset``."""
        if self.exposure is None:
            return self.offset
        return np.log(self.exposure) + (0.0 if self.offset is None else self.offset)

    def regression(
        self, link: Link, strata: StratumColumns | None = None, tilt: Array | None = None
    ) -> Regression:
        """The outcome formula's regression, with the weights multiplied by ``tilt``."""
        weights = self.weights if tilt is None else self.weights * tilt
        known = self.gram if tilt is None else None
        return Regression(self.x, self.y, weights, self.fit_offset, link, strata, known)


@dataclass(frozen=True)
class Nodes:
    """The K doses at which predictions are made.

    Attributes
    ----------
    slide : (S,)
        Each stratum's partition.
    window
        The windows around the nodes, (K, 1).
    fixed, moving
        The counterfactual design's loadings, (n_fixed, p) and (K, m, p).
    """

    rule: Quadrature
    slide: Array
    window: Window
    fixed: Array
    moving: Array

    @cached_property
    def _mean_moving(self) -> Array:
        return self.rule.mean(self.moving)

    def mean_design(self, sample: Sample) -> Array:
        """The outcome design averaged over rows and over each stratum, (S, p)."""
        fixed = (sample.x[: len(self.fixed)] @ sample.mass) @ self.fixed
        return fixed + (sample.factors @ sample.mass) @ self._mean_moving

    def mean_predictor(self, sample: Sample, stratum: int, beta: Array) -> Array:
        """Each row's β'x averaged over one stratum, less the part that ignores the dose."""
        return (self._mean_moving[stratum] @ beta) @ sample.factors


@dataclass(frozen=True)
class Problem:
    """The sample, and all that stays fixed when it is resampled."""

    sample: Sample
    nodes: Nodes
    link: Link
    treatment: TreatmentModel | None
    estimator: Estimator
