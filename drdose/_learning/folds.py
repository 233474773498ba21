"""Folds that keep clusters, and the copies of a row, together. No random numbers are used."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._design import Design
from .._design.units import combined
from .._types import Array

N_FOLDS = 5
_NEARLY_ALL = 0.9
_FEW_GROUPS = 100


@dataclass(frozen=True)
class Folds:
    """Each row's ``fold``; the ``group`` that stays together; and the row that it is a ``copy`` of.

    All are numbered from 0.
    """

    fold: Array
    group: Array
    copy: Array

    @classmethod
    def of(cls, design: Design) -> Folds:
        """A group's fold follows from its own rows, so that one row more or less moves no other.

        Few groups are dealt out in turn, or a fold could be empty.
        """
        group = copy = copies(design)
        if design.sampling.factors:
            group = _linked(combined(design.sampling.factors[0]), copy)
        elif design.person_time is not None:
            group = _linked(combined(design.source), copy)
        keys = np.full(group.max() + 1, np.iinfo(np.uint64).max, dtype=np.uint64)
        np.minimum.at(keys, group, _keys(design, copy))
        turn = np.argsort(np.argsort(keys, kind="stable")) if len(keys) < _FEW_GROUPS else keys
        return cls((turn % N_FOLDS).astype(int)[group], group, copy)

    @property
    def count(self) -> int:
        return int(self.fold.max()) + 1


def copies(design: Design) -> Array:
    """Numbers the rows that agree in dose and covariates, unless they may do so by chance.

    It is no chance if the dose alone, or the covariates alone, tell nearly all other rows apart.
    A learner could then look up a row's dose from its copy.
    """
    n = len(design.y)
    dose = combined(design.dose)
    if dose.max() == n - 1:
        return dose
    x = combined(np.zeros(n), *(column.values for column in design.covariates.values()))
    both = combined(dose, x)
    if max(dose.max(), x.max()) >= _NEARLY_ALL * both.max():
        return both
    return combined(both, design.y) if design.n_independent < n else np.arange(n)


def _keys(design: Design, copy: Array) -> Array:
    """For each row a number that looks random, and depends on neither units nor the rows' order.

    It comes from the dose; and from the covariates too, if many rows share a dose.
    """
    keys = _scrambled(_place(design.dose))
    if len(np.unique(keys)) < _NEARLY_ALL * (copy.max() + 1):
        for column in design.covariates.values():
            keys += _scrambled(_place(column.values) + np.uint64(1))
    # Rows that agree by chance are numbered, and so spread over the folds.
    first = np.unique(copy, return_index=True)[1]
    number = pd.Series(keys[first]).groupby(keys[first]).cumcount().to_numpy(np.uint64)
    return _scrambled(keys + number[copy])


def _place(values: Array) -> Array:
    """The distance from the middle of the range, as a share of it, to some six digits."""
    share = (values - values.min()) / (np.ptp(values) or 1.0)
    return (np.abs(share - 0.5) * (1e6 * np.pi) + 0.3).astype(np.uint64)


def _scrambled(keys: Array) -> Array:
    return pd.util.hash_array(keys)


def _linked(cluster: Array, copy: Array) -> Array:
    """Clusters that share a copy become one, unless that leaves most rows in a single group."""
    count, size = cluster.max() + 1, cluster.max() + copy.max() + 2
    links = coo_array((np.ones(len(copy)), (cluster, count + copy)), shape=(size, size))
    joined = combined(connected_components(links, directed=False)[1][cluster])
    return joined if np.bincount(joined).max() <= len(copy) / 2 else cluster
