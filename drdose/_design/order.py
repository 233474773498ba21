"""Sort the rows by dose, with ties in an order that the input's order does not affect."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True)
class Ordering:
    """``order`` sorts the rows; ``starts`` marks each sorted row that differs from the last."""

    order: Array
    starts: Array

    @classmethod
    def by(cls, key: Array) -> Ordering:
        order = np.argsort(key)
        ranked = key[order]
        return cls(order, np.append(True, ranked[1:] != ranked[:-1]))

    @property
    def n_distinct(self) -> int:
        return int(self.starts.sum())

    def then_by(self, keys: Iterable[Array]) -> Ordering:
        """Break ties by each key in turn, touching only the rows that are still tied."""
        order, starts = self.order.copy(), self.starts.copy()
        tied = np.arange(len(order))
        for key in keys:
            first = starts[tied]
            tied = tied[~(first & np.append(first[1:], True))]
            if not tied.size:
                break
            first, values = starts[tied], key[order[tied]]
            if (first[1:] | (values[1:] == values[:-1])).all():
                continue
            rank = np.empty(len(tied), dtype=np.int64)
            rank[np.argsort(values)] = np.arange(len(tied))
            within = np.argsort(np.cumsum(first) * len(tied) + rank)
            order[tied], values = order[tied[within]], values[within]
            starts[tied[1:]] |= values[1:] != values[:-1]
        return Ordering(order, starts)

    def n_independent(self, columns: Iterable[Array]) -> int:
        """The rows that are no mere copies: a continuous column never repeats by chance."""
        distinct, n = self.n_distinct, len(self.order)
        copied = distinct < n and any(len(np.unique(c)) >= 0.9 * distinct for c in columns)
        return distinct if copied else n
