"""The cheapest way to average a replicate's predictions that is exact enough."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .._errors import EstimationError
from .._types import Array
from . import sizes
from .blocks import LinearBlocks
from .estimate import Solution, estimate
from .predict import Predictor
from .sizes import Average, exact_apo
from .sketch import Level, Sketch

# In standard errors: the largest error in the trials, and the most that a gauge may then show.
# Errors of that size move a standard error by under 1%.
_TRIAL_ERROR, _MOST_GAUGE = 0.02, 0.1
TRIALS = 4


def statistic(
    solution: Solution, std_err: Array, trials: Iterable[Array]
) -> tuple[Callable[[Array], Array], LinearBlocks | None]:
    """What turns a replicate's counts into its values, and any way to do that for several at once.

    ``std_err`` is about the spread of the replicates, and ``trials`` are the counts of a few.
    """
    first, blocks = solution.first, None
    averages: list[Average] = [exact_apo] * len(solution.means)
    if first.sample.target.common_doses:
        if (size := sizes.for_replicates(first, solution.values, std_err)) is not None:
            averages = [partial(sizes.checked_apo, size, std_err)]
            blocks = LinearBlocks.of(first, size, std_err)
        elif _can_be_sketched(first):
            averages = [_sketched(solution, std_err, trials)]
    return partial(_replicate, solution, averages), blocks


def _replicate(start: Solution, averages: list[Average], counts: Array) -> Array:
    return estimate([fitted.problem for fitted in start.predictors], counts, start, averages).values


def _can_be_sketched(fitted: Predictor) -> bool:
    """Not if the rows are averaged exactly at less cost; nor if one row could outweigh them all."""
    rows = fitted.with_kappa
    if rows is None:
        return not fitted.problem.link.identity
    return rows.splittable and fitted.fit.cap is not None and fitted.coarsest != sizes.DISTINCT


def _sketched(solution: Solution, std_err: Array, trials: Iterable[Array]) -> Average:
    """From the first level that reproduces the trials; or from every row, if none does."""
    first, tried, nearly = solution.first, [], False
    for counts in trials:
        with contextlib.suppress(EstimationError):
            tried.append(estimate([first.problem], counts, solution))
    grid, levels = sizes.for_derivatives(first, solution.values), list[Level]()
    sketch = Sketch(first, solution.values, std_err, solution.treatment_influence(), grid)
    for level in sketch.levels() if tried else ():
        found = np.array([next(sketch.apos(each.first, [level])) for each in tried])
        errors, gauges = np.abs(found[:, 0] - [each.values for each in tried]), found[:, 1]
        passed = (gauges <= _MOST_GAUGE * std_err).all(axis=1)
        exact = passed.mean() >= 0.5 and (errors[passed] <= _TRIAL_ERROR * std_err).all()
        # A level that only some trials pass is skipped, but not two in a row.
        if levels or (exact and (passed.all() or nearly)):
            levels.append(level)
        nearly = exact
        # Finer levels wait for the replicates that need them, until hardly any would.
        if len(levels) > 1 and (gauges <= _MOST_GAUGE / 3 * std_err).all():
            break
    return partial(sketched_apo, sketch, levels, std_err) if levels else exact_apo


def sketched_apo(sketch: Sketch, levels: list[Level], std_err: Array, fitted: Predictor) -> Array:
    if fitted.problem.link.everywhere or fitted.within_domain():
        for found, gauge in sketch.apos(fitted, levels):
            if (gauge <= _MOST_GAUGE * std_err).all():
                return found
    return exact_apo(fitted)
