"""Penalised regressions on smooth functions of each covariate, and of pairs of them.

The formula's columns are not penalised. Each covariate's columns, and each pair's, have a penalty
of their own, which Schall's update for a variance component estimates from the training rows. All
of that runs on each fold's cross-products.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from .._linalg import chunks, gram
from .._types import Array
from .task import Task

_WAVES, _MOST_WAVES = 10, 300
_MOST_PAIRED, _MOST_PRODUCTS = 8, 160
_MOST_SCREENED, _SCREENED_WAVES = 24, 3
_DECAY = 1.5  # of a wave's prior size with its frequency; 2 would be a cubic spline's
_UPDATES = 6
_ROWS_AT_ONCE = 4096
_SMALLEST = 1e-9
_FIRST_VARIANCE = 0.02
_POOL = 0.1  # the degrees of freedom that a group's like count for in its variance


@dataclass(frozen=True)
class _Basis:
    """A column for each feature, cosines of its normal score, and products of those in pairs.

    ``waves`` counts each feature's cosines; and each of ``pairs`` is two features, with how many of
    their cosines are multiplied. The ``plain`` pairs have the product of their values too.
    """

    task: Task
    waves: Array
    pairs: list[tuple[int, int, int, int]]
    plain: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, task: Task, inflation: float) -> _Basis:
        features = task.features
        most = int(np.clip(_MOST_WAVES // max(int(np.sum(features.n_values > 2)), 1), 2, _WAVES))
        waves = np.minimum(features.n_values - 1, most)
        few = cls(task, np.minimum(waves, 2), [])
        relevance, residual = few._main_effects()
        chosen = np.sort(np.argsort(-relevance.round(9), kind="stable")[:_MOST_PAIRED])
        pairs = [p for p in combinations(chosen, 2) if features.owner[p[0]] != features.owner[p[1]]]
        for order in range(5, 0, -1):
            sizes = np.minimum(waves, order)
            if sum(sizes[j] * sizes[k] for j, k in pairs) <= _MOST_PRODUCTS:
                break
        found = {(j, k): (sizes[j], sizes[k]) for j, k in pairs}
        sizes = np.minimum(waves, max(order, _SCREENED_WAVES))
        asked = tuple(sorted(few._asked_for(residual, inflation)))
        found |= {(j, k): (sizes[j], sizes[k]) for j, k in asked}
        every = [(*pair, *size) for pair, size in sorted(found.items())]
        return cls(task, waves, every, asked)

    def _main_effects(self) -> tuple[Array, Array]:
        """How much each feature explains beside the others, and what is left."""
        task, k, p = self.task, len(self.waves), len(self.task.formula)
        every = np.arange(len(task.weights))
        cross = self.cross_products(every)
        own = cross[p:-1, p:-1]
        steadied = own + 0.01 * own.diagonal().mean() * np.eye(len(own))
        coef = np.linalg.solve(steadied, cross[-1, p:-1])
        parts = coef[:, None] * (self.groups()[0][:, None] == np.arange(k))
        beside = np.linalg.pinv(cross[:-1, :-1], 1e-9, hermitian=True) @ cross[-1, :-1]
        fitted = [beside @ self.at(every[part]) for part in chunks(len(every), _ROWS_AT_ONCE)]
        relevance = np.sum(parts * (own @ parts), axis=0) / task.weights.sum()
        return relevance, task.response - np.concatenate(fitted)

    def _asked_for(self, residual: Array, inflation: float) -> list[tuple[int, int]]:
        """The pairs whose products that residual asks for, whether or not they have main effects.

        A pair's score is the largest among the products of its waves. It must pass the
        universal threshold of Donoho and Johnstone, which noise hardly ever does.
        """
        task, owner = self.task, self.task.features.owner
        feature = np.arange(len(self.waves)).repeat(self.waves)
        parts = np.array_split(np.arange(len(residual)), -(-len(residual) // _ROWS_AT_ONCE))
        means = sum(np.vstack(self.waves_at(rows)) @ task.weights[rows] for rows in parts)
        score, variance = np.zeros((2, len(feature), len(feature)))
        for rows in parts:
            waves = np.vstack(self.waves_at(rows)) - (means / task.weights.sum())[:, None]
            score += gram(waves, task.weights[rows] * residual[rows])
            variance += gram(waves**2, task.weights[rows] * residual[rows] ** 2)
        strength = (score**2 / (inflation * variance + _SMALLEST)).round(6)
        j, k = np.nonzero(owner[feature][:, None] < owner[feature])
        best = np.argsort(-strength[j, k], kind="stable")
        best = best[strength[j, k][best] > 2 * np.log(max(len(j), 1))]
        pairs = list(zip(feature[j[best]].tolist(), feature[k[best]].tolist(), strict=True))
        # If one label of a factor is asked for, its others are likely to be needed too.
        for a, b in pairs[:_MOST_SCREENED]:
            first, second = (np.flatnonzero(owner == owner[one]).tolist() for one in (a, b))
            pairs += product(first, second)
        return list(dict.fromkeys(pairs))[:_MOST_SCREENED]

    def groups(self) -> tuple[Array, int]:
        """The feature or pair behind each penalised column, and how many are the features'."""
        each = np.arange(len(self.waves))
        alone = np.append(each, each.repeat(self.waves * (self.waves > 1)))
        sizes = np.array([a * b for _, _, a, b in self.pairs] + [1] * len(self.plain), dtype=int)
        return np.append(alone, len(self.waves) + np.arange(len(sizes)).repeat(sizes)), len(alone)

    def waves_at(self, rows: Array) -> list[Array]:
        """For each feature, (its waves, rows)."""
        features, waves = self.task.features, []
        each = zip(self.waves, features.values[:, rows], features.ranks[:, rows], strict=True)
        for count, value, rank in each:
            if count == 1:
                waves.append(np.clip(value, -3, 3)[None] / 2)
                continue
            frequency = np.arange(1.0, count + 1)[:, None]
            angle = np.clip(ndtri(rank), -3, 3) * (np.pi / 7) + np.pi / 2
            waves.append(np.cos(frequency * angle) * frequency**-_DECAY)
        return waves

    def at(self, rows: Array) -> Array:
        waves, values = self.waves_at(rows), self.task.features.values[:, rows]
        products = [
            (waves[j][:a, None] * waves[k][:b]).reshape(a * b, -1) for j, k, a, b in self.pairs
        ]
        products += [(values[j] * values[k] / 4)[None] for j, k in self.plain]
        smooth = [wave for wave in waves if len(wave) > 1]
        return np.concatenate([self.task.formula[:, rows], values / 2, *smooth, *products])

    def cross_products(self, rows: Array) -> Array:
        """Of the columns and, last, the response."""
        total: Any = 0.0
        for part in chunks(len(rows), _ROWS_AT_ONCE):
            some = rows[part]
            block = np.vstack([self.at(some), self.task.response[some]])
            block *= np.sqrt(self.task.weights[some])
            total = total + block @ block.T
        return total


