"""The influence of each row on the estimates, through every fitted model.

Row i moves a stratum's mean prediction in three ways: as a member of the population that is
averaged over, through the outcome regression's score, and through the treatment model's score,
which changes 1/π both where it is a regressor or a weight and where it is predicted with.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from .._apo.estimate import Solution
from .._apo.predict import Predictor
from .._errors import EstimationError
from .._fast import averages
from .._linalg import chunks, slices
from .._outcome.methods.base import ApoGradient, Linearisation
from .._sampling import ReplicateWeights, Sampling
from .._treatment.base import STEP, TreatmentInfluence
from .._types import Array
from .estimate import Estimate
from .intervals import JointEstimate, tail_df

# With this share of the APOs' variance in common, their differences get a covariance of their own.
_SHARED = 0.99


class Observer(Protocol):
    """Is shown, for some of the values at a time, how the rows make them up."""

    def add_predictions(self, fitted: Predictor, place: slice, means: Array) -> None: ...

    def add_weights(self, place: slice, outcome: Linearisation) -> None: ...


@dataclass(frozen=True)
class _Census:
    """Collects the ``share`` of each row's influence as a member of the population averaged over.

    That is all that a census would remove: it would still see each unit at one dose alone.
    Predictions that depend on the doses that units got keep all of theirs.
    """

    share: Array
    removed: Array

    def add_predictions(self, fitted: Predictor, place: slice, means: Array) -> None:
        if fitted.sample.target.common_doses:
            weights = fitted.sample.share
            self.removed[place] = (means - (means @ weights)[:, None]) * (weights * self.share)

    def add_weights(self, place: slice, outcome: Linearisation) -> None:
        pass


@dataclass(frozen=True)
class Sums:
    """As in ``Estimate``. ``plain`` are the variances that resampling shows, without HC2."""

    influence: Array
    plain: Array
    response: Array
    implied_size: Array
    removed: Array | None


@dataclass(frozen=True)
class RowWeights:
    """Each row's sampling weight and its share in an average; and the outcome formula's width."""

    weights: Array
    share: Array
    n_columns: int


def sandwich(
    solution: Solution,
    treatment: TreatmentInfluence | None,
    sampling: Sampling,
    for_bootstrap: bool,
    change: Array | None = None,
    observer: Observer | None = None,
) -> Estimate:
    """With HC2 residuals. ``change`` is one in the outcomes, to which the response is wanted."""
    sample = solution.first.sample
    sums = _summed(solution, treatment, sampling, for_bootstrap, change, observer)
    rows = RowWeights(sample.weights, sample.share, len(sample.x))
    remedy = f"{sample.target.remedy}, or simplify the formulas"
    found = from_sums(solution, sums, rows, sampling, for_bootstrap, remedy)
    cov = found.values.cov
    if solution.baseline.size or not cov.mean() > _SHARED * cov.diagonal().mean():
        return found
    level = sums.influence.mean(axis=0)
    found = replace(
        found, centred_cov=sampling.covariance(np.vstack([sums.influence - level, level]))
    )
    if not for_bootstrap:
        return found
    seen = sampling.resampled.covariance(sums.influence - level)
    plain = _summed(solution, treatment, sampling, True, None, None, level).plain
    return replace(found, hc2_ratio=_hc2_ratio(seen, plain, rows))


def from_sums(
    solution: Any,
    sums: Sums,
    rows: RowWeights,
    sampling: Sampling,
    for_bootstrap: bool,
    remedy: str,
) -> Estimate:
    """The estimate of any solution that has ``values``. ``remedy`` is for an overflow."""
    influence, resampled = sums.influence, sampling.resampled
    cov = seen = sampling.covariance(influence)
    if not np.isfinite(cov).all():
        raise EstimationError(
            f"The standard errors overflow, since weights or predictions are extreme. {remedy}."
        )
    if for_bootstrap and resampled is not sampling:
        seen = resampled.covariance(influence)
    # Groups that share clusters covary, which their replicates show unless a part is unresampled.
    shared = sampling.whole is not None and not sampling.independent
    found = Estimate(
        solution,
        sampling,
        JointEstimate(solution.values, cov, None),
        hc2_ratio=_hc2_ratio(seen, sums.plain, rows),
        unresampled_cov=cov - seen,
        response=sums.response,
        implied_size=sums.implied_size,
        tail_df=np.array([tail_df(row) for row in influence]),
        influence=influence if shared and (sampling.two_way or not for_bootstrap) else None,
        centred_cov=None,
        removed=sums.removed if for_bootstrap else None,
    )
    return _in_survey(found, influence, rows) if sampling.is_survey else found


def _hc2_ratio(seen: Array, plain: Array, rows: RowWeights) -> Array:
    ratio = np.divide(seen.diagonal(), plain, out=np.ones_like(plain), where=plain > 0)
    return np.sqrt(np.maximum(ratio * (1 - rows.n_columns / len(rows.weights)), 1))


def _in_survey(found: Estimate, influence: Array, rows: RowWeights) -> Estimate:
    sampling = found.sampling
    size = rows.share * (1.0 if sampling.unsampled is None else sampling.unsampled)
    simple = np.array([row**2 @ (1 / rows.weights) for row in influence])
    found = replace(
        found,
        population_cov=sampling.covariance(np.vstack([influence, size]))[-1],
        design_effect=float(
            np.median(found.values.cov.diagonal()[simple > 0] / simple[simple > 0])
        ),
    )
    if isinstance(sampling, ReplicateWeights):
        return replace(found, influence=None, deviations=sampling.changes(influence))
    return found


def _summed(
    solution: Solution,
    treatment: TreatmentInfluence | None,
    sampling: Sampling,
    with_plain: bool,
    change: Array | None,
    observer: Observer | None,
    level: Array | float = 0.0,
) -> Sums:
    """``level`` is taken off each row's influence in the ``plain`` variances."""
    count = len(solution.values)
    influence, (plain, response, squares) = np.empty((count, sampling.n)), np.zeros((3, count))
    by_row = 1 / solution.first.sample.weights  # a sampling weight counts as that many rows
    # Without weights 1/π, a survey's standard errors are those that survey software gives.
    power = 0 if sampling.is_survey and solution.first.treatment is None else 0.5
    observers, census = [observer] if observer else [], None
    if (unsampled := sampling.unsampled) is not None:
        observers.append(census := _Census(1 - unsampled, np.zeros_like(influence)))
    for place, outcome in influences(solution, treatment, influence, observers):
        if census is not None:
            influence[place] -= census.removed[place]
        if with_plain:
            total = outcome.influence(0, sampling)
            total += influence[place]
            total -= level
            plain[place] = sampling.resampled.covariance(total).diagonal()
            del total
        influence[place] += outcome.influence(power, sampling)
        squares[place] = [row**2 @ by_row for row in outcome.implied_weights]
        if change is not None:
            response[place] = outcome.implied_weights @ change
        if observer is not None:
            observer.add_weights(place, outcome)
        del outcome
    if census is not None and not solution.first.sample.transformation:
        known = slice(len(solution.baseline))  # A census would know the observed mean.
        census.removed[known] = census.share * influence[known]
        influence[known] -= census.removed[known]
    return Sums(influence, plain, response, 1 / squares, census.removed if census else None)


