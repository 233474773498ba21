"""All that the estimate depends on, as arrays. Workers receive this and nothing else."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._outcome.links import Link
from .._outcome.methods.base import Estimator
from .._outcome.sample import Sample
from .._strata import Quadrature
from .._treatment.base import TreatmentModel
from .._types import Array


@dataclass(frozen=True)
class Problem:
    """One set of correction columns in the sample, and the K doses at which it predicts.

    The sample's target says what both are.

    Attributes
    ----------
    rule
        The nodes with their weights in each stratum's mean.
    fixed, moving
        The loadings of the outcome design at the nodes, (n_fixed, p) and (K, m, p).
    """

    sample: Sample
    link: Link
    treatment: TreatmentModel | None
    estimator: Estimator
    rule: Quadrature
    fixed: Array
    moving: Array

    @property
    def slide(self) -> Array:
        """Each stratum's partition."""
        return self.sample.partitions.slide

    @cached_property
    def stratum(self) -> Array:
        """Each node's."""
        return self.rule.spread(np.arange(len(self.slide)))

    @cached_property
    def mean_moving(self) -> Array:
        return self.rule.mean(self.moving)

    def mean_design(self, sample: Sample) -> Array:
        """The outcome design averaged over rows and over each stratum, (S, p)."""
        return self.summed_design(sample, sample.share)

    def summed_design(self, sample: Sample, weights: Array) -> Array:
        fixed = (sample.x[: len(self.fixed)] @ weights) @ self.fixed
        return fixed + (sample.factors @ weights) @ self.mean_moving

    def mean_predictor(self, sample: Sample, stratum: int, beta: Array) -> Array:
        """Each row's β'x averaged over one stratum, less the part that ignores the dose."""
        return (self.mean_moving[stratum] @ beta) @ sample.factors
