"""The influence of each row on the stratum APOs, through every fitted model.

Row i moves the APO of stratum s in three ways: as a member of the population that is averaged
over, through the outcome regression's score, and through the treatment model's score, which
changes 1/π both where it is a regressor or a weight and where it is predicted with.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._apo.derivatives import STEP, ApoDerivatives
from .._apo.estimate import ApoFit
from .._apo.problem import EstimationProblem
from .._linalg import chunks, slices
from .._moments import covariance, psd_root
from .._outcome.methods.base import ApoGradient, Linearisation
from .._treatment.base import TreatmentInfluence
from .._types import Array

# A standard error needs fewer digits than an estimate, so it can use a coarser grid.
_GRID_SIZE = 2049


@dataclass(frozen=True)
class Sandwich:
    """The APOs' covariance with HC2 residuals, and what a bootstrap needs from it.

    Attributes
    ----------
    stretch
        Under poor overlap a few rows with a large 1/π pull the fit to themselves. Their residuals
        look small, and resampling inherits that. This is the ratio of each HC2 standard error to
        the plain one, beyond the share of leverage that any regression has.
    crossed
        With two-way clustering, the root of what the second factor adds to the covariance.
    """

    cov: Array
    stretch: Array
    crossed: Array | None = None


def sandwich(
    problem: EstimationProblem,
    fitted: ApoFit,
    treatment: TreatmentInfluence | None,
    cluster: Array | None,
    for_bootstrap: bool,
) -> Sandwich:
    influence, by_partition = apo_influence(problem, fitted, treatment)
    resampled = cluster if cluster is None or cluster.ndim == 1 else cluster[0]
    plain = np.zeros(len(influence))
    for own, outcome in by_partition:
        if for_bootstrap:
            plain[own] = covariance(influence[own] + outcome.influence(0), resampled).diagonal()
        influence[own] += outcome.influence(0.5)
        del outcome
    cov = one_way = covariance(influence, cluster)
    crossed = None
    if for_bootstrap and resampled is not cluster:
        one_way = covariance(influence, resampled)
        crossed = psd_root(cov - one_way, np.sqrt(one_way.diagonal()))
    p, n = problem.sample.x.shape
    ratio = np.divide(one_way.diagonal(), plain, out=np.ones_like(plain), where=plain > 0)
    return Sandwich(cov, np.sqrt(np.maximum(ratio * (1 - p / n), 1)), crossed)


def apo_influence(
    problem: EstimationProblem, fitted: ApoFit, treatment: TreatmentInfluence | None
) -> tuple[Array, Iterator[tuple[slice, Linearisation]]]:
    """An (S, n) array, and each partition's strata with the outcome regression's part in them.

    Once a partition has been yielded, its rows of the array hold all other influence. Adding
    that part at power 0 then gives the derivative by each row's log weight.
    """
    sample, fit = problem.sample, fitted.outcome
    designs = () if treatment is None else treatment.designs
    grid_size = _GRID_SIZE if len(sample.y) > 2 * _GRID_SIZE else None
    units = None if treatment is None else treatment.units
    effects = None if units is None else units.effects
    derivatives = ApoDerivatives(fitted.predictor(problem), designs, effects, grid_size)
    influence = derivatives.rows
    influence -= (influence @ sample.mass)[:, None]
    influence *= sample.mass
    moves = _log_kappa_moves(problem, fitted)

    def partition(slide: int, own: slice) -> tuple[slice, Linearisation]:
        cuts = sample.cuts[slide]
        by_coef = np.eye(len(cuts) - 1)[..., None] * derivatives.coef[own]
        by_effects = None if derivatives.effects is None else derivatives.effects[own]
        gradient = ApoGradient(derivatives.beta[own], by_coef, by_effects)
        outcome = problem.estimator.linearise(sample, fit, slide, gradient)
        by_kappa, by_alpha = outcome.by_kappa, derivatives.alpha[own]
        if treatment is None or by_kappa is None or not designs:
            return own, outcome
        for q, rows in enumerate(slices(cuts) if fit.cap is not None else []):
            by_kappa[q, rows.start + fitted.kappa[rows].argmax()] += derivatives.log_cap[own][q]
        for rows in chunks(len(sample.y)):
            by_index = zip(moves, designs, strict=True)
            by_alpha += np.hstack(
                [(by_kappa[:, rows] * move[rows]) @ d[:, rows].T for move, d in by_index]
            )
        for rows in chunks(len(sample.y)):
            influence[own, rows] += by_alpha @ treatment.influence[:, rows]
        if units is not None and derivatives.location is not None:
            by_level = derivatives.location[own] + units.effects.sums(by_kappa * moves[0])
            influence[own] += units.effects.spread(units.solver(by_level)) * units.scores
        return own, Linearisation(outcome.regressions, None, outcome.other)

    owners = slices(np.cumsum([0, *(len(cuts) - 1 for cuts in sample.cuts)]))
    return influence, (partition(slide, own) for slide, own in enumerate(owners))


def _log_kappa_moves(problem: EstimationProblem, fitted: ApoFit) -> list[Array]:
    """The derivative of each row's observed log(1/π) by each index of the treatment model."""
    if fitted.treatment is None:
        return []
    return [
        np.log(moved.kappa(problem.sample.window) / fitted.kappa) / step
        for moved, step in fitted.treatment.distribution.nudged(STEP)
    ]
