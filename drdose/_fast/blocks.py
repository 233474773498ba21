"""Several replicates at once, where both models are least squares.

Such a replicate is so little work that the calls to NumPy would cost more than the arithmetic.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._apo.predict import Predictor
from .._linalg import slices
from .._outcome.methods.augmented import AugmentedRegression
from .._treatment.base import Window
from .._treatment.normal import Normal, NormalModel
from .._types import Array
from .averages import MOST_GAUGE, Size, finer
from .lattice import Lattice

_NUMBERS = 80_000  # in a block's weights, which then stay in the processor's cache
_MOST_REPLICATES, _MOST_PRODUCTS = 32, 2_000_000


@dataclass(frozen=True)
class LinearBlocks:
    """Repeats ``estimate`` for the ``start``, with a lattice of ``points`` for the averages.

    ``products`` has a column for each entry of the two models' cross-products, then the factors.
    """

    start: Predictor
    points: int
    std_err: Array
    products: Array

    @classmethod
    def of(cls, start: Predictor, size: Size, std_err: Array) -> LinearBlocks | None:
        problem, sample = start.problem, start.sample
        plain = type(problem.treatment) is NormalModel and sample.treatment.scale is None
        plain &= type(problem.estimator) is AugmentedRegression and problem.link.identity
        plain &= (
            sample.effects is sample.transformation is sample.clock is sample.fit_offset is None
        )
        count = len(sample.x) ** 2 + len(sample.treatment.location) ** 2
        if not plain or len(sample.y) * max(count / 2, 40) > _MOST_PRODUCTS:
            return None
        # The cross-products of a small residual keep their digits.
        rows = sample.treatment
        residual = rows.response - start.treatment.distribution.index[0]  # type: ignore[union-attr]
        y = sample.y - start.fit.beta[0] @ sample.x
        both = np.vstack([rows.location, residual]), np.vstack([sample.x, y])
        pairs = [z[j] * z[k] for z in both for j, k in zip(*np.triu_indices(len(z)), strict=True)]
        return cls(
            start,
            finer(size, [0])[0],
            std_err,
            np.array([*pairs, *sample.x, *sample.factors]).T.copy(),
        )

    @property
    def size(self) -> int:
        return min(_NUMBERS // len(self.products), _MOST_REPLICATES)

    def __call__(self, counts: Array) -> Array:
        """The APOs for (replicates, n) counts; NaN for any replicate that needs more care."""
        with np.errstate(all="ignore"):
            try:
                return self._apos(counts)
            except np.linalg.LinAlgError:
                return np.full((len(counts), 1), np.nan)

    def _apos(self, counts: Array) -> Array:
        problem, sample = self.start.problem, self.start.sample
        assert self.start.treatment is not None
        weights, z, p = counts * sample.weights, sample.treatment.location, len(sample.x)
        total, sums = weights.sum(axis=1, keepdims=True), weights @ self.products
        of_dose, sums = _symmetric(sums, len(z) + 1)
        of_outcome, sums = _symmetric(sums, p + 1)

        change, regular = _solved(of_dose)
        variance = (of_dose[:, -1, -1] - (change * of_dose[:, -1, :-1]).sum(axis=1))[
            :, None
        ] / total
        mean, spread = (self.start.treatment.coef[0] + change) @ z, 0.5 * np.log(variance)
        kappa = sample.target.column(_Stacked((mean, spread)), rough=True)
        kappa *= counts != 0

        cross, squares, cap = self._strata(kappa, weights)
        # With φ eliminated, each partition has a system in β alone.
        members, scaled = sample.partitions.members, cross / squares[..., None]
        taken = (members[:, None] * scaled.swapaxes(1, 2)[:, None]) @ cross[:, None]
        beta, usable = _solved(of_outcome[:, None] - taken)
        beta = beta[:, problem.slide]
        phi = scaled[..., -1] - (scaled[..., :-1] * beta).sum(axis=-1)

        design = (sums[:, : len(problem.fixed)] @ problem.fixed)[:, None]
        design = design + np.tensordot(sums[:, p:], problem.mean_moving, (1, 1))
        means = self._mean_kappa(mean, spread, weights, cap) * (phi / total)
        apos = (design * (beta + self.start.fit.beta[0])).sum(axis=-1) / total + means[0]
        regular &= usable.all(axis=1) & (np.abs(means[1:]) <= MOST_GAUGE * self.std_err).all((0, 2))
        return np.where(regular[:, None], apos, np.nan)

    def _strata(self, kappa: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Each stratum's sums of its column times x and y, and times itself; and its largest."""
        sample = self.start.sample
        columns = np.vstack([sample.x, sample.y - self.start.fit.beta[0] @ sample.x]).T

        def by_run(kappa: Array, cuts: Array) -> tuple[Array, Array, Array]:
            weighted, starts = kappa * weights, cuts[:-1]
            cross = np.stack([weighted[:, rows] @ columns[rows] for rows in slices(cuts)], axis=1)
            weighted *= kappa
            squares = np.add.reduceat(weighted[:, : cuts[-1]], starts, axis=1)
            return cross, squares, np.maximum.reduceat(kappa[:, : cuts[-1]], starts, axis=1)

        if sample.ceilings is None:
            cells, (cross, squares, largest) = (
                sample.partitions.cells,
                by_run(kappa, sample.partitions.bounds),
            )
            return cells.T @ cross, squares @ cells, (largest[..., None] * cells).max(axis=1)
        ceilings = sample.columns(np.full(len(sample.y), np.inf))
        each = [by_run(np.minimum(kappa, own.values), own.cuts) for own in ceilings]
        cross, squares, largest = (
            np.concatenate(parts, axis=1) for parts in zip(*each, strict=True)
        )
        return cross, squares, largest

    def _mean_kappa(self, mean: Array, spread: Array, weights: Array, cap: Array) -> Array:
        """(1 + checks, replicates, S): each stratum's summed column, then gauges of its error."""
        problem, capped, count = self.start.problem, self.start.fit.cap is not None, len(mean)
        lattice = Lattice((self.points,), Normal((mean.ravel(), np.zeros(()) + spread[0, 0])), None)
        cell = lattice.cell.reshape(mean.shape)
        cell += self.points * np.arange(count)[:, None]
        terms = lattice.terms(weights.ravel())
        sums = np.array([np.bincount(cell.ravel(), own, count * self.points) for own in terms])
        shares = lattice.shares(sums.reshape(3, count, -1))
        shares = np.array([shares, *(own for _, own in lattice.checks(shares, capped))])
        index = np.broadcast_to(lattice.points.index[0], (count, 1, self.points)), spread[..., None]
        kappa = problem.sample.target.new_column(_Stacked(index), slice(None), rough=True)
        if capped:
            np.minimum(kappa, cap[:, problem.stratum, None], out=kappa)
        return problem.rule.mean((kappa @ shares.transpose(1, 2, 0)).swapaxes(0, 1)).T


class _Stacked(Normal):
    """The treatment models of several replicates, along a first axis."""

    def rough_kappa(self, window: Window) -> Array:
        if (found := self.quick_kappa(window, rough=True)) is not None:
            return found
        each = zip(*self.index, strict=True)
        return np.array([Normal((m.ravel(), s.reshape(()))).kappa(window) for m, s in each])


def _symmetric(sums: Array, size: int) -> tuple[Array, Array]:
    """The matrices whose upper triangles the sums start with, and the rest of the sums."""
    found, (j, k) = np.empty((len(sums), size, size)), np.triu_indices(size)
    found[:, j, k] = found[:, k, j] = sums[:, : len(j)]
    return found, sums[:, len(j) :]


def _solved(cross: Array) -> tuple[Array, Array]:
    """The regressions of the last column on the others, and which are far from singular."""
    matrix = cross[..., :-1, :-1]
    pivots = np.linalg.cholesky(matrix).diagonal(0, -2, -1) ** 2
    regular = pivots.min(axis=-1) > 1e-8 * matrix.diagonal(0, -2, -1).max(axis=-1)
    return np.linalg.solve(matrix, cross[..., :-1, -1:])[..., 0], regular
