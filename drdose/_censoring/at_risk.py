"""Each piece's time at risk, on a clock that runs at the pace of Cox's baseline hazard.

A Poisson regression with these weights has Cox's score equations, so the hazard may take any
course within a band of the time scale. The clock is set so that each band keeps its person-time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array
from .cox import CoxFit, RiskSets, fit_cox, up_to

# Of a standard normal prior on each standardised column. It leaves the estimates as they are, but
# keeps finite those of the bands, which the baseline absorbs, and of a level without events.
_RIDGE = 1e-4


@dataclass(frozen=True)
class EntrySets(RiskSets):
    """Rows enter after the ``first`` times. As Efron has it, d tied events happen at d times in
    turn: each has a part of 1/d in all of them, and leaves those at risk by as much at each.

    Attributes
    ----------
    tie, gone : (times,)
        The first of the times that each is tied with, and how far their events have left.
    ends
        The rows with an event.
    """

    first: Array
    tie: Array
    gone: Array
    ends: Array

    @classmethod
    def of(cls, x: Array, start: Array, stop: Array, happened: Array, penalty: Array) -> EntrySets:
        times = np.sort(stop[happened])
        first, last, tie = (np.searchsorted(times, own, "right") for own in (start, stop, times))
        tie, after = np.searchsorted(times, times), tie
        gone = (np.arange(len(times)) - tie) / (after - tie)
        return cls(
            x, happened, last, len(times), penalty, first, tie, gone, np.flatnonzero(happened)
        )

    @cached_property
    def _own_tie(self) -> Array:
        return self.tie[self.last[self.ends] - 1]

    @cached_property
    def _part(self) -> Array:
        return 1 / np.bincount(self.tie)[self.tie]

    def _of_events(self, values: Array) -> Array:
        return np.bincount(self._own_tie, values[self.ends], self.count)[self.tie]

    def _to_events(self, values: Array) -> Array:
        return np.bincount(self.tie, values, self.count)[self._own_tie]

    def events(self, weights: Array) -> Array:
        return self._of_events(weights) * self._part

    def at_event(self, values: Array) -> Array:
        found = np.zeros(len(self.last))
        found[self.ends] = self._to_events(values * self._part)
        return found

    def at_risk(self, values: Array) -> Array:
        net = self.at_each(values) - np.bincount(self.first, values, self.count + 1)[1:]
        return net[::-1].cumsum()[::-1] - self.gone * self._of_events(values)

    def while_at_risk(self, steps: Array) -> Array:
        total = up_to(steps)
        found = total[self.last] - total[self.first]
        found[self.ends] -= self._to_events(steps * self.gone)
        return found


@dataclass(frozen=True)
class TimeAtRisk:
    """``length`` is each piece's own time, and ``fit`` has the sampling weights."""

    fit: CoxFit
    band: Array
    length: Array

    @classmethod
    def of(
        cls, x: Array, start: Array, stop: Array, happened: Array, weights: Array, *rest: Array
    ) -> TimeAtRisk:
        weights = weights / weights.mean()
        sets = EntrySets.of(x, start, stop, happened, _RIDGE * np.eye(len(x)))
        return cls(fit_cox(sets, weights), *rest)

    @cached_property
    def _hazard(self) -> Array:
        return np.maximum(self.fit.sets.while_at_risk(self.fit.increments), 0)

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        """For each piece, its band's person-time and cumulative baseline hazard."""
        time, hazard = (
            np.bincount(self.band, self.fit.weights * v) for v in (self.length, self._hazard)
        )
        return time[self.band], np.maximum(hazard, 1e-300)[self.band]

    @cached_property
    def time(self) -> Array:
        return self._hazard / self._totals[1] * self._totals[0]

    def resampled(self, counts: Array, y: Array) -> tuple[Array, Array]:
        """What multiplies each weight if row i stands ``counts[i]`` times; and the rates then."""
        fit = fit_cox(self.fit.sets, self.fit.weights * counts, self.fit)
        change = replace(self, fit=fit).time / self.time
        return counts * change, np.divide(y, change, out=np.zeros(len(y)), where=change > 0)

    def influence(self, by_weight: Array, by_y: Array, y: Array) -> Array:
        """Each row's through the clock, on r quantities with these (r, n) derivatives by its log
        weight and by its rate.
        """
        fit, sets, (time, hazard) = self.fit, self.fit.sets, self._totals
        found, by_coef = by_weight - by_y * y, np.empty((len(by_y), len(sets.x)))
        moved = fit.weights * (self.length / time - self._hazard / hazard)
        for row, own in zip(found, by_coef, strict=True):
            by_band = np.bincount(self.band, row)[self.band]
            by_step = sets.at_risk(row / self._hazard - by_band * fit.weights / hazard)
            own[:] = -fit.means @ (by_step * fit.increments)
            by_step *= fit.over_total
            direct = sets.at_event(by_step) - fit.relative * sets.while_at_risk(
                by_step * fit.increments
            )
            row[:] = fit.weights * direct + by_band * moved
        found += by_coef @ fit.coef_influence
        return found

    def reordered(self, places: Array) -> TimeAtRisk:
        """With row i moved to ``places[i]``."""
        order, fit, sets = np.argsort(places), self.fit, self.fit.sets
        if (np.diff(order) > 0).all():
            return self
        assert isinstance(sets, EntrySets)
        moved = sets.take(order, sets.x.take(order, axis=1))
        moved = replace(moved, first=sets.first[order], ends=places[sets.ends])  # type: ignore[call-arg]
        fit = replace(fit, sets=moved, weights=fit.weights[order])
        return TimeAtRisk(fit, self.band[order], self.length[order])
