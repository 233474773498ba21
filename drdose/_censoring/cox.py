"""Cox's proportional hazards model, with its baseline and each row's influence on both."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import EstimationError
from .._linalg import MAX_ITERATIONS, gram, solve
from .._types import Array

# On the squared Newton step in standard errors: of the estimate, and of a replicate.
_TOLERANCE, _REPLICATES_TOLERANCE = 1e-12, 2e-3
_MOST_SHARE = 0.999  # of those at risk, that one time can take


@dataclass(frozen=True)
class RiskSets:
    """One kind of event, which happens at ``count`` distinct times.

    Attributes
    ----------
    x : (p, n)
        Orthonormal columns. One of their combinations may be constant.
    happened, last : (n,)
        Whether the row had the event, and at how many of those times it was at risk.
    penalty : (p, p)
        A weak ridge, which keeps finite the coefficient of a factor's level without events.
    """

    x: Array
    happened: Array
    last: Array
    count: int
    penalty: Array

    def take(self, rows: Array, x: Array) -> RiskSets:
        return replace(self, x=x, happened=self.happened[rows], last=self.last[rows])

    def at_each(self, values: Array) -> Array:
        """For each time, the sum over the rows whose last time at risk it is."""
        return np.bincount(self.last, values, self.count + 1)[1:]

    def at_risk(self, values: Array) -> Array:
        return _from_each_on(self.at_each(values))

    def while_at_risk(self, steps: Array) -> Array:
        """For each row, the sum over its times at risk."""
        return up_to(steps)[self.last]

    def events(self, weights: Array) -> Array:
        return self.at_each(weights * self.happened)

    def at_event(self, values: Array) -> Array:
        """For each row, the value at the time of its event; 0 if it had none."""
        return self.happened * np.append(0, values)[self.last]


@dataclass(frozen=True)
class CoxFit:
    """At the coefficients ``coef``. ``inverse`` is that of the information, or of one near it."""

    sets: RiskSets
    weights: Array
    events: Array
    coef: Array
    inverse: Array

    @cached_property
    def relative(self) -> Array:
        """Each row's hazard ratio."""
        return np.exp(np.minimum(self.coef @ self.sets.x, 50))

    @cached_property
    def over_total(self) -> Array:
        """At each time, one over the sum of the hazard ratios at risk."""
        total = self.sets.at_risk(self.weights * self.relative)
        return np.divide(1, total, out=np.zeros(len(total)), where=total > 0)

    @cached_property
    def increments(self) -> Array:
        """Breslow's, of the baseline hazard."""
        return self.events * self.over_total

    @cached_property
    def expected(self) -> Array:
        """Each row's number of events."""
        return self.relative * self.sets.while_at_risk(self.increments)

    def score(self) -> Array:
        martingale = self.weights * (self.sets.happened - self.expected)
        return self.sets.x @ martingale - self.sets.penalty @ self.coef

    def height(self) -> float:
        at_risk = self.over_total > 0
        own = (self.weights * self.sets.happened) @ (self.coef @ self.sets.x)
        total = own + self.events[at_risk] @ np.log(self.over_total[at_risk])
        return float(total - self.coef @ self.sets.penalty @ self.coef / 2)

    @cached_property
    def means(self) -> Array:
        """(p, times): of the columns among those at risk, weighted by their hazards."""
        tilted = self.weights * self.relative
        return np.array([self.sets.at_risk(row * tilted) for row in self.sets.x]) * self.over_total

    def inverse_information(self) -> Array:
        found = gram(self.sets.x, self.weights * self.expected) - gram(self.means, self.events)
        return solve(found + self.sets.penalty, np.eye(len(found)))

    @cached_property
    def _at_risk_and_share(self) -> tuple[Array, Array]:
        at_risk = self.sets.at_risk(self.weights)
        share = np.divide(self.events, at_risk, out=np.zeros(len(at_risk)), where=at_risk > 0)
        return at_risk, np.minimum(share, _MOST_SHARE)

    @cached_property
    def _steps(self) -> Array:
        """Breslow's, scaled so that without covariates they give Kaplan and Meier's curve."""
        at_risk, share = self._at_risk_and_share
        return -np.log1p(-share) * at_risk * self.over_total

    @cached_property
    def baseline(self) -> Array:
        """The cumulative hazard over the first 0, 1, 2, ... times."""
        return up_to(self._steps)

    @cached_property
    def coef_influence(self) -> Array:
        sets, means = self.sets, self.means
        found = sets.x * (sets.happened - self.expected)
        for row, mean in zip(found, means, strict=True):
            row += self.relative * sets.while_at_risk(mean * self.increments) - sets.at_event(mean)
        return self.inverse @ (found * self.weights)

    def influence(self, implied: Array, places: Array, shared: Array, own: Array | None) -> Array:
        """Each row's on ``implied @ y``, where each y depends on its row's cumulative hazard.

        ``shared`` (k, n) is y's derivative by that hazard over the first ``places`` times, and
        ``own`` its derivative by the hazard over the row's own times at risk.
        """
        sets, tilted = self.sets, implied * self.relative
        by_eta, by_baseline = (
            self.baseline[places] @ shared,
            np.zeros((len(implied), sets.count + 1)),
        )
        np.add.at(by_baseline.T, places, shared @ tilted.T)
        if own is not None:
            by_eta += own * self.baseline[sets.last]
            by_baseline[:, 1:] += [sets.at_each(row * own) for row in tilted]
        by_step = _from_each_on(by_baseline[:, 1:])
        by_coef = (tilted * by_eta) @ sets.x.T - (by_step * self._steps) @ self.means.T
        # A step's derivatives by its events, by the number at risk, and by their hazard ratios.
        share = self._at_risk_and_share[1]
        by_events = (share < _MOST_SHARE) * self.over_total / (1 - share)
        by_at_risk = -np.log1p(-share) * self.over_total - share * by_events
        by_total = -self._steps * self.over_total
        found = by_coef @ self.coef_influence
        for row, step in zip(found, by_step, strict=True):
            direct = sets.at_event(step * by_events) + sets.while_at_risk(step * by_at_risk)
            direct += self.relative * sets.while_at_risk(step * by_total)
            row += self.weights * direct
        return found


def fit_cox(sets: RiskSets, weights: Array, start: CoxFit | None = None) -> CoxFit:
    """By Newton's method. A replicate keeps the full sample's information while that serves."""
    events, p = sets.events(weights), len(sets.x)
    coef, inverse = (start.coef, start.inverse) if start else (np.zeros(p), np.eye(p))
    fit, last = CoxFit(sets, weights, events, coef, inverse), np.inf
    for _ in range(MAX_ITERATIONS):
        score = fit.score()
        exact = start is None or not score @ inverse @ score < last / 4
        inverse = fit.inverse_information() if exact else inverse
        last = float(score @ (step := inverse @ score))
        if abs(last) < (_REPLICATES_TOLERANCE if start else _TOLERANCE):
            return CoxFit(sets, weights, events, fit.coef + step, inverse)
        for _ in range(30):
            moved = CoxFit(sets, weights, events, fit.coef + step, inverse)
            if not exact or last < 1e-4 or moved.height() >= fit.height():
                break
            step = step / 2
        fit = moved
    raise EstimationError(
        "A model of the hazard of the event, or of censoring, did not converge. Simplify the "
        "outcome formula or censoring, or merge rare factor levels."
    )


def up_to(steps: Array) -> Array:
    """The sums of the first 0, 1, 2, ..."""
    found = np.zeros(len(steps) + 1)
    np.cumsum(steps, out=found[1:])
    return found


def _from_each_on(values: Array) -> Array:
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]
