"""A logistic model for being at a point mass, and a treatment family for the other doses."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import EstimationError
from .._linalg import MAX_ITERATIONS, SETTLED, TOLERANCE, gram, solve
from .._types import Array
from .base import (
    Distribution,
    FittedDoses,
    TreatmentInfluence,
    TreatmentModel,
    TreatmentRows,
    Window,
)

SMALLEST_PART = 1e-50  # keeps 1/π and its square finite


@dataclass(frozen=True)
class TwoPartDistribution(Distribution):
    """The indices are those of ``rest``, then each mass's log odds against all other doses.

    On a grid, ``rest`` may hold one period of entries that repeat.
    """

    rest: Distribution

    @cached_property
    def parts(self) -> Array:
        """(1 + masses, n): the probability of no mass, and of each."""
        return _softmax(np.array(self.index[len(self.rest.index) :]))

    def probability(self, window: Window) -> Array:
        return self._joined(window, self.rest.probability, self.parts)

    def kappa(self, window: Window) -> Array:
        return self._joined(window, self.rest.kappa, self._inverse_parts)

    def kappas(self, window: Window, runs: list[slice]) -> Iterator[Array]:
        assert window.part is not None
        for run, rest in zip(runs, self.rest.kappas(window, runs), strict=True):
            yield _at_nodes(window.part[run, 0], rest, self._inverse_parts)

    @cached_property
    def _inverse_parts(self) -> Array:
        return 1 / np.maximum(self.parts, SMALLEST_PART)

    def _joined(self, window: Window, of_rest: Callable[[Window], Array], parts: Array) -> Array:
        """At a point mass its own part; at any other dose, the first part times the rest's."""
        assert window.part is not None
        if window.part.ndim == 1:
            result = of_rest(window) * parts[0]
            for j in range(1, len(parts)):
                result = np.where(window.part == j, parts[j], result)
            return result
        part = window.part[:, 0]
        return parts[part] if part.all() else _at_nodes(part, of_rest(window), parts)

    def on_grid(self, index: tuple[Array, ...], period: int) -> TwoPartDistribution:
        location, *others = index[: len(self.rest.index)]
        if any(value.ndim for value in others):
            return self.at(index)
        return replace(self, index=index, rest=self.rest.at((location[:period], *others)))

    def at(self, index: tuple[Array, ...]) -> TwoPartDistribution:
        return replace(self, index=index, rest=self.rest.at(index[: len(self.rest.index)]))

    def take(self, rows: slice | Array) -> TwoPartDistribution:
        return super().take(rows) if self.splittable else self

    def units(self) -> tuple[float, ...]:
        return (*self.rest.units(), *[1.0] * (len(self.index) - len(self.rest.index)))

    @property
    def splittable(self) -> bool:
        return self.rest.splittable


@dataclass(frozen=True)
class TwoPartModel:
    """Both parts use the treatment formula. With several masses the first is multinomial."""

    rest: TreatmentModel
    n_masses: int

    @property
    def omits(self) -> str:
        return self.rest.omits

    def fit(self, rows: TreatmentRows, weights: Array, start: FittedDoses | None) -> FittedDoses:
        check_parts(rows, self.n_masses)
        rest = self.rest.fit(rows, weights * (rows.part == 0), start and self.rest_of(start))
        first = np.zeros((self.n_masses, len(rows.location)))
        coef = self._logistic(
            rows, weights, first if start is None else np.array(start.coef[-self.n_masses :])
        )
        index = (*rest.distribution.index, *(coef @ rows.location))
        return FittedDoses(TwoPartDistribution(index, rest.distribution), (*rest.coef, *coef))

    def rest_of(self, fit: FittedDoses) -> FittedDoses:
        """The fit to the doses at no mass."""
        assert isinstance(fit.distribution, TwoPartDistribution)
        return FittedDoses(fit.distribution.rest, fit.coef[: -self.n_masses])

    def linearise(
        self, rows: TreatmentRows, weights: Array, fit: FittedDoses
    ) -> TreatmentInfluence:
        assert isinstance(fit.distribution, TwoPartDistribution)
        rest = self.rest.linearise(rows, weights * (rows.part == 0), self.rest_of(fit))
        x, chance = rows.location, fit.distribution.parts[1:]
        scores = np.vstack([x * (weights * r) for r in self._indicators(rows) - chance])
        influence = solve(_information(x, weights, chance), scores)
        return rest.extended((x,) * self.n_masses, influence)

    def constants(self, distribution: Distribution) -> dict[str, float]:
        assert isinstance(distribution, TwoPartDistribution)
        return self.rest.constants(distribution.rest)

    def _indicators(self, rows: TreatmentRows) -> Array:
        return np.asarray(rows.part == np.arange(1, self.n_masses + 1)[:, None])

    def _logistic(self, rows: TreatmentRows, weights: Array, coef: Array) -> Array:
        x, at_mass = rows.location, self._indicators(rows).astype(float)

        def at(coef: Array) -> tuple[Array, Array]:
            chance = _softmax(coef @ x)[1:]
            return chance, (((at_mass - chance) * weights) @ x.T).ravel()

        chance, score = at(coef)
        gain, information = np.inf, np.empty(0)
        for _ in range(MAX_ITERATIONS):
            if gain > SETTLED or score @ (step := solve(information, score)) >= TOLERANCE:
                information = _information(x, weights, chance)
                step = solve(information, score)
            gain, step = float(score @ step), step.reshape(coef.shape)
            if gain < TOLERANCE:
                return coef + step
            # Shorten a step that goes far past the maximum, as the likelihood's slope shows.
            for _ in range(50):
                chance, score = at(coef + step)
                if score @ step.ravel() >= -0.5 * gain:
                    break
                step, gain = step / 2, gain / 2
            coef = coef + step
        raise not_converged()


def check_parts(rows: TreatmentRows, n_masses: int) -> None:
    assert rows.part is not None
    if not np.bincount(rows.part, minlength=n_masses + 1).all():
        raise EstimationError("A point mass had no rows, or no other dose had any.")


def not_converged() -> EstimationError:
    return EstimationError(
        "The logistic model of the point mass did not converge. Simplify the treatment "
        "formula, or merge rare factor levels."
    )


def _at_nodes(part: Array, rest: Array, parts: Array) -> Array:
    """(nodes, n), from the rest's values at each node, of which one period will do."""
    result = rest[:, None].repeat(parts.shape[1] // rest.shape[1], axis=1).reshape(len(rest), -1)
    result *= parts[0]
    (at_mass,) = part.nonzero()
    if len(at_mass):
        result[at_mass] = parts[part[at_mass]]
    return result


def _softmax(log_odds: Array) -> Array:
    found = np.empty((1 + len(log_odds), log_odds.shape[1]))
    odds = np.exp(np.minimum(log_odds, 300, out=found[1:]), out=found[1:])
    np.reciprocal(sum(odds[1:], odds[0] + 1), out=found[0])
    odds *= found[0]
    return found


def _information(x: Array, weights: Array, chance: Array) -> Array:
    blocks = [
        [gram(x, weights * p * ((j == k) - q)) for k, q in enumerate(chance)]
        for j, p in enumerate(chance)
    ]
    return np.array(blocks).swapaxes(1, 2).reshape(len(chance) * len(x), -1)
