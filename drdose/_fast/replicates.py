"""The cheapest way to average a replicate's predictions that is exact enough."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .._apo.estimate import Average, Solution, estimate
from .._apo.predict import Predictor
from .._errors import EstimationError
from .._types import Array
from .averages import GAUGE_RATIO, MOST_EFFECT, checked_apo, exact_apo, for_replicates
from .blocks import LinearBlocks
from .sketch import Level, Sketch, within_domain

TRIALS = 4
# An error of ε standard errors moves a standard error by ρε, if its correlation with the replicate
# is ρ. A sketch is exact to first order, so that is at most about 1/2, where replicates are skewed.
_MOST_GAUGE = GAUGE_RATIO * 2 * MOST_EFFECT


def statistic(
    solution: Solution, std_err: Array, trials: Iterable[Array]
) -> tuple[Callable[[Array], Array], LinearBlocks | None]:
    """What turns a replicate's counts into its values, and any way to do that for several at once.

    ``std_err`` is about the spread of the replicates, and ``trials`` are the counts of a few.
    """
    first, blocks = solution.first, None
    average: Average = exact_apo
    if (size := for_replicates(first, solution.values, std_err)) is not None:
        average = partial(checked_apo, size, std_err)
        blocks = LinearBlocks.of(first, size, std_err)
    elif _can_be_sketched(first):
        average = _sketched(solution, std_err, trials)
    return partial(_replicate, solution, average), blocks


def _replicate(start: Solution, average: Average, counts: Array) -> Array:
    return estimate([fitted.problem for fitted in start.predictors], counts, start, average).values


def _can_be_sketched(fitted: Predictor) -> bool:
    """Not if the rows are averaged exactly at less cost; nor if one row could outweigh them all."""
    rows = fitted.with_kappa
    if not fitted.sample.target.many_doses:
        return False
    if rows is None:
        return not fitted.problem.link.identity
    return rows.splittable and fitted.fit.cap is not None


def _sketched(solution: Solution, std_err: Array, trials: Iterable[Array]) -> Average:
    """With the level at which the trials cost least, counting the strata that need every row."""
    first, tried = solution.first, []
    for counts in trials:
        with contextlib.suppress(EstimationError):
            tried.append(estimate([first.problem], counts, solution, _from_rows))
    if not tried:
        return _from_rows
    sketch = Sketch(first, solution.values, std_err, solution.treatment_influence())
    best: Average = _from_rows
    least = rows = float(len(tried[0].first.sample.y))
    for level in sketch.levels():
        found, gauges = np.swapaxes([sketch.apos(each.first, level) for each in tried], 0, 1)
        allowed, errors = _MOST_GAUGE * std_err, np.abs(found - [each.values for each in tried])
        # A stratum's gauge is not trusted once it has missed an error.
        allowed[((gauges <= allowed) & (errors > allowed)).any(axis=0)] = -np.inf
        # A cell costs about two rows. The trials are few, so a near miss counts as a miss.
        cells = 2 * len(level.cells)
        if (cost := cells + rows * np.mean(~(gauges <= 0.8 * allowed))) < least:
            best, least = partial(sketched_apo, sketch, level, allowed), cost
        if 2 * cells >= least:  # The next level has twice as many.
            break
    return best


def sketched_apo(sketch: Sketch, level: Level, allowed: Array, fitted: Predictor) -> Array:
    """Any stratum whose gauge shows more than is ``allowed`` is averaged over every row."""
    if not (fitted.problem.link.everywhere or within_domain(fitted)):
        return _from_rows(fitted)
    found, gauge = sketch.apos(fitted, level)
    if failed := np.flatnonzero(~(gauge <= allowed)).tolist():
        found[failed] = fitted.from_rows(failed, rough=True)
    return found


def _from_rows(fitted: Predictor) -> Array:
    return fitted.from_rows(range(len(fitted.fit.coef)), rough=True)
