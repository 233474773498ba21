"""The estimates as one function of the problems and the rows' weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import EstimationError
from .._linalg import null_space, slices
from .._outcome.methods.base import Propensity
from .._outcome.sample import Sample
from .._treatment.base import FittedDoses, TreatmentInfluence
from .._types import Array
from .predict import Predictor
from .problem import Problem

Average = Callable[[Predictor], Array]


@dataclass(frozen=True)
class Solution:
    """For each problem, its fitted models and its strata's mean predictions."""

    predictors: list[Predictor]
    means: list[Array]

    @property
    def first(self) -> Predictor:
        """The problems share their rows and their treatment model."""
        return self.predictors[0]

    @cached_property
    def baseline(self) -> Array:
        """The mean from which the other values are differences; empty if they are levels."""
        return self.first.sample.baseline @ self.first.sample.share

    @property
    def values(self) -> Array:
        return np.concatenate([self.baseline, *(own - self.baseline.sum() for own in self.means)])

    @property
    def places(self) -> list[slice]:
        """Each problem's, among the ``values``."""
        return slices(np.cumsum([len(self.baseline), *map(len, self.means)]))

    def treatment_influence(self) -> TreatmentInfluence | None:
        model, fit, sample = self.first.problem.treatment, self.first.treatment, self.first.sample
        return model.linearise(sample.treatment, sample.weights, fit) if model and fit else None


def estimate(
    problems: Sequence[Problem],
    counts: Array | None = None,
    start: Solution | None = None,
    average: Average = Predictor.apo,
) -> Solution:
    """Steps 1 to 4, on the sample in which row i stands ``counts[i]`` times.

    ``start`` gives starting values only, and ``average`` may be a quicker way to the APOs. Raises
    EstimationError if these rows do not identify the estimates.
    """
    samples = [problem.sample for problem in problems]
    if counts is not None:
        taken: dict[int, Array] = {}
        samples = [sample.resampled(counts, taken) for sample in samples]
        for problem, sample in zip(problems, samples, strict=True):
            _check_identified(problem, sample)
    with np.errstate(all="ignore"):
        treatment, kappas = fit_treatment(problems, samples, start)
        return fit_outcome(problems, treatment, kappas, samples, start, average)


def fit_treatment(
    problems: Sequence[Problem], samples: Sequence[Sample] = (), start: Solution | None = None
) -> tuple[FittedDoses | None, list[Array]]:
    """The treatment model, if the method has one, and each problem's correction column."""
    model, samples = problems[0].treatment, samples or [problem.sample for problem in problems]
    if model is None:
        return None, [np.ones(0)] * len(problems)
    earlier = start.first.treatment if start else None
    fit = model.fit(samples[0].treatment, samples[0].weights, earlier)
    return fit, [sample.target.column(fit.distribution) for sample in samples]


def fit_outcome(
    problems: Sequence[Problem],
    treatment: FittedDoses | None,
    kappas: list[Array],
    samples: Sequence[Sample] = (),
    start: Solution | None = None,
    average: Average = Predictor.apo,
) -> Solution:
    """Each problem's outcome regression, and its predictions averaged."""
    found = Solution([], [])
    for j, (problem, kappa) in enumerate(zip(problems, kappas, strict=True)):
        sample = samples[j] if samples else problem.sample
        earlier = start.predictors[j].fit if start else None
        propensity = Propensity(kappa, treatment.distribution if treatment else None)
        outcome = problem.estimator.fit(sample, problem.link, propensity, earlier)
        found.predictors.append(Predictor(problem, sample, outcome, treatment, kappa))
        found.means.append(average(found.predictors[j]))
        if not np.isfinite(found.means[j]).all():
            raise EstimationError(
                f"Some predictions overflow or leave the range of the {problem.link.label} link. "
                + "Use a log or logit link (family='gamma' has the log link). "
                * (problem.link.name not in ("log", "logit"))
                + sample.target.remedy
                + ", or try method='weighted'" * problem.estimator.predicts_with_kappa
                + ", or leave out cap=False" * (not problem.estimator.cap)
                + "."
            )
    return found


def _check_identified(problem: Problem, sample: Sample) -> None:
    if problem.estimator.corrects_strata and sample.partitions.has_empty_stratum:
        raise EstimationError("A stratum had no rows.")
    if sample.inverse_gram is None:
        # The basis has unit scale. A lost factor level leaves with its rows, so it has no part in
        # the mean design; a lost term in the dose would have a part of the order of √n.
        mean = problem.mean_design(sample)
        if np.abs(mean @ null_space(sample.gram)).max(initial=0) > 1:
            raise EstimationError("No rows were left to estimate a term that involves the dose.")