def influences(
    solution: Solution,
    treatment: TreatmentInfluence | None,
    out: Array,
    observers: Sequence[Observer] = (),
) -> Iterator[tuple[slice, Linearisation]]:
    """Each partition's place among the values, with the outcome regression's part in them.

    Once a partition has been yielded, its rows of ``out``, (values, n), hold all other influence.
    Adding that part at power 0 then gives the derivative by each row's log weight.
    """
    sample, baseline = solution.first.sample, out[: len(solution.baseline)]
    baseline[:] = sample.share * (sample.baseline - solution.baseline[:, None])
    if baseline.size and sample.transformation is not None:
        by_y = sample.share if sample.exposure is None else sample.share / sample.exposure
        baseline += sample.transformation.influence(by_y[None])
    for predictor, means, place in zip(
        solution.predictors, solution.means, solution.places, strict=True
    ):
        shows = [partial(observer.add_predictions, predictor, place) for observer in observers]
        for strata, outcome in _by_partition(predictor, means, treatment, out[place], shows):
            rows = slice(place.start + strata.start, place.start + strata.stop)
            if sample.transformation is not None:
                out[rows] += sample.transformation.influence(outcome.implied_weights)
            if sample.clock is not None:
                by_weight = out[rows] + outcome.influence(0, Sampling(len(sample.y)))
                out[rows] += sample.clock.influence(by_weight, outcome.implied_weights, sample.y)
                del by_weight
            for own in baseline:
                out[rows] -= own
            yield rows, outcome
            del outcome


