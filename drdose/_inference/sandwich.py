"""The influence of each row on the stratum APOs, through every fitted model.

Row i moves the APO of stratum s in three ways: as a member of the population that is averaged
over, through the outcome regression's score, and through the treatment model's score, which
changes 1/π both where it is a regressor or a weight and where it is predicted with.
"""

from __future__ import annotations

import numpy as np

from .._estimate import Estimate
from .._estimators.base import Gradient
from .._linalg import chunks
from .._outcome.covariance import sum_by_cluster
from .._problem import Problem
from .._treatment.base import Parameters
from .._types import Array
from .derivatives import STEP, Derivatives

# A standard error needs fewer digits than an estimate, so it can use a coarser grid.
_GRID_SIZE = 2049


def apo_influence(
    problem: Problem, fitted: Estimate, parameters: Parameters | None, power: float
) -> Array:
    """(S, n), with the outcome's residuals divided by (1 − leverage) to the given ``power``.

    At power 0 this is the derivative by each row's log weight.
    """
    sample, estimator, fit = problem.sample, problem.estimator, fitted.outcome
    designs = () if parameters is None else parameters.designs
    grid_size = _GRID_SIZE if len(sample.y) > 2 * _GRID_SIZE else None
    derivatives = Derivatives(fitted.predictor(problem), designs, grid_size)
    influence, by_alpha = derivatives.rows, derivatives.alpha
    influence -= (influence @ sample.mass)[:, None]
    influence *= sample.mass
    moves = _log_kappa_moves(problem, fitted)
    first = 0
    for slide, cuts in enumerate(sample.cuts):
        count = len(cuts) - 1
        own = slice(first, first + count)
        first += count
        by_coef = np.eye(count)[..., None] * derivatives.coef[own]
        gradient = Gradient(derivatives.beta[own], by_coef)
        part = estimator.linearise(sample, fit, slide, gradient, power)
        by_kappa = part.by_kappa
        if by_kappa is not None and designs:
            for q in range(count if fit.cap is not None else 0):
                largest = cuts[q] + fitted.kappa[cuts[q] : cuts[q + 1]].argmax()
                by_kappa[q, largest] += derivatives.log_cap[own][q]
            for rows in chunks(len(sample.y)):
                by_index = zip(moves, designs, strict=True)
                by_alpha[own] += np.hstack(
                    [(by_kappa[:, rows] * move[rows]) @ d[:, rows].T for move, d in by_index]
                )
        influence[own] += part.influence
        del part, by_kappa
    if parameters is not None:
        for rows in chunks(len(sample.y)):
            influence[:, rows] += by_alpha @ parameters.influence[:, rows]
    return influence


def apo_covariance(
    problem: Problem, fitted: Estimate, parameters: Parameters | None, cluster: Array | None
) -> Array:
    """The sandwich, with the HC2 correction for leverage."""
    return covariance(apo_influence(problem, fitted, parameters, power=0.5), cluster)


def leverage_stretch(
    problem: Problem,
    fitted: Estimate,
    parameters: Parameters | None,
    cluster: Array | None,
    corrected: Array,
) -> Array:
    """For each APO, the factor by which the bootstrap understates its standard error.

    Under poor overlap a few rows with a large 1/π pull the fit to themselves. Their residuals
    look small, and resampling inherits that. The factor is the ratio of the ``corrected``
    sandwich to the plain one, beyond the share of leverage that any regression has.
    """
    plain = covariance(apo_influence(problem, fitted, parameters, power=0), cluster).diagonal()
    p, n = problem.sample.x.shape
    ratio = np.divide(corrected.diagonal(), plain, out=np.ones_like(plain), where=plain > 0)
    return np.sqrt(np.maximum(ratio * (1 - p / n), 1))


def covariance(influence: Array, cluster: Array | None) -> Array:
    if cluster is None:
        return influence @ influence.T
    totals = sum_by_cluster(influence, cluster)
    count = cluster.max() + 1
    return count / (count - 1) * (totals @ totals.T)


def _log_kappa_moves(problem: Problem, fitted: Estimate) -> list[Array]:
    """The derivative of each row's observed log(1/π) by each index of the treatment model."""
    if fitted.treatment is None:
        return []
    return [
        np.log(moved.kappa(problem.sample.window) / fitted.kappa) / step
        for moved, step in fitted.treatment.distribution.nudged(STEP)
    ]
