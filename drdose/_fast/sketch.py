"""A replicate's average over all rows, from new predictions for a few hundred of them.

Each row's predictions are those of the full fit, plus a change. The first are kept, and so is their
derivative, summed over the rows. One row from each cell of like rows then shows what that leaves of
the change. Nothing here depends on the link, the formula or the treatment model.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._apo.predict import NO_KAPPA, Predictor
from .._linalg import chunks
from .._treatment.base import STEP, Distribution, TreatmentInfluence
from .._types import Array
from .averages import derivatives

# A resample lacks all of so many rows about once in 400 times.
_MEMBERS = 6
_CELLS = (48, 96, 192, 384, 768, 1536)


@dataclass(frozen=True)
class Cells:
    """Cells with neighbouring numbers are alike too.

    Attributes
    ----------
    code : (n,)
        Each row's cell.
    members : (cells, k)
        The rows nearest to each cell's middle, in order; with repeats if it has fewer.
    """

    code: Array
    members: Array

    def __len__(self) -> int:
        return len(self.members)

    def sums(self, values: Array) -> Array:
        return np.bincount(self.code, values, len(self))


def finer_cells(traits: Array, weights: Array, counts: list[int]) -> Iterator[Cells]:
    """With each of these numbers of cells, for rows with (k, n) ``traits`` on an even scale.

    The cell with most weight times spread is cut in two across its widest direction, and so on.
    """

    def cell(rows: Array, path: str) -> tuple[float, str, Array, Array]:
        own, mass = traits[:, rows], weights[rows]
        own -= (own @ mass / mass.sum())[:, None]
        values, vectors = np.linalg.eigh((own * mass) @ own.T)
        low, order = (
            vectors[:, -1] @ own < 0,
            np.einsum("kn,kn->n", own, own).argsort(kind="stable"),
        )
        # Cells of rare rows must be narrow too, since the weights 1/π grow fast in the tails.
        size = values.sum() / mass.sum() ** 0.25 * (0 < low.sum() < len(low))
        return -size, path, rows[order], low[order]

    heap = [cell(np.arange(len(weights)), "")]
    for count in counts:
        while len(heap) < count and heap[0][0] < 0:
            _, path, rows, low = heapq.heappop(heap)
            heapq.heappush(heap, cell(rows[low], path + "0"))
            heapq.heappush(heap, cell(rows[~low], path + "1"))
        leaves = [rows for _, _, rows, _ in sorted(heap, key=lambda leaf: leaf[1])]
        code = np.empty(len(weights), dtype=np.intp)
        code[np.concatenate(leaves)] = np.arange(len(leaves)).repeat([*map(len, leaves)])
        first = np.arange(_MEMBERS)
        yield Cells(code, np.array([rows[first % len(rows)] for rows in leaves]))


@dataclass(frozen=True)
class Level:
    """Cells with their ``weight``; and in the full fit, each member's predictions and derivatives.

    Attributes
    ----------
    before : (members, S)
    by_eta : (members, K)
    by_fit : (members, S, features + 1)
        By each stratum's coefficients, and last by the log of its cap.
    by_index : (members, indices, S)
        By the member's indices of the treatment model.
    """

    cells: Cells
    weight: Array
    before: Array
    by_eta: Array
    by_fit: Array
    by_index: Array


class Sketch:
    """For the replicates of ``start``, whose APOs are ``means``, with about this ``std_err``."""

    def __init__(
        self,
        start: Predictor,
        means: Array,
        std_err: Array,
        treatment: TreatmentInfluence | None,
    ) -> None:
        share, link = start.sample.share, start.problem.link
        self._designs = treatment.designs if treatment and start.with_kappa else ()
        rows = np.empty((len(means), len(share)))
        self._slopes = derivatives(start, means, self._designs, None, rows)
        # dμ/dη in each stratum and row, as the product of a factor for each.
        self._by_row, self._by_stratum = np.empty(len(share)), np.zeros(len(means))
        for some in chunks(len(share)):
            slopes = link.slope_at(rows[:, some])
            self._by_row[some] = np.abs(slopes).mean(axis=0)
            self._by_stratum += slopes @ share[some]
        self._by_row += 1e-3 * (self._by_row @ share) + 1e-300
        self._by_stratum /= self._by_row @ share
        self._start, self._means, self._std_err = start, means, std_err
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
            yield Level(cells, cells.sums(weights), *self._linearised(cells.members.ravel()))

    def _linearised(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        start, fit, mean = self._start, self._start.fit, self._start.problem.rule.mean
        model = start.with_kappa and start.with_kappa.take(rows)
        features, added = _correction(start, model)
        eta = _formula_part(start, rows) + added
        mu = start.problem.link.inverse(eta)
        slope = start.problem.link.slope(eta, mu)
        cap = None if fit.cap is None else fit.cap * (1 + STEP)
        by_cap = (_correction(replace(start, fit=replace(fit, cap=cap)), model)[1] - added) / STEP
        by_fit = np.array([mean(slope * part) for part in (*features, by_cap)])
        by_index = np.zeros((len(rows), len(self._designs), len(self._means)))
        for j, (moved, step) in enumerate(model.nudged(STEP) if model else ()):
            by_index[:, j] = mean(slope * (_correction(start, moved)[1] - added)).T / step
        return mean(mu).T.copy(), slope.T.copy(), by_fit.T.copy(), by_index

    def apos(self, fitted: Predictor, level: Level) -> tuple[Array, Array]:
        """The replicate's APOs, and a gauge of their error."""
        start, kept, slopes = self._start, fitted.sample.kept, self._slopes
        assert kept is not None
        share, place = np.zeros(len(start.sample.y)), np.full(len(start.sample.y), -1)
        share[kept], place[kept] = fitted.sample.share, np.arange(len(kept))
        extra, change = share - start.sample.share, _Change.of(start, fitted, self._designs)
        found = self._means + slopes.rows @ extra.astype(np.float32)
        found += (slopes.beta * change.beta).sum(axis=1)
        found += (np.column_stack([slopes.coef, slopes.log_cap]) * change.fit).sum(axis=1)
        found += slopes.alpha @ np.concatenate([np.zeros(0), *change.alpha])
        pull = share * self._by_row
        members = level.cells.members
        chosen = (place[members] >= 0).argmax(axis=1)
        chosen += np.arange(0, members.size, _MEMBERS)
        rows, before = members.ravel()[chosen], level.before[chosen].T
        linear = self._first_order(level, chosen, change) / self._by_row[rows]
        # A cell none of whose members was drawn gives any weight that it has to its neighbour.
        (used,) = (place[rows] >= 0).nonzero()
        new = np.add.reduceat(level.cells.sums(pull), np.append(0, used[1:]))
        drawn, here = rows[used], place[rows[used]]
        eta, model = _formula_part(fitted, here), fitted.with_kappa
        eta += _correction(fitted, model and model.take(here), rough=True)[1]
        after = start.problem.link.rough_inverse(eta)
        after = (self._mean @ after - before[:, used]) / self._by_row[drawn]
        # The cells miss how the resample changes the covariates within them.
        missed = extra * self._by_row
        missed[rows] += level.weight
        missed[drawn] -= new
        within = (start.problem.summed_design(start.sample, missed) * change.beta).sum(axis=1)
        unseen = new - pull[drawn]
        gaps = np.diff(after - linear[:, used]) * ((unseen[1:] + unseen[:-1]) / 2)
        left = after @ new - linear @ level.weight + self._by_stratum * within
        gauge = np.sqrt(np.einsum("sg,sg->s", gaps, gaps))
        # A remainder is large when a stratum loses its events, and cells then measure it badly.
        return found + left, np.where(np.abs(left) > self._std_err, np.inf, gauge)

    def _first_order(self, level: Level, chosen: Array, change: _Change) -> Array:
        """(S, cells): the change in these members' predictions."""
        problem, sample = self._start.problem, self._start.sample
        rows = level.cells.members.ravel()[chosen]
        beta = change.beta[problem.stratum]
        eta = sample.x[: len(problem.fixed), rows].T @ (problem.fixed @ beta.T)
        eta += sample.factors[:, rows].T @ np.einsum("kmp,kp->mk", problem.moving, beta)
        eta *= level.by_eta[chosen]
        found = eta @ self._mean.T + np.einsum("rsf,sf->rs", level.by_fit[chosen], change.fit)
        for j, (alpha, design) in enumerate(zip(change.alpha, self._designs, strict=True)):
            found += level.by_index[chosen, j] * (alpha @ design[:, rows])[:, None]
        return found.T


