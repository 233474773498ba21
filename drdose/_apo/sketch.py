"""A replicate's average over all rows, from new predictions for a few hundred of them.

Each row's predictions are those of the full fit, plus a change. The first are kept, and so is their
derivative, summed over the rows. One row from each cell of like rows then shows what that leaves of
the change. Nothing here depends on the link, the formula or the treatment model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._linalg import chunks
from .._treatment.base import TreatmentInfluence
from .._types import Array
from .cells import Cells, finer_cells
from .derivatives import ApoDerivatives
from .grid import GridSize
from .predict import Predictor

_STEP = 1e-4  # of the way from the full fit to a replicate's
_CELLS = (48, 96, 192, 384, 768, 1536)


@dataclass(frozen=True)
class Level:
    """Cells, with their ``weight`` and their members' (members, S) predictions in the full fit."""

    cells: Cells
    weight: Array
    before: Array


class Sketch:
    """For the replicates of ``start``, whose APOs are ``means``, with about this ``std_err``.

    ``grid`` is any on which its derivatives can be found.
    """

    def __init__(
        self,
        start: Predictor,
        means: Array,
        std_err: Array,
        treatment: TreatmentInfluence | None,
        grid: GridSize | None,
    ) -> None:
        share, link = start.sample.share, start.problem.link
        self._designs = treatment.designs if treatment and start.with_kappa else ()
        rows = np.empty((len(means), len(share)))
        self._slopes = ApoDerivatives(start, self._designs, None, grid, rows)
        # dμ/dη in each stratum and row, as the product of a factor for each.
        self._by_row, self._by_stratum = np.empty(len(share)), np.zeros(len(means))
        for some in chunks(len(share)):
            slopes = link.slope_at(rows[:, some])
            self._by_row[some] = np.abs(slopes).mean(axis=0)
            self._by_stratum += slopes @ share[some]
        self._by_row += 1e-3 * (self._by_row @ share) + 1e-300
        self._by_stratum /= self._by_row @ share
        self._start, self._means, self._fixed = start, means, start.fixed_part(slice(None))
        self._std_err = std_err
        self._mean = start.problem.rule.mean(np.eye(len(start.problem.stratum)))
        self._ends = rows[[0, len(start.sample.cuts[0]) - 2]]
        rows -= (rows @ share)[:, None]
        self._slopes.rows = rows.astype(np.float32)

    def levels(self) -> Iterator[Level]:
        """Finer and finer, while they are much cheaper than the rows."""
        start, weights = self._start, self._start.sample.share * self._by_row
        traits = [] if start.with_kappa is None else [i for i in start.with_kappa.index if i.ndim]
        if not start.problem.link.identity:
            traits += [
                np.nan_to_num(start.problem.link(end), posinf=0, neginf=0) for end in self._ends
            ]
            # Unusual covariates move a row's predictor furthest.
            traits.append(np.sqrt(np.einsum("pn,pn->n", start.sample.x, start.sample.x)))
        found = np.array(traits or [weights])
        found /= np.maximum(found.std(axis=1, keepdims=True), 1e-9 * np.abs(found).max() + 1e-150)
        for cells in finer_cells(found, weights, [k for k in _CELLS if k < len(weights) / 2.5]):
            rows = cells.members.ravel()
            first = start.with_kappa and start.with_kappa.take(rows)
            before = start.at_nodes(self._fixed[:, rows], start.sample.factors[:, rows], first)
            yield Level(cells, cells.sums(weights), start.problem.rule.mean(before).T.copy())

    def apos(self, fitted: Predictor, levels: list[Level]) -> Iterator[tuple[Array, Array]]:
        """On each level in turn: the replicate's APOs, and a gauge of their error."""
        start, kept, slopes = self._start, fitted.sample.kept, self._slopes
        assert kept is not None
        share, place = np.zeros(len(start.sample.y)), np.full(len(start.sample.y), -1)
        share[kept], place[kept] = fitted.sample.share, np.arange(len(kept))
        extra, change = share - start.sample.share, _Change.of(start, fitted, self._designs)
        beta = change.beta[start.problem.slide]
        found = self._means + slopes.rows @ extra.astype(np.float32)
        found += (slopes.beta * beta).sum(axis=1) + (slopes.coef * change.coef).sum(axis=1)
        found += slopes.log_cap * change.log_cap
        found += slopes.alpha @ np.concatenate([np.zeros(0), *change.alpha])
        for level in levels:
            members = level.cells.members
            chosen = np.arange(len(members)) * members.shape[1] + (place[members] >= 0).argmax(
                axis=1
            )
            rows, before = members.ravel()[chosen], level.before[chosen].T
            linear = (self._mean @ self._a_step_on(change, rows) - before) / (
                _STEP * self._by_row[rows]
            )
            # A cell none of whose members was drawn gives any weight that it has to its neighbour.
            (used,) = (place[rows] >= 0).nonzero()
            new = np.add.reduceat(level.cells.sums(share * self._by_row), np.append(0, used[1:]))
            drawn, here = rows[used], place[rows[used]]
            rest = fitted.with_kappa and fitted.with_kappa.take(here)
            factors = start.sample.factors[:, drawn]
            after = fitted.at_nodes(fitted.fixed_part(here), factors, rest, rough=True)
            after = (self._mean @ after - before[:, used]) / self._by_row[drawn]
            # The cells miss how the resample changes the covariates within them.
            missed = extra * self._by_row
            missed[rows] += level.weight
            missed[drawn] -= new
            within = (start.problem.summed_design(start.sample, missed) * beta).sum(axis=1)
            unseen = new - (share * self._by_row)[drawn]
            gaps = np.diff(after - linear[:, used]) * ((unseen[1:] + unseen[:-1]) / 2)
            left = after @ new - linear @ level.weight + self._by_stratum * within
            values, gauge = found + left, np.sqrt(np.einsum("sg,sg->s", gaps, gaps))
            # A remainder is large when a stratum loses its events, and cells then measure it badly.
            if far := np.flatnonzero(np.abs(left) > self._std_err).tolist():
                values[far], gauge[far] = fitted.from_rows(far), 0
            yield values, gauge

    def _a_step_on(self, change: _Change, rows: Array) -> Array:
        """The predictions, a small step of the way from the full fit to the replicate's."""
        start, fit, distribution = self._start, self._start.fit, None
        if start.with_kappa is not None:
            distribution = start.with_kappa.take(rows)
            each = zip(distribution.index, change.alpha, self._designs, strict=True)
            distribution = distribution.at(
                tuple(i + _STEP * (alpha @ x[:, rows if i.ndim else 0]) for i, alpha, x in each)
            )
        cap = None if fit.cap is None else fit.cap * (1 + _STEP * change.log_cap)
        beta, coef = fit.beta + _STEP * change.beta, fit.coef + _STEP * change.coef
        loadings = _STEP * change.beta @ start.problem.fixed.T
        fixed = self._fixed[:, rows] + loadings @ start.sample.x[: loadings.shape[1], rows]
        moved = replace(start, fit=replace(fit, beta=beta, coef=coef, cap=cap))
        return moved.at_nodes(fixed, start.sample.factors[:, rows], distribution)


@dataclass(frozen=True)
class _Change:
    """From the full fit to a replicate's. ``alpha`` has that of each index's coefficients."""

    beta: Array
    coef: Array
    log_cap: Array | float
    alpha: list[Array]

    @classmethod
    def of(cls, start: Predictor, end: Predictor, designs: tuple[Array, ...]) -> _Change:
        first, last, alpha = start.fit, end.fit, []
        if designs and start.treatment and end.treatment:
            alpha = list(map(np.subtract, end.treatment.coef, start.treatment.coef))
        log_cap = 0.0 if first.cap is None or last.cap is None else last.cap / first.cap - 1
        return cls(last.beta - first.beta, last.coef - first.coef, log_cap, alpha)
