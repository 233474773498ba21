"""The joint uncertainty of the APOs and the curve: from the bootstrap, or from the sandwich."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._apo.estimate import ApoFit
from .._apo.problem import EstimationProblem
from .._curve.degree import CurveFit
from .._errors import EstimationError
from .._types import Array
from .intervals import JointEstimate
from .replicate import ReplicateStatistic, coarsest_grid, half_an_event_inside
from .resampling import BootstrapDraws, BootstrapOptions, Resampler, bootstrap
from .sandwich import Sandwich


@dataclass(frozen=True)
class Uncertainty:
    """``replicates`` and each APO's ``stretch`` are a bootstrap's."""

    apo: JointEstimate
    curve: JointEstimate
    replicates: BootstrapDraws | None = None
    stretch: Array | None = None


def from_sandwich(apo: Array, cov: Array, curve: CurveFit) -> Uncertainty:
    sensitivity = curve.regression.sensitivity(curve.theta)
    coefficients = JointEstimate(curve.theta, sensitivity @ cov @ sensitivity.T, None)
    return Uncertainty(JointEstimate(apo, cov, None), coefficients.without_rounding_error())


def from_bootstrap(
    problem: EstimationProblem,
    fitted: ApoFit,
    curve: CurveFit,
    sandwich: Sandwich,
    limits: tuple[float, float],
    cluster: Array | None,
    options: BootstrapOptions,
) -> Uncertainty:
    """``limits`` are those of the outcome's mean."""
    variance, stretch = sandwich.cov.diagonal(), sandwich.stretch
    cluster = cluster if cluster is None or cluster.ndim == 1 else cluster[0]
    grid_size = coarsest_grid(problem, fitted, np.sqrt(variance) / stretch)
    bounds = half_an_event_inside(limits, fitted.apo, variance)
    statistic = ReplicateStatistic(
        problem, fitted, curve.regression, curve.theta, grid_size, stretch, bounds
    )
    assert options.seed is not None
    resampler = Resampler(statistic, len(problem.sample.y), cluster, options.seed)
    replicates = bootstrap(resampler, options.n_boot, options.n_jobs, options.progress)
    if len(replicates.draws) < max(2, options.n_boot / 2):
        raise EstimationError(f"{replicates.describe_failures()} {replicates.REMEDY}")
    draws = replicates.draws
    if sandwich.crossed is not None:
        noise = np.random.default_rng(options.seed).standard_normal((len(draws), len(variance)))
        moved = draws[:, : len(variance)] + noise @ sandwich.crossed.T
        draws = np.array([statistic.with_curve(apo) for apo in moved])
    apo_draws, theta_draws = np.hsplit(draws, [len(fitted.apo)])
    apo = JointEstimate.from_draws(fitted.apo, apo_draws)
    coefficients = JointEstimate.from_draws(curve.theta, theta_draws).without_rounding_error()
    return Uncertainty(apo, coefficients, replicates, stretch)
