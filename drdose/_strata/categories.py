"""Categories of the dose: from their edges, or as quantile groups."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._options import one_of
from .._types import Array
from .doses import nearest
from .edges import LEAST_IN_GROUP


def _written(doses: Array) -> Callable[[float], str]:
    """To seven digits, if that tells these apart."""
    digits = 7 if len({f"{dose:.7g}" for dose in doses}) == len(set(doses)) else 12
    return lambda dose: f"{float(f'{dose:.{digits}g}'):.12g}"


@dataclass(frozen=True)
class Categories:
    """K ranges that hold every dose, in order. The first and the last are open-ended.

    Attributes
    ----------
    edges, upward : (K − 1,)
        Between them; and whether a dose on that edge belongs to the category above it.
    only : (K,)
        The dose of a category in which all rows have the same; otherwise NaN.
    quantiles
        Whether the data set the edges.
    middle
        The place of the one that holds the median dose.
    """

    names: tuple[str, ...]
    edges: Array
    upward: Array
    only: Array
    quantiles: bool
    middle: int = 0

    @classmethod
    def at_edges(cls, edges: Array, upward: bool, doses: Array) -> Categories:
        """Each is named by its range."""
        return cls._of(edges, np.full(len(edges), upward), doses, quantiles=False)

    @classmethod
    def by_quantiles(
        cls, count: int, upward: bool, doses: Array, weights: Array, masses: Array, least: int
    ) -> Categories:
        """Each point mass, and about ``count`` groups of equal weight among the other doses.

        Equal doses are never parted. A mass takes in its neighbours if they are under ``least``.
        """
        values, codes, rows = np.unique(doses, return_inverse=True, return_counts=True)
        at_mass = np.isin(values, masses)
        below = np.append(0, np.cumsum(np.bincount(codes, weights) * ~at_mass))
        below *= count / below[-1]
        ends = np.unique([0, *np.flatnonzero(at_mass), *np.flatnonzero(at_mass) + 1, len(values)])
        cuts = set(ends[1:-1].tolist())  # Cut j lies below the j-th value.
        for first, last in pairwise(ends.tolist()):
            if at_mass[first]:
                continue
            if rows[first:last].sum() < least:
                cuts.discard(first or last)
            groups, inner = round(below[last]) - round(below[first]), np.arange(first + 1, last)
            if groups > 1 and inner.size:
                targets = np.linspace(below[first], below[last], groups + 1)[1:-1]
                cuts.update(nearest(inner, below[inner], targets).tolist())
        edges = [
            (values[j], True)
            if at_mass[j]
            else (values[j - 1], False)
            if at_mass[j - 1]
            else (roundest(values[j - 1], values[j], upward), upward)
            for j in sorted(cuts)
        ]
        sides = np.array([side for _, side in edges], dtype=bool)
        found = cls._of(np.array([edge for edge, _ in edges]), sides, doses, quantiles=True)
        return found.named(_numbered(found, found.codes(masses)))

    @classmethod
    def _of(cls, edges: Array, upward: Array, doses: Array, quantiles: bool) -> Categories:
        found = cls((), edges, upward, np.full(len(edges) + 1, np.nan), quantiles)
        codes = found.codes(doses)
        for k in range(len(found.only)):
            if (own := doses[codes == k]).size >= LEAST_IN_GROUP and own.min() == own.max():
                found.only[k] = own[0]
        return found.named(found.ranges())

    def named(self, names: list[str]) -> Categories:
        return replace(self, names=tuple(names))

    def place(self, reference: object) -> int:
        """Of the category with this name, or of the "lowest", "median" or "highest"."""
        places = {name: k for k, name in enumerate(self.names)}
        places |= {"lowest": 0, "median": self.middle, "highest": len(self.names) - 1} | places
        return places[one_of("reference", reference, places)]

    def codes(self, doses: Array) -> Array:
        """Each dose's category, from 0."""
        above = np.searchsorted(self.edges[self.upward], doses, "right")
        return np.asarray(above + np.searchsorted(self.edges[~self.upward], doses, "left"))

    def steps(self, doses: Array) -> Array:
        """(doses, K − 1): an indicator of each category but the first."""
        return 1.0 * (self.codes(doses)[:, None] == np.arange(1, len(self.only)))

    def ranges(self, shown: Callable[[float], str] | None = None) -> list[str]:
        """Such as "18.5 to <25"."""
        exact = _written(self.edges)
        edges = list(
            zip(map(shown or exact, self.edges.tolist()), self.upward.tolist(), strict=True)
        )
        found = [f"{'<' if upward else '<='}{edge}" for edge, upward in edges[:1]]
        found += [
            f"{'>' * (not has_low)}{low} to {'<' * lacks_high}{high}"
            for (low, has_low), (high, lacks_high) in pairwise(edges)
        ]
        found += [f"{'>=' if upward else '>'}{edge}" for edge, upward in edges[-1:]]
        pairs = zip(found or ["any"], self.only.tolist(), strict=True)
        return [text if math.isnan(dose) else exact(dose) for text, dose in pairs]


def _numbered(categories: Categories, of_masses: Array) -> list[str]:
    """Q1, Q2, ..., between which a point mass keeps the name that it has."""
    is_mass = np.isin(np.arange(len(categories.names)), of_masses)
    each = zip(categories.names, is_mass, np.cumsum(~is_mass), strict=True)
    return [name if mass else f"Q{number}" for name, mass, number in each]


def roundest(low: float, high: float, upward: bool) -> float:
    """The shortest decimal that parts two neighbouring doses."""
    middle, top = (low + high) / 2, math.ceil(math.log10(max(abs(low), abs(high))))
    for place in range(top, top - 16, -1):
        for whole in (math.floor(middle / 10.0**place), math.ceil(middle / 10.0**place)):
            edge = float(f"{whole}e{place}")
            if low < edge < high or edge == (high if upward else low):
                return edge
    return float(high if upward else low)