@dataclass(frozen=True)
class _Change:
    """From the full fit to a replicate's: in each stratum's β, and in what ``by_fit`` is by.

    ``alpha`` has that of each index's coefficients.
    """

    beta: Array
    fit: Array
    alpha: list[Array]

    @classmethod
    def of(cls, start: Predictor, end: Predictor, designs: tuple[Array, ...]) -> _Change:
        first, last, alpha = start.fit, end.fit, []
        if designs and start.treatment and end.treatment:
            alpha = list(map(np.subtract, end.treatment.coef, start.treatment.coef))
        log_cap = np.zeros(len(first.coef))
        if first.cap is not None and last.cap is not None:
            log_cap = last.cap / first.cap - 1
        fit = np.column_stack([last.coef - first.coef, log_cap])
        return cls((last.beta - first.beta)[start.problem.slide], fit, alpha)


def _formula_part(fitted: Predictor, rows: Array) -> Array:
    """Of η at all nodes, (K, rows)."""
    problem = fitted.problem
    slides = problem.slide[problem.stratum]
    loadings = np.einsum("kmp,kp->km", problem.moving, fitted.fit.beta[slides])
    return loadings @ fitted.sample.factors[:, rows] + fitted.fixed_part(rows)[slides]


def _correction(
    fitted: Predictor, model: Distribution | None, rough: bool = False
) -> tuple[list[Array], Array]:
    """At all nodes, for the rows of this treatment model: the features, and what they add to η."""
    every = slice(None)
    kappa = NO_KAPPA if model is None else fitted.sample.target.new_column(model, every, rough)
    features = fitted.features_with(every, model, kappa)
    return features, fitted.correction(fitted.problem.stratum, features)


def within_domain(fitted: Predictor) -> bool:
    """Whether no prediction can leave the link's domain, by a bound on each part of η."""
    problem, fit, factors = fitted.problem, fitted.fit, fitted.sample.factors
    if fit.coef.shape[1] > 1:
        return False
    slides, fixed = problem.slide[problem.stratum], fitted.fixed_part(slice(None))
    loadings = (problem.moving @ fit.beta[slides, :, None])[..., 0]
    ends = loadings * np.array([factors.min(axis=1), factors.max(axis=1)])[:, None]
    most = fit.coef.sum(axis=1) * (1 if fit.cap is None else fit.cap)
    low = (
        ends.min(axis=0).sum(axis=1)
        + fixed.min(axis=1)[slides]
        + np.minimum(most, 0)[problem.stratum]
    )
    high = (
        ends.max(axis=0).sum(axis=1)
        + fixed.max(axis=1)[slides]
        + np.maximum(most, 0)[problem.stratum]
    )
    return bool(np.isfinite(problem.link.inverse(np.array([low.min(), high.max()]))).all())
