"""The estimator as one function of the problem and the rows' weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._errors import EstimationError
from ._estimators.base import OutcomeFit
from ._linalg import null_space
from ._outcome.average import Predictor
from ._problem import Problem, Sample
from ._treatment.base import TreatmentFit
from ._types import Array

# On this grid the error is below 1e-7 of the correction, so large samples use it from the start.
FINE_GRID = 8193


@dataclass(frozen=True)
class Estimate:
    """The fitted models and all strata's APOs. ``kappa`` is 1/π at the observed doses."""

    treatment: TreatmentFit | None
    kappa: Array
    outcome: OutcomeFit
    apo: Array

    def predictor(self, problem: Problem) -> Predictor:
        distribution = self.treatment.distribution if self.treatment else None
        return Predictor(problem, problem.sample, self.outcome, distribution)


def estimate(
    problem: Problem,
    counts: Array | None = None,
    start: Estimate | None = None,
    grid_size: int | None = None,
) -> Estimate:
    """Fit every model to the sample in which row i stands ``counts[i]`` times.

    ``start`` gives starting values only. Raises EstimationError if these rows do not identify
    the APOs.
    """
    sample = problem.sample if counts is None else problem.sample.resampled(counts)
    if counts is not None:
        _check_identified(problem, sample)
    with np.errstate(all="ignore"):
        treatment, kappa = None, np.ones(0)
        if problem.treatment is not None:
            treatment = problem.treatment.fit(
                sample.treatment, sample.weights, start.treatment if start else None
            )
            kappa = treatment.distribution.kappa(sample.window)
        outcome = problem.estimator.fit(
            sample, problem.link, kappa, start.outcome if start else None
        )
        predictor = Predictor(
            problem, sample, outcome, treatment.distribution if treatment else None
        )
        apo = predictor.apo(grid_size)
    if not np.isfinite(apo).all():
        raise EstimationError(
            f"Some predictions overflow or leave the range of the {problem.link.label} link. "
            "Use a log or logit link (family='gamma' has the log link), narrow the support, try "
            "method='weighted', or if you passed cap=False, leave it out."
        )
    return Estimate(treatment, kappa, outcome, apo)


def full_sample_grid(problem: Problem) -> int | None:
    return FINE_GRID if len(problem.sample.y) > 3 * FINE_GRID else None


def _check_identified(problem: Problem, sample: Sample) -> None:
    if problem.estimator.corrects_strata and any((np.diff(c) == 0).any() for c in sample.cuts):
        raise EstimationError("A stratum had no rows.")
    lost = null_space(sample.gram)
    if lost.size:
        # The basis has unit scale. A lost factor level leaves with its rows, so it has no part in
        # the mean design; a lost term in the dose would have a part of the order of √n.
        mean = problem.nodes.mean_design(sample)
        if np.abs(mean @ lost).max() > 1:
            raise EstimationError("No rows were left to estimate a term that involves the dose.")
