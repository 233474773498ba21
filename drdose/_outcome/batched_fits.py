"""The augmented regressions of all partitions at once, which share x and so most of the work.

Without unit effects, a function gives β (partitions, p) and φ (S,). For anything irregular it gives
None, and leaves the partitions to ``Regression.fit``.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._effects import EffectSolver, henderson_step
from .._linalg import chunks, gram, solve_regular
from .._types import Array
from .fitted import SolvedRegression
from .panel import SolvedPanel
from .regression import Regression
from .sample import Partitions, Sample

_MOST_STEPS, _FEW_COLUMNS = 30, 5
_ENOUGH = 2e-5  # the square of a replicate's error, in standard errors
_CACHED = 2**17  # numbers in a block that stays in the processor's cache


def linear_fits(sample: Sample, kappa: Array) -> tuple[Array, Array] | None:
    """Least squares. One pass over the rows gives every cross-product, and φ follows from the
    residuals of the regression on x.
    """
    x, weights = sample.x, sample.weights
    inverse, partitions = sample.inverse_gram, sample.partitions
    if inverse is None:
        return None
    y = sample.y if sample.fit_offset is None else sample.y - sample.fit_offset
    beta = inverse @ (x @ (weights * y))
    cross, with_y, squares = _stratum_sums(sample, kappa, y)
    size = np.sqrt(squares)
    cross /= size
    explained = inverse @ cross
    # Block diagonal, with a block for each partition; 1 would be a column that x does not explain.
    rest = (cross.T @ -explained) * partitions.alike
    rest.flat[:: len(size) + 1] += 1
    phi = solve_regular(rest, with_y / size - beta @ cross, size=1.0)
    if phi is None:
        return None
    return beta - (partitions.members * phi) @ explained.T, phi / size


def _stratum_sums(sample: Sample, kappa: Array, y: Array) -> tuple[Array, Array, Array]:
    """Of each stratum's column: times x, times y, and times itself."""
    x, weights, partitions = sample.x, sample.weights, sample.partitions
    weighted, span = weights * kappa, partitions.span
    if sample.ceilings is not None:
        # Rows that some stratum may trim are summed apart.
        (over,) = (kappa > sample.ceilings.min()).nonzero()
        weighted[over] = 0
    columns, weighted, sums = [*x, y, kappa], weighted[span], []
    for some in chunks(len(columns), max(_CACHED // len(y), 1)):
        terms = np.empty((some.stop - some.start, len(weighted)))
        for row, column in zip(terms, columns[some], strict=True):
            np.multiply(column[span], weighted, out=row)
        sums.append(partitions.sums(terms))
    found = sums[0] if len(sums) == 1 else np.concatenate(sums)
    cross, with_y, squares = found[:-2], found[-2], found[-1]
    if sample.ceilings is not None:
        left, right = partitions.ends
        member = (left <= over[:, None]) & (over[:, None] < right)
        trimmed = np.minimum(kappa[over, None], sample.ceilings) * member
        cross += (x[:, over] * weights[over]) @ trimmed
        with_y += (y[over] * weights[over]) @ trimmed
        squares += weights[over] @ trimmed**2
    return cross, with_y, squares


def linear_panel_fits(
    sample: Sample, regressions: list[Regression], kappa: Array, start: Sequence[SolvedRegression]
) -> list[SolvedRegression]:
    """Least squares or REML with unit effects, for a replicate of the fits in ``start``."""
    effects, weights, first, p = sample.effects, sample.weights, start[0], len(sample.x)
    assert effects is not None and isinstance(first, SolvedPanel)
    # What the full fit leaves is small, so its cross-products keep their digits.
    taken = 0.0 * first.values if effects.random else first.values
    y = sample.y - first.coef[:p] @ sample.x - effects.spread(taken)
    y = y if sample.fit_offset is None else y - sample.fit_offset
    plain = np.vstack([sample.x, y])
    solver, weighted = EffectSolver(effects, weights, weights), plain * weights
    shared, shared_sums = weighted @ plain.T, effects.sums(weighted)
    cross, with_y, squares = _stratum_sums(sample, kappa, y)
    found: list[SolvedRegression] = []
    for regression, q, earlier in zip(regressions, sample.partitions.strata, start, strict=True):
        columns, count = regression.strata, q.stop - q.start
        assert columns is not None and isinstance(earlier, SolvedPanel)
        size = np.concatenate([np.full(p, shared.diagonal()[:p].max()), squares[q], [1.0]])
        whole, own = np.diag(size), slice(p, -1)
        whole[:p, :p], whole[-1, -1] = shared[:p, :p], shared[-1, -1]
        whole[:p, own], whole[own, :p] = cross[:, q], cross[:, q].T
        whole[-1, :-1] = whole[:-1, -1] = np.concatenate([shared[-1, :p], with_y[q]])
        values, groups = weights[columns.span] * columns.inside, columns.spread(np.arange(count))
        by_stratum = effects.sums_by(values, groups, count, columns.span)
        sums, scale = np.concatenate([shared_sums[:p], by_stratum, shared_sums[p:]]), size**-0.5
        whole *= scale * scale[:, None]
        sums *= scale[:, None]
        step = henderson_step(effects, solver, weights, whole, sums, p, True, earlier.ratio)
        coef = step.coef * scale[:-1]
        coef[:p] += first.coef[:p]
        found.append(
            SolvedPanel(regression, coef, taken + step.values, step.ratio, step.dispersion)
        )
    return found


def newton_fits(
    sample: Sample, kappa: Array, start: Sequence[SolvedRegression]
) -> tuple[Array, Array] | None:
    """Whole Newton steps from a start near the solution, as a replicate has, while they shrink.

    The rows are in single precision, which is far finer than a standard error and twice as fast.
    """
    if sample.inverse_gram is None:
        return None
    link, (_, sign, dispersion) = start[0].regression.link, start[0].regression.null_model
    beta = np.array([part.coef[: len(sample.x)] for part in start])
    phi = np.concatenate([part.coef[len(sample.x) :] for part in start])
    x, y, weights = (a.astype(np.float32) for a in (sample.x, sample.y, sample.weights))
    offset = None if sample.fit_offset is None else sample.fit_offset.astype(np.float32)
    rows, strata = Regression(x, y, weights, offset, link), _StackedStrata(sample, kappa)
    # In a stratum whose outcomes all lie at one end of their range, φ runs off by like steps.
    ends = [end for end in link.ends if np.isfinite(end)]
    lost = np.any([strata.sums(strata.values * (y != end)) == 0 for end in ends], axis=0)
    last, information = np.inf, None
    for _ in range(_MOST_STEPS):
        eta = strata.times(phi)
        eta += beta.astype(np.float32) @ x
        if offset is not None:
            eta += offset
        mu = link.rough_inverse(eta)
        residual = rows.residual(mu)
        residual *= weights
        by_beta = sign * (residual @ x.T)
        residual *= strata.values
        scores = by_beta, sign * strata.sums(residual)
        found = None if information is None else information.step(*scores)
        # The last step's information serves again if the step that it gives is the final one.
        fresh = found is None or not _left(found[2], last, False) <= _ENOUGH * dispersion
        if found is None or fresh:
            working = np.abs(rows.slope(eta, mu))
            working *= weights
            if (information := _Information.of(x, sample.partitions, strata, working)) is None:
                return None
            found = information.step(*scores)
        if not (gain := found[2]) < last:
            return None
        beta, phi = beta + found[0], phi + found[1]
        if min(gain, _left(gain, last, fresh)) <= _ENOUGH * dispersion:
            return beta, phi
        phi += 3 * found[1] * lost
        last = gain
    return None


def _left(gain: float, last: float, fresh: bool) -> float:
    """The square of the error after a step, from its own square and that of the step before.

    A step with ``fresh`` information leaves much less than one that kept the last step's.
    """
    return (0.5 if fresh else 4) * gain**2 / last if last < np.inf else np.inf


@dataclass(frozen=True)
class _Information:
    """With φ eliminated, each partition has a system in β alone, and these ``inverses``."""

    partitions: Partitions
    cross: Array
    squares: Array
    inverses: Array

    @classmethod
    def of(
        cls, x: Array, partitions: Partitions, strata: _StackedStrata, working: Array
    ) -> _Information | None:
        weighted = working * strata.values
        # Where every mean has reached an end of the link's range, φ stays as it is.
        squares = np.maximum(strata.sums(weighted * strata.values), 1e-30)
        cross = strata.products(weighted, x)
        taken = (partitions.members[:, None] * (cross / squares)) @ cross.T
        # Single precision will do for a step, unless the system is nearly singular.
        for kind, margin in ((np.float32, 1e-4), (np.float64, 1e-8)):
            blocks = _grams(np.asarray(x, kind), np.asarray(working, kind))
            with contextlib.suppress(np.linalg.LinAlgError):
                pivots = np.linalg.cholesky(blocks - taken).diagonal(0, 1, 2)
                if pivots.min() ** 2 > margin * blocks.diagonal(0, 1, 2).max():
                    return cls(partitions, cross, squares, np.linalg.inv(blocks - taken))
        return None

    def step(self, by_beta: Array, by_phi: Array) -> tuple[Array, Array, float]:
        """For these scores: in β, in φ, and its largest square in any partition."""
        members, alone = self.partitions.members, by_phi / self.squares
        left = by_beta - (members * alone) @ self.cross.T
        step = (self.inverses @ left[..., None])[..., 0]
        gain = ((left * step).sum(axis=1) + members @ (alone * by_phi)).max()
        undone = (step[self.partitions.slide] * self.cross.T).sum(axis=1) / self.squares
        return step, alone - undone, float(gain)


def _grams(x: Array, weights: Array) -> Array:
    if len(x) > _FEW_COLUMNS:
        return np.array([gram(x, by_row) for by_row in weights])
    return (weights @ (x[:, None] * x).reshape(-1, x.shape[1]).T).reshape(-1, len(x), len(x))


class _StackedStrata:
    """The partitions' columns of 1/π as (partitions, n) ``values``, which are read as one line."""

    def __init__(self, sample: Sample, kappa: Array) -> None:
        partitions, n = sample.partitions, len(kappa)
        self._ends = left, right = partitions.ends
        self._slide = partitions.slide
        # Each stratum is a run of rows, and so is the gap before it, which may be empty.
        self._cuts = (np.array([left, right]) + n * self._slide).T.ravel()
        self._lengths = np.diff(self._cuts, prepend=0, append=n * len(partitions.members))
        ceilings = np.full(len(left), np.inf) if sample.ceilings is None else sample.ceilings
        self.values = self._spread(ceilings, n)
        np.minimum(self.values, kappa.astype(np.float32), out=self.values)

    def _spread(self, by_stratum: Array, n: int) -> Array:
        by_run = np.zeros(len(self._lengths), dtype=np.float32)
        by_run[1::2] = by_stratum
        return by_run.repeat(self._lengths).reshape(-1, n)

    def sums(self, terms: Array) -> Array:
        return np.add.reduceat(terms.ravel()[: self._cuts[-1]], self._cuts[:-1])[::2].astype(float)

    def products(self, terms: Array, x: Array) -> Array:
        """(p, S): the ``sums`` of the terms times each row of x."""
        if len(x) <= _FEW_COLUMNS:  # BLAS is slow on so narrow a product
            return np.array([self.sums(terms * row) for row in x])
        each = zip(self._slide.tolist(), *(rows.tolist() for rows in self._ends), strict=True)
        return np.array([x[:, a:b] @ terms[j, a:b] for j, a, b in each], dtype=float).T

    def times(self, phi: Array) -> Array:
        found = self._spread(phi, self.values.shape[1])
        found *= self.values
        return found