def _by_partition(
    predictor: Predictor,
    means: Array,
    treatment: TreatmentInfluence | None,
    out: Array,
    shows: Sequence[Callable[[Array], None]],
) -> Iterator[tuple[slice, Linearisation]]:
    sample, fit, kappa = predictor.sample, predictor.fit, predictor.kappa
    designs = () if treatment is None else treatment.designs
    effects = treatment.units.effects if treatment and treatment.units else None
    derivatives = averages.derivatives(predictor, means, designs, effects, out)
    for show in shows:
        show(out)
    out -= (out @ sample.share)[:, None]
    out *= sample.share
    moves, columns = _log_kappa_moves(predictor), sample.columns(kappa)

    def partition(slide: int, strata: slice) -> Linearisation:
        cuts = sample.cuts[slide]
        by_coef = np.eye(len(cuts) - 1)[..., None] * derivatives.coef[strata]
        by_effects = None if derivatives.effects is None else derivatives.effects[strata]
        gradient = ApoGradient(derivatives.beta[strata], by_coef, by_effects)
        outcome = predictor.problem.estimator.linearise(sample, fit, slide, gradient)
        if treatment is None or outcome.by_kappa is None or not designs:
            return outcome
        for q, rows in enumerate(slices(cuts) if fit.cap is not None else []):
            outcome.by_kappa[q, rows.start + kappa[rows].argmax()] += derivatives.log_cap[strata][q]
        untrimmed = columns[slide].values == kappa
        by_level = None if derivatives.location is None else derivatives.location[strata]
        by_row = [move * untrimmed for move in moves]
        _add_treatment(out[strata], treatment, outcome, by_row, derivatives.alpha[strata], by_level)
        return replace(outcome, by_kappa=None, by_index={})

    for slide, strata in enumerate(sample.partitions.strata):
        yield strata, partition(slide, strata)


def _add_treatment(
    influence: Array,
    treatment: TreatmentInfluence,
    outcome: Linearisation,
    moves: list[Array],
    by_alpha: Array,
    by_level: Array | None,
) -> None:
    """Add to the (r, n) influence what passes through the treatment model.

    ``moves`` are the derivatives of each row's observed log weight by each index. ``by_alpha`` and
    ``by_level`` are those of the predictions, by the model's parameters and its unit effects.
    """
    assert outcome.by_kappa is not None
    units, n = treatment.units, influence.shape[1]
    for rows in chunks(n):
        by_index = [outcome.by_kappa[:, rows] * move[rows] for move in moves]
        for j, extra in outcome.by_index.items():
            by_index[j] += extra[:, rows]
        pairs = zip(by_index, treatment.designs, strict=True)
        by_alpha = by_alpha + np.hstack([part @ design[:, rows].T for part, design in pairs])
        if units is not None and by_level is not None:
            by_level = by_level + units.effects.sums(by_index[0], rows)
    for rows in chunks(n):
        influence[:, rows] += by_alpha @ treatment.influence(rows)
    if units is not None and by_level is not None:
        influence += units.effects.spread(units.solver(by_level)) * units.scores


def _log_kappa_moves(predictor: Predictor) -> list[Array]:
    """The derivative of each row's observed log(1/π) by each index of the treatment model."""
    if predictor.treatment is None:
        return []
    kappa, moves = predictor.kappa, []
    for moved, step in predictor.treatment.distribution.nudged(STEP):
        # A column is 0 at a dose that no row moves to, and may underflow far from one.
        ratio = predictor.sample.target.column(moved) / kappa
        moves.append(np.where((kappa > 0) & (ratio > 0), np.log(ratio) / step, 0))
    return moves
