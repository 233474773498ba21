"""A logistic model for being at a point mass, and a treatment family for the other doses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import EstimationError
from .._linalg import gram, solve
from .._types import Array
from .base import (
    Distribution,
    TreatmentFit,
    TreatmentInfluence,
    TreatmentModel,
    TreatmentRows,
    Window,
)

_MAX_ITERATIONS = 100
# On the squared Newton step in standard errors. The step is then taken, which squares the error.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class TwoPartDistribution(Distribution):
    """The indices are those of ``rest``, then each mass's log odds against all other doses."""

    rest: Distribution

    @cached_property
    def parts(self) -> Array:
        """(1 + masses, n): the probability of no mass, and of each."""
        return _softmax(np.array(self.index[len(self.rest.index) :]))

    def probability(self, window: Window) -> Array:
        assert window.part is not None
        if window.part.ndim == 2 and window.part.all():
            return self.parts[window.part[:, 0]]
        result = self.rest.probability(window) * self.parts[0]
        for j in np.unique(window.part[window.part > 0]):
            result = np.where(window.part == j, self.parts[j], result)
        return result

    def at(self, index: tuple[Array, ...]) -> TwoPartDistribution:
        return replace(self, index=index, rest=self.rest.at(index[: len(self.rest.index)]))

    def take(self, rows: slice) -> TwoPartDistribution:
        return super().take(rows) if self.splittable else self

    def units(self) -> tuple[float, ...]:
        return (*self.rest.units(), *[1.0] * (len(self.index) - len(self.rest.index)))

    @property
    def splittable(self) -> bool:
        return self.rest.splittable

    @property
    def single_index(self) -> bool:
        return False


@dataclass(frozen=True)
class TwoPartModel:
    """Both parts use the treatment formula. With several masses the first is multinomial."""

    rest: TreatmentModel
    n_masses: int

    @property
    def omits(self) -> str:
        return self.rest.omits

    def fit(self, rows: TreatmentRows, weights: Array, start: TreatmentFit | None) -> TreatmentFit:
        assert rows.part is not None
        if not np.bincount(rows.part, minlength=self.n_masses + 1).all():
            raise EstimationError("A point mass had no rows, or no other dose had any.")
        rest = self.rest.fit(rows, weights * (rows.part == 0), start and self.rest_of(start))
        first = np.zeros((self.n_masses, len(rows.location)))
        coef = self._logistic(
            rows, weights, first if start is None else np.array(start.coef[-self.n_masses :])
        )
        index = (*rest.distribution.index, *(coef @ rows.location))
        return TreatmentFit(TwoPartDistribution(index, rest.distribution), (*rest.coef, *coef))

    def rest_of(self, fit: TreatmentFit) -> TreatmentFit:
        """The fit to the doses at no mass."""
        assert isinstance(fit.distribution, TwoPartDistribution)
        return TreatmentFit(fit.distribution.rest, fit.coef[: -self.n_masses])

    def linearise(
        self, rows: TreatmentRows, weights: Array, fit: TreatmentFit
    ) -> TreatmentInfluence:
        assert isinstance(fit.distribution, TwoPartDistribution)
        rest = self.rest.linearise(rows, weights * (rows.part == 0), self.rest_of(fit))
        x, chance = rows.location, fit.distribution.parts[1:]
        scores = np.vstack([x * (weights * r) for r in self._indicators(rows) - chance])
        influence = solve(_information(x, weights, chance), scores)
        designs = (*rest.designs, *[x] * self.n_masses)
        return TreatmentInfluence(designs, np.vstack([rest.influence, influence]))

    def constants(self, distribution: Distribution) -> dict[str, float]:
        assert isinstance(distribution, TwoPartDistribution)
        return self.rest.constants(distribution.rest)

    def _indicators(self, rows: TreatmentRows) -> Array:
        return np.asarray(rows.part == np.arange(1, self.n_masses + 1)[:, None])

    def _logistic(self, rows: TreatmentRows, weights: Array, coef: Array) -> Array:
        x, at_mass = rows.location, self._indicators(rows)
        chance = _softmax(coef @ x)[1:]
        for _ in range(_MAX_ITERATIONS):
            score = (((at_mass - chance) * weights) @ x.T).ravel()
            step = solve(_information(x, weights, chance), score)
            gain, step = score @ step, step.reshape(coef.shape)
            if gain < _TOLERANCE:
                return coef + step
            # Shorten a step that goes far past the maximum, as the likelihood's slope shows.
            for _ in range(50):
                chance = _softmax((coef + step) @ x)[1:]
                if np.sum((at_mass - chance) * (step @ x) * weights) >= -0.5 * gain:
                    break
                step, gain = step / 2, gain / 2
            coef = coef + step
        raise EstimationError(
            "The logistic model of the point mass did not converge. Simplify the treatment "
            "formula, or merge rare factor levels."
        )


def _softmax(log_odds: Array) -> Array:
    odds = np.vstack([np.ones(log_odds.shape[1]), np.exp(np.minimum(log_odds, 300))])
    return odds / odds.sum(axis=0)


def _information(x: Array, weights: Array, chance: Array) -> Array:
    return np.block(
        [
            [gram(x, weights * p * ((j == k) - q)) for k, q in enumerate(chance)]
            for j, p in enumerate(chance)
        ]
    )
