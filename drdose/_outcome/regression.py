"""The outcome regression: Newton's method on the score Σ w z (y − μ) = 0.

That is maximum likelihood for a canonical link. For any other link it is the quasi-likelihood
whose variance function is dμ/dη, the one that keeps the estimator doubly robust.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._effects import UnitEffects
from .._errors import EstimationError
from .._linalg import MAX_ITERATIONS, TOLERANCE, gram, least_squares, slices, solve
from .._types import Array
from .links import Link

_VANISHED = 1e-10


@dataclass(frozen=True)
class StratumColumns:
    """Q columns with disjoint support: column q is ``values`` on rows cuts[q] to cuts[q + 1]."""

    values: Array
    cuts: Array

    @cached_property
    def span(self) -> slice:
        return slice(self.cuts[0], self.cuts[-1])

    @cached_property
    def inside(self) -> Array:
        return self.values[self.span]

    def rows(self) -> list[slice]:
        return slices(self.cuts)

    def sums(self, terms: Array) -> Array:
        """Sum terms, given for the rows of ``span``, within each stratum."""
        return np.add.reduceat(terms, self.cuts[:-1] - self.cuts[0], axis=-1)

    def spread(self, per_stratum: Array) -> Array:
        """Give each row of ``span`` its stratum's value."""
        return per_stratum.repeat(self.cuts[1:] - self.cuts[:-1], axis=-1)

    def dense(self, rows: slice = slice(None)) -> Array:
        place = np.arange(*rows.indices(len(self.values)))
        member = (place >= self.cuts[:-1, None]) & (place < self.cuts[1:, None])
        return np.where(member, self.values[rows], 0.0)


