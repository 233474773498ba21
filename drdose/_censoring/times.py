"""The transformation of a censored time, up to a horizon.

Y is what the event costs by the horizon: 1, or the time that it takes. Q(u) is Y's mean among those
at risk after u, and G(u) the chance of being uncensored; both are given the dose and covariates.

    Y* = Δ Y / G(T−) + ∫ Q(u) / G(u) dM(u)

Any Q will do if G is right, so Q is held constant within each of a few runs of censoring times,
which end at t₁, t₂, ... The integral then has a closed form, in which a row's own run is the k-th:

    Y* = Q₁ + Σ_{j < k} (Q_{j+1} − Q_j) / G(t_j) + Δ (Y − Q_k) / G(T−)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._linalg import gram, rough_exp
from .._moments import quantiles
from .._outcome.fitted import SolvedRegression
from .._outcome.links import Link
from .._outcome.regression import Regression
from .._types import Array
from .cox import CoxFit, RiskSets, fit_cox

_RUNS = 10


@dataclass(frozen=True)
class Timeline:
    """The rows in order of time, and all that stays fixed when they are resampled.

    Attributes
    ----------
    cost, known, run : (n,)
        Y, or 0 if it is not ``known``; and the run of censoring times in which the row leaves.
    censoring, causes
        The models: of censoring; and of the event and of any others.
    ends : (runs − 1,)
        The number of censoring times up to the end of each run but the last.
    steps : (causes, J + 1)
        Q changes over J steps from the first run to the horizon: each cause's times up to those.
    step_cost, run_step
        The mean Y of the events in each step; and the step that starts in the middle of each run.
    most
        The largest 1/G that is used.
    """

    cost: Array
    known: Array
    run: Array
    censoring: RiskSets
    causes: tuple[RiskSets, ...]
    ends: Array
    steps: Array
    step_cost: Array
    run_step: Array
    most: float

    def take(self, rows: Array) -> Timeline:
        x = self.causes[0].x.take(rows, axis=1)
        other = x if self.censoring.x is self.causes[0].x else self.censoring.x.take(rows, axis=1)
        censoring, causes = (
            self.censoring.take(rows, other),
            tuple(c.take(rows, x) for c in self.causes),
        )
        by_row = {name: getattr(self, name)[rows] for name in ("cost", "known", "run")}
        return replace(self, censoring=censoring, causes=causes, **by_row)

    @cached_property
    def later(self) -> list[slice]:
        """For each run but the last, the rows that outlast it."""
        return [
            slice(i, None) for i in np.searchsorted(self.run, np.arange(len(self.ends)), "right")
        ]


def largest_weight(n: int) -> float:
    """The bound of Gruber, Phillips, Lee and van der Laan, which rises with the number of rows."""
    return math.sqrt(n) * math.log(n) / 5


def prior(x: Array, weights: Array, n: int) -> Array:
    """The penalty of a standard normal prior on each standardised column, among n distinct rows."""
    return gram(x, weights) / n


def censoring_sets(x: Array, time: Array, lost: Array, penalty: Array) -> tuple[RiskSets, Array]:
    """And their times. At a tied time the events come first, and so are not at risk."""
    times = np.unique(time[lost])
    return RiskSets(x, lost, np.searchsorted(times, time) + lost, len(times), penalty), times


def timeline(
    time: Array,
    kinds: list[Array],
    horizon: float,
    in_time: bool,
    columns: tuple[Array, Array],
    weights: Array,
    n: int,
) -> Timeline:
    """``kinds`` mark the rows censored before the horizon, and those of each cause up to it.

    ``columns`` are those of the models: of censoring, and of the causes. ``n`` rows are distinct.
    """
    lost, *causes = kinds
    censoring, times = censoring_sets(columns[0], time, lost, prior(columns[0], weights, n))
    levels = np.arange(1, _RUNS + 1) / _RUNS
    ends = times if len(times) <= _RUNS else np.unique(quantiles(time[lost], weights[lost], levels))
    ends, run = ends[:-1], np.searchsorted(ends[:-1], time)
    # The middle of a run is its median, since a mean could fall on a tied time or just miss it.
    members = (lost & (run == k) for k in range(len(ends) + 1))
    middles = np.concatenate([quantiles(time[k], weights[k], np.array([0.5])) for k in members])
    grid, cost = np.append(middles, horizon), causes[0] * (horizon - time if in_time else 1.0)
    if in_time or len(causes) > 1:  # It then matters when, within a step, the events happen.
        events = np.any(causes, axis=0)
        more = quantiles(time[events], weights[events], levels)
        grid = np.union1d(grid, more[more > middles[0]])
    sets, steps, penalty = [], [], prior(columns[1], weights, n)
    for happened in causes:
        at = np.unique(time[happened])
        sets.append(
            RiskSets(columns[1], happened, np.searchsorted(at, time, "right"), len(at), penalty)
        )
        steps.append(np.searchsorted(at, grid, "right"))
    step, counted = np.searchsorted(grid, time), weights * causes[0]
    total, count = (np.bincount(step, w, len(grid) + 1)[1:-1] for w in (counted * cost, counted))
    step_cost = np.divide(total, count, out=np.zeros(len(count)), where=count > 0)
    places = np.searchsorted(times, ends, "right"), np.array(steps), step_cost
    by_row, run_step = (cost, ~lost, run), np.searchsorted(grid, middles)
    return Timeline(*by_row, censoring, tuple(sets), *places, run_step, largest_weight(n))


@dataclass(frozen=True)
class FittedTimeline:
    line: Timeline
    censoring: CoxFit
    causes: tuple[CoxFit, ...]
    exp: Callable[[Array], Array]

    @classmethod
    def of(
        cls, line: Timeline, weights: Array, start: FittedTimeline | None = None
    ) -> FittedTimeline:
        starts = (start.censoring, *start.causes) if start else (None,) * (1 + len(line.causes))
        pairs = zip((line.censoring, *line.causes), starts, strict=True)
        censoring, *causes = (fit_cox(sets, weights, earlier) for sets, earlier in pairs)
        return cls(line, censoring, tuple(causes), rough_exp if start else np.exp)

    def _hazards(self, step: int) -> tuple[Array, Array]:
        """Each row's over this step: of the event, and of any cause."""
        first, *others = (
            fit.relative * (fit.baseline[places[step + 1]] - fit.baseline[places[step]])
            for fit, places in zip(self.causes, self.line.steps, strict=True)
        )
        return first, sum(others, first)

    def _expected(self) -> Array:
        """(J + 1, n): Q at the start of each step, and 0 at the horizon."""
        found = np.zeros((len(self.line.step_cost) + 1, len(self.line.run)))
        for step, cost in reversed(list(enumerate(self.line.step_cost))):
            own, total = self._hazards(step)
            mean = cost if own is total else own / np.maximum(total, 1e-300) * cost
            np.subtract(found[step + 1], mean, out=found[step])
            found[step] *= self.exp(-total)
            found[step] += mean
        return found

    def _weight(self, baseline: Array, rows: slice = slice(None)) -> Array:
        """1/G at this cumulative baseline hazard."""
        hazard = self.censoring.relative[rows] * baseline
        return self.exp(np.minimum(hazard, np.log(self.line.most), out=hazard))

    def _changes(self, expected: Array) -> Iterator[tuple[slice, Array, Array]]:
        """The rows that outlast each run, with their 1/G and Q's change; and last, to their Y."""
        line, baseline, at = self.line, self.censoring.baseline, self.line.run_step
        for k, rows in enumerate(line.later):
            change = expected[at[k + 1], rows] - expected[at[k], rows]
            yield rows, self._weight(baseline[line.ends[k]], rows), change
        last = expected.take(at[line.run] * len(line.run) + np.arange(len(line.run)))
        yield slice(None), self.known_weights(), line.cost - last

    def known_weights(self) -> Array:
        """Δ / G(T−)."""
        return self._weight(self.censoring.baseline[self.line.censoring.last]) * self.line.known

    def values(self) -> Array:
        expected = self._expected()
        found = expected[0].copy()
        for rows, weight, change in self._changes(expected):
            found[rows] += weight * change
        return found

    @cached_property
    def _derivatives(self) -> list[tuple[CoxFit, Array, Array, Array | None]]:
        """Of Y*, for each model's ``influence``."""
        line, expected, n = self.line, self._expected(), len(self.line.run)
        by_censoring, by_q = np.zeros((len(line.run_step), n)), np.zeros_like(expected)
        by_q[0] = 1
        for k, (rows, weight, change) in enumerate(self._changes(expected)):
            by_censoring[k, rows] = weight * change * (weight < line.most * (1 - 1e-12))
            if k < len(line.ends):
                by_q[line.run_step[k + 1], rows] += weight
                by_q[line.run_step[k], rows] -= weight
            else:
                by_q[line.run_step[line.run], np.arange(n)] -= weight
        by_cause = np.zeros((len(self.causes), *expected.shape))
        for step, cost in enumerate(line.step_cost):
            own, total = self._hazards(step)
            total = np.maximum(total, 1e-12)
            outlasts, per_hazard = np.exp(-total), -np.expm1(-total) / total
            by_total = cost * own * (outlasts - per_hazard) / total - outlasts * expected[step + 1]
            for j, rows_by in enumerate(by_cause):
                by_hazard = by_q[step] * (by_total if j else by_total + cost * per_hazard)
                rows_by[step + 1] += by_hazard
                rows_by[step] -= by_hazard
            by_q[step + 1] += by_q[step] * outlasts
        causes = zip(self.causes, line.steps, by_cause, strict=True)
        censoring = self.censoring, line.ends, by_censoring[:-1], by_censoring[-1]
        return [censoring, *((fit, places, by, None) for fit, places, by in causes)]

    def influence(self, implied: Array) -> Array:
        found = np.zeros_like(implied)
        for fit, places, shared, own in self._derivatives:
            found += fit.influence(implied, places, shared, own)
        return found