def smooth_predictions(task: Task) -> tuple[Array, Array]:
    """Out of fold: those of the additive model, and of the one with pairs as well."""
    inflation = _design_effect(task)
    basis, p = _Basis.of(task, inflation), len(task.formula)
    (groups, n_alone), found = basis.groups(), np.empty((2, len(task.weights)))
    held = [task.split(fold)[1] for fold in range(task.folds.count)]
    cross = np.array([basis.cross_products(rows) for rows in held])
    for fold, rows in enumerate(held):
        training = np.delete(cross, fold, axis=0).sum(axis=0)
        size = (task.weights.sum() - task.weights[rows].sum()) / inflation
        explained = np.linalg.pinv(training[:p, :p], 1e-12, hermitian=True) @ training[:p, p:]
        rest = (training[p:, p:] - training[p:, :p] @ explained) / inflation
        coef, prior = np.zeros((2, len(groups))), np.full(groups.max() + 1, _FIRST_VARIANCE)
        for j, count in enumerate([n_alone, len(groups)]):
            coef[j, :count], prior = _ridge(rest, groups[:count], prior, size - p, len(basis.waves))
            prior[len(basis.waves) :] = _FIRST_VARIANCE
        coef = np.hstack([explained[:, -1] - coef @ explained[:, :-1].T, coef])
        for part in chunks(len(rows), _ROWS_AT_ONCE):
            found[:, rows[part]] = coef @ basis.at(rows[part])
    return found[0], found[1]


def _ridge(
    cross: Array, groups: Array, prior: Array, size: float, n_features: int
) -> tuple[Array, Array]:
    """The coefficients of the first columns, and the variance that each group's are given.

    A group's variance is drawn towards that of its like, the features' or the pairs'.
    """
    q, kind = len(groups), (np.arange(len(prior)) >= n_features) * 1
    own_cross, target, total = cross[:q, :q], cross[-1, :q], max(cross[-1, -1], 0)
    noise = total / max(size, 1) + _SMALLEST
    for _ in range(_UPDATES):
        penalty = noise / prior[groups] + _SMALLEST * max(size, 1)
        root = lapack.dtrtri(lapack.dpotrf(own_cross + np.diag(penalty), lower=1)[0], lower=1)[0]
        coef = root.T @ (root @ target)
        used = np.bincount(groups, np.maximum(1 - penalty * np.sum(root**2, axis=0), 0), len(prior))
        squares = np.bincount(groups, coef**2, len(prior))
        left = max(total - coef @ (2 * target - own_cross @ coef), 0)
        noise = left / max(size - used.sum(), size / 4, 1) + _SMALLEST
        own = np.log((squares + _SMALLEST**2) / (used + _SMALLEST))
        typical = np.bincount(kind, own * used) / (np.bincount(kind, used) + _SMALLEST)
        prior = np.exp((used * own + _POOL * typical[kind]) / (used + _POOL))
    return coef, prior


def _design_effect(task: Task) -> float:
    """How many units of weight tell as much as one independent row, given copies and clusters."""
    terms, features = task.weights * task.residual, task.features.values
    if not (spread := terms @ task.residual / task.weights.sum()) > 0:
        return 1.0
    totals = sum(np.sum(np.bincount(task.folds.group, terms * x) ** 2) for x in features)
    return max(totals / (spread * sum(task.weights @ x**2 for x in features)), 0.1)