@dataclass(frozen=True)
class Regression:
    """η = offset + β'x + φ'κ, with the p coefficients of ``x`` first and those of ``strata`` last.

    ``x`` is (p, n) and well conditioned. ``gram`` is x diag(weights) x', if it is known already.
    Any ``effects`` add to η, but only a ``SolvedPanel`` takes account of them.
    """

    x: Array
    y: Array
    weights: Array
    offset: Array | None
    link: Link
    strata: StratumColumns | None = None
    gram: Array | None = None
    effects: UnitEffects | None = None

    def combine(self, coef: Array) -> Array:
        """coef'z for each row; ``coef`` is (p + Q,), or (r, p + Q) for r combinations."""
        p = len(self.x)
        total = coef[..., :p] @ self.x
        if self.strata is not None:
            # One at a time, so that a large sample holds no further copies of the total.
            for row, phi in zip(np.atleast_2d(total), np.atleast_2d(coef)[:, p:], strict=True):
                row[self.strata.span] += self.strata.spread(phi) * self.strata.inside
        return total

    def predictor(self, coef: Array) -> Array:
        eta = self.combine(coef)
        return eta if self.offset is None else eta + self.offset

    def project(self, terms: Array) -> Array:
        """Σ z_i terms_i."""
        if self.strata is None:
            return self.x @ terms
        by_stratum = self.strata.sums(terms[self.strata.span] * self.strata.inside)
        return np.concatenate([self.x @ terms, by_stratum])

    def dense(self, rows: slice = slice(None)) -> Array:
        if self.strata is None:
            return self.x[:, rows]
        return np.concatenate([self.x[:, rows], self.strata.dense(rows)])

    def information(self, weights: Array) -> tuple[Array, Array]:
        """Σ weights z z', evened out by dividing by ``outer(scale, scale)``; and that scale."""
        p = len(self.x)
        block = self.gram if self.gram is not None and weights is self.weights else None
        block = gram(self.x, weights) if block is None else block
        size = np.full(p, block.diagonal().max(initial=0.0))
        if self.strata is not None:
            span = self.strata.span
            weighted = weights[span] * self.strata.inside
            squares = self.strata.sums(weighted * self.strata.inside)
            size = np.concatenate([size, squares])
            bordered = np.diag(size)
            bordered[:p, :p] = block
            for q, rows in enumerate(self.strata.rows()):
                own = weighted[rows.start - span.start : rows.stop - span.start]
                bordered[:p, p + q] = self.x[:, rows] @ own
            bordered[p:, :p] = bordered[:p, p:].T
            block = bordered
        scale = np.sqrt(np.maximum(size, 1e-150))
        return block / scale / scale[:, None], scale

    @cached_property
    def _beyond(self) -> list[tuple[float, Array, float]]:
        """For each end of the link's range that some outcomes pass: it, their excess, and the
        distance from it at which a mean has vanished.
        """
        (low, high), y, found = self.link.ends, self.y, []
        if math.isfinite(low) and (most := low - y.min()) > 0:
            found.append((low, np.minimum(y - low, 0), _VANISHED * most))
        if math.isfinite(high) and (most := y.max() - high) > 0:
            found.append((high, np.maximum(y - high, 0), _VANISHED * most))
        return found

    def _reached(self, mu: Array) -> Iterator[tuple[Array, float, Array]]:
        """For those ends that some mean is near: the excess, that distance, and each mean's own."""
        for end, excess, floor in self._beyond:
            if not (mu.min() - end if end == 0 else end - mu.max()) > 1e6 * floor:
                yield excess, floor, np.abs(mu - end)

    def residual(self, mu: Array) -> Array:
        """y − μ, but that an outcome beyond the link's range stops pulling a mean at its end.

        Otherwise a stratum whose outcomes average below 0 would leave the score without a root.
        """
        if not (reached := list(self._reached(mu))):
            return self.y - mu
        # In this order nothing cancels. Where the means have vanished so has the information, and
        # a rounding error would be enough to send them to the other end.
        found = self.y - sum(excess for excess, _, _ in reached) - mu
        for excess, floor, distance in reached:
            found += excess * (distance / (distance + floor))
        return found

    def slope(self, eta: Array, mu: Array) -> Array:
        """Minus the derivative of ``residual`` by η."""
        found = plain = self.link.slope(eta, mu)
        for excess, floor, distance in self._reached(mu):
            found = found + np.abs(excess) * floor / (distance + floor) * plain / (distance + floor)
        return found

    def fit(self, start: Array | None = None) -> Array:
        if self.link.identity:
            target = self.y if self.offset is None else self.y - self.offset
            return self._newton_step(self.weights, self.project(self.weights * target))
        coef = self.cold_start() if start is None else start
        eta = self.predictor(coef)
        mu = self.link.inverse(eta)
        if start is not None and not np.isfinite(mu).all():
            return self.fit()
        sign, dispersion = self.null_model[1:]
        for _ in range(MAX_ITERATIONS):
            score = sign * self.project(self.weights * self.residual(mu))
            step = self._newton_step(self.weights * np.abs(self.slope(eta, mu)), score)
            gain = float(score @ step)
            if gain <= TOLERANCE * dispersion:
                return coef + step
            move = self.combine(step)
            length, mu = self.line_search(eta, move, gain, sign)
            coef, eta = coef + length * step, eta + length * move
        raise self.not_converged()

    def line_search(
        self, eta: Array, move: Array, gain: float, sign: float = 1.0, penalty: float = 0.0
    ) -> tuple[float, Array]:
        """The length of a Newton step, and μ there. ``gain`` is the slope where the step starts.

        The objective is concave but has no closed form for every link. So watch its slope along
        the step, and shorten a step that goes far past the maximum. A ``penalty`` adds curvature.
        """
        pull, length = sign * self.weights * move, 1.0
        rest = gain - pull @ self.residual(self.link.inverse(eta)) if penalty else 0.0
        for _ in range(100):
            mu = self.link.inverse(eta + length * move)
            slope = float(pull @ self.residual(mu) + rest - length * penalty)
            if np.isfinite(slope) and slope >= -0.1 * gain:
                return length, mu
            length *= max(gain / (gain - slope), 0.3) if np.isfinite(slope) else 0.3
        raise self.not_converged()

    def not_converged(self) -> EstimationError:
        return EstimationError(
            f"The outcome model did not converge with the {self.link.label} link. Simplify the "
            "outcome formula, merge rare factor levels, or choose a link that keeps the mean in "
            "range, such as log or logit."
        )

    def _newton_step(self, weights: Array, score: Array) -> Array:
        information, scale = self.information(weights)
        return solve(information, score / scale, len(self.x)) / scale

    @cached_property
    def null_model(self) -> tuple[float, float, float]:
        """η at the mean outcome, the sign of dμ/dη, and the Pearson dispersion there."""
        total = self.weights.sum()
        mean = np.asarray(self.weights @ self.y / total)
        eta = self.link(mean)
        slope = float(self.link.slope(eta, mean))
        variance = self.weights @ (self.y - mean) ** 2 / total
        if not (np.isfinite(eta) and variance > 0):
            raise EstimationError(
                f"The outcome does not vary, or its mean ({mean:g}) is outside the range of the "
                f"{self.link.label} link. Check its coding, or choose another link."
            )
        return float(eta), np.sign(slope), variance / abs(slope) * total / len(self.y)

    def cold_start(self) -> Array:
        extra = np.zeros(0 if self.strata is None else len(self.strata.cuts) - 1)
        if not len(self.x):
            return extra
        target = np.full(len(self.y), self.null_model[0])
        if self.offset is not None:
            target -= self.offset
        return np.concatenate([least_squares(self.x, target, self.weights), extra])


def total_offset(offset: Array | None, exposure: Array | None) -> Array | None:
    """The offset of a fit. Predictions are per unit of exposure, so they use ``offset`` alone."""
    if exposure is None:
        return offset
    return np.log(exposure) + (0.0 if offset is None else offset)
