"""The strata of every partition."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._errors import Note
from .._types import Array
from .count import CENTRAL
from .doses import DoseDistribution
from .scale import DoseScale


@dataclass(frozen=True)
class Strata:
    """Each partition covers the same doses, and has a further stratum for each point mass.

    Attributes
    ----------
    partitions
        The edges of each, before sliding first.
    support
        Where the curve is reported. Default strata go on beyond it, to use the rows in the tails.
    core
        The doses over which the edges were spaced, before the outer two were moved out.
    reach
        The doses that APOs average over. A group's may stop short of the strata that it is given.
    masses
        Their strata come last in a partition, with the dose as both ``left`` and ``right``.
    closed
        Whether any of the strata's rows lie on the lowest edge.
    chosen
        The options that came from the data.
    """

    partitions: tuple[Array, ...]
    support: tuple[float, float]
    core: tuple[float, float]
    reach: tuple[float, float]
    masses: Array
    closed: bool
    spacing: DoseScale
    delta: float
    chosen: tuple[str, ...]
    notes: tuple[Note, ...]

    @property
    def span(self) -> tuple[float, float]:
        return float(self.partitions[0][0]), float(self.partitions[0][-1])

    @property
    def left(self) -> Array:
        return np.concatenate([[*edges[:-1], *self.masses] for edges in self.partitions])

    @property
    def right(self) -> Array:
        return np.concatenate([[*edges[1:], *self.masses] for edges in self.partitions])

    @property
    def slide(self) -> Array:
        counts = [len(edges) - 1 + len(self.masses) for edges in self.partitions]
        return np.repeat(np.arange(len(counts)), counts)

    def central(self, doses: DoseDistribution) -> Array:
        """All but the default strata that have most of their rows in the tails.

        Those serve to steady the curve's ends, and count for little. Checks pass them over.
        """
        left, right = self.left, self.right
        middle = doses.below[np.searchsorted(doses.values, [left, right], side="right")].mean(
            axis=0
        )
        inside = np.abs(middle - 0.5) <= 0.5 - CENTRAL
        return inside | (left == right) | (self.support == self.span)

    @property
    def all_labels(self) -> list[str]:
        return [text for slide in range(len(self.partitions)) for text in self.labels(slide)]

    def labels(self, slide: int = 0) -> list[str]:
        masses = [f"[{dose:.12g}]" for dose in self.masses]
        return [*labels(self.partitions[slide], self.closed), *masses]


def overlaps(left: Array, right: Array) -> Array:
    """(S, S): the correlation of two strata's mean outcomes, from their shared doses."""
    shared = np.minimum(right, right[:, None]) - np.maximum(left, left[:, None])
    size = np.sqrt(np.outer(right - left, right - left))
    same = 1.0 * ((left == left[:, None]) & (right == right[:, None]))
    return np.divide(np.maximum(shared, 0), size, out=same, where=size > 0)


def labels(edges: Array, closed: bool = False) -> list[str]:
    """A partition's strata as text, with enough decimals to show the narrowest."""
    decimals = 2 - math.floor(math.log10(np.diff(edges).min()))
    texts = [f"{round(edge, decimals) + 0.0:.12g}" for edge in edges.tolist()]
    found = [f"({left}, {right}]" for left, right in pairwise(texts)]
    return ["[" + found[0][1:], *found[1:]] if closed else found