@dataclass(frozen=True)
class TimeTransformation:
    """The outcome is ``level`` + ``sign`` × Y*. ``rows`` are the timeline's in the design."""

    fitted: FittedTimeline
    rows: Array
    level: float
    sign: float

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"fitted": replace(self.fitted)}  # without what the sandwich cached

    @property
    def y(self) -> Array:
        return self._placed(self.rows, self.fitted.values())

    @property
    def chances(self) -> Array:
        """Of being followed to the horizon, in the timeline's order."""
        return np.exp(-self.fitted.censoring.relative * self.fitted.censoring.baseline[-1])

    @property
    def known_weights(self) -> Array:
        found = np.empty(len(self.rows))
        found[self.rows] = self.fitted.known_weights()
        return found

    def outcome_model(self) -> SolvedRegression:
        """The event's Cox model, as a Poisson regression on the rows in the design's order."""
        fit, back = self.fitted.causes[0], np.argsort(self.rows)
        x, happened = fit.sets.x.take(back, axis=1), 1.0 * fit.sets.happened[back]
        offset = np.log(np.maximum(fit.expected / fit.relative, 1e-100))[back]
        regression = Regression(x, happened, fit.weights[back], offset, Link("log"))
        return SolvedRegression(regression, fit.coef)

    def _placed(self, rows: Array, values: Array) -> Array:
        found = np.zeros(len(self.rows))
        found[rows] = self.level + self.sign * values
        return found

    def refitted(self, weights: Array) -> Array:
        (kept,) = (weights := weights[self.rows]).nonzero()
        fitted = FittedTimeline.of(self.fitted.line.take(kept), weights[kept], self.fitted)
        return self._placed(self.rows[kept], fitted.values())

    def influence(self, implied: Array) -> Array:
        found = np.empty_like(implied)
        found[:, self.rows] = self.sign * self.fitted.influence(implied.take(self.rows, axis=1))
        return found

    def reordered(self, places: Array) -> TimeTransformation:
        return replace(self, rows=places[self.rows])
