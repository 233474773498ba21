"""Point masses in a panel: each one's log odds have unit effects, as the other doses have.

With fixed effects the probability wanted is that of a row being at the mass, given how many of its
unit's rows are. That count carries all of the unit's confounding, as its mean dose does for a
normal dose (Arkhangelsky and Imbens). A logit with an intercept for each unit reproduces the count,
and in a unit of T rows it inflates the coefficients by about T / (T − 1), which is the very slope
that the conditional probability has. So with the covariates stretched by that factor, the fit
gives the conditional logit's coefficients and probabilities: exactly for two rows or without
covariates, and otherwise closely. The effects themselves are no estimates of anything.

A random intercept is fitted by penalised likelihood, and each row's is then predicted from the
unit's other rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from .._effects import EffectSolver, UnitEffects
from .._effects.henderson import pinned
from .._linalg import MAX_ITERATIONS, TOLERANCE, gram, solve
from .._types import Array
from .base import Distribution, FittedDoses, TreatmentInfluence, TreatmentRows
from .panel import FittedPanelDoses, PanelModel, effects_of
from .two_part import TwoPartDistribution, check_parts, not_converged

_LEAST_SLOPE = 1e-12


@dataclass(frozen=True)
class FittedOdds:
    """``values`` are the effects, and ``variance`` is that of a random intercept."""

    coef: Array
    values: Array
    variance: float


@dataclass(frozen=True)
class FittedPanelParts(FittedDoses):
    rest: FittedPanelDoses
    odds: tuple[FittedOdds, ...]


def panel_fit(fit: FittedDoses | None) -> FittedPanelDoses | None:
    """The fit to the doses at no point mass, if it has unit effects."""
    rest = fit.rest if isinstance(fit, FittedPanelParts) else fit
    return rest if isinstance(rest, FittedPanelDoses) else None


@dataclass(frozen=True)
class PanelTwoPartModel:
    """Each mass is set against the doses at no mass, in a logit of its own."""

    rest: PanelModel
    n_masses: int

    @property
    def omits(self) -> str:
        spanning = "the estimation of fixed effects that span clusters in a point mass's log odds"
        return ", and ".join(
            filter(None, [self.rest.omits, "" if self.rest.within_clusters else spanning])
        )

    def fit(self, rows: TreatmentRows, weights: Array, start: FittedDoses | None) -> FittedDoses:
        check_parts(rows, self.n_masses)
        earlier = start if isinstance(start, FittedPanelParts) else None
        rest = self.rest.fit(rows, weights * (rows.part == 0), earlier and earlier.rest)
        logits = self._logits(rows, weights)
        odds = [each.fit(earlier.odds[j] if earlier else None) for j, each in enumerate(logits)]
        index = (*rest.distribution.index, *map(_Logit.predicted, logits, odds))
        coef = (*rest.coef, *(found.coef for found in odds))
        return FittedPanelParts(TwoPartDistribution(index, rest.distribution), coef, rest, (*odds,))

    def linearise(
        self, rows: TreatmentRows, weights: Array, fit: FittedDoses
    ) -> TreatmentInfluence:
        assert isinstance(fit, FittedPanelParts)
        rest = self.rest.linearise(rows, weights * (rows.part == 0), fit.rest)
        found = map(_Logit.linearise, self._logits(rows, weights), fit.odds)
        designs, influences = zip(*found, strict=True)
        return rest.extended(designs, np.vstack(influences))

    def constants(self, distribution: Distribution) -> dict[str, float]:
        return self.rest.constants(distribution)

    def _logits(self, rows: TreatmentRows, weights: Array) -> list[_Logit]:
        assert rows.part is not None
        return [
            _Logit(rows, weights * ((rows.part == 0) | (rows.part == j)), rows.part == j)
            for j in range(1, self.n_masses + 1)
        ]


class _Logit:
    """Of being ``at_mass``, fitted to the rows that have weight."""

    def __init__(self, rows: TreatmentRows, weights: Array, at_mass: Array) -> None:
        self._effects: UnitEffects = effects_of(rows).counting(weights > 0)
        self._weights, self._at_mass = self._effects.evened(weights), at_mass
        self._copies, self._x = self._effects.copies(self._weights), rows.location
        if not self._effects.random:
            periods = np.maximum(self._effects.periods, 2)
            self._x = self._x * (periods / (periods - 1))[self._effects.codes[0]]

    def log_odds(self, fit: FittedOdds) -> Array:
        return fit.coef @ self._x + self._effects.spread(fit.values)

    def predicted(self, fit: FittedOdds) -> Array:
        """The log odds; with a random intercept, after one Newton step without the row."""
        log_odds = self.log_odds(fit)
        if not self._effects.random:
            return log_odds
        chance = expit(log_odds)
        residual = (self._at_mass - chance) * (self._weights > 0)
        return log_odds - self._uncertainty(chance, fit.variance) * residual

    def _uncertainty(self, chance: Array, variance: float) -> Array:
        return self._effects.variance_given_others(variance, chance * (1 - chance))

    def fit(self, start: FittedOdds | None) -> FittedOdds:
        effects, values = self._effects, np.zeros(self._effects.n_levels)
        coef = np.zeros(len(self._x)) if start is None else start.coef
        if effects.random:
            pooled = self._newton(FittedOdds(coef, values, 0.0))
            return self._newton(FittedOdds(pooled.coef, values, self._variance(pooled)))
        if start is None:
            count = np.bincount(effects.codes[0], self._at_mass, effects.sizes[0])
            values[: len(count)] = logit((count + 0.5) / (effects.periods + 1))
        return self._newton(start or FittedOdds(coef, values, 0.0))

    def linearise(self, fit: FittedOdds) -> tuple[Array, Array]:
        """The design and the influence, as in a ``TreatmentInfluence``."""
        chance = expit(self.log_odds(fit))
        _, loadings, information = self._system(chance, fit.variance)
        scores = self._weights * (self._at_mass - chance) / self._weights.sum()
        if self._effects.random:
            others = self._effects.sums_of_others(self._x * chance * (1 - chance))
            design = self._x - self._uncertainty(chance, fit.variance) * others
            return design, solve(information, self._x * scores)
        within = self._x - self._effects.spread(loadings)
        return within, solve(information, within * scores)

    def _variance(self, pooled: FittedOdds) -> float:
        """By moments: two rows' residuals covary by the variance times their slopes p(1 − p)."""
        effects, chance = self._effects, expit(self.log_odds(pooled))

        def over_pairs(values: Array) -> float:
            values = values * (self._weights > 0)
            return float(self._copies @ (effects.sums(values) ** 2 - effects.sums(values**2)))

        slopes = max(over_pairs(chance * (1 - chance)), _LEAST_SLOPE)
        return max(over_pairs(self._at_mass - chance) / slopes, 0.0)

    def _system(self, chance: Array, variance: float) -> tuple[EffectSolver, Array, Array]:
        """The solver, each column's regression on the effects, and the mean information."""
        effects = self._effects
        working = self._weights * np.maximum(chance * (1 - chance), _LEAST_SLOPE)
        solver = EffectSolver(effects, working, self._weights, variance)
        sums = effects.sums(self._x * working)
        loadings = solver(sums)
        information = (gram(self._x, working) - sums @ loadings.T) / self._weights.sum()
        return solver, loadings, information if effects.random else pinned(information)

    def _newton(self, fit: FittedOdds) -> FittedOdds:
        effects, variance = self._effects, fit.variance
        penalty = self._copies / variance if variance else 0.0

        def at(fit: FittedOdds) -> tuple[Array, Array, Array]:
            chance = expit(self.log_odds(fit))
            residual = self._weights * (self._at_mass - chance)
            return chance, self._x @ residual, effects.sums(residual) - penalty * fit.values

        chance, by_coef, by_level = at(fit)
        for _ in range(MAX_ITERATIONS):
            solver, loadings, information = self._system(chance, variance)
            score = (by_coef - loadings @ by_level) / self._weights.sum()
            score[0] *= effects.random
            step = solve(information, score)
            change = solver(by_level) - step @ loadings
            gain, length = by_coef @ step + by_level @ change, 1.0
            # Shorten a step that goes far past the maximum, as the likelihood's slope shows.
            for _ in range(50):
                moved = FittedOdds(fit.coef + length * step, fit.values + length * change, variance)
                if gain < TOLERANCE:
                    return moved
                chance, by_coef, by_level = at(moved)
                if by_coef @ step + by_level @ change >= -0.5 * gain:
                    break
                length /= 2
            fit = moved
        raise not_converged()
