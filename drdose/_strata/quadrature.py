"""The average over a stratum's doses, as nodes and weights: uniform, or over those observed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from .._types import Array
from .doses import DoseDistribution, positions
from .strata import Strata

Profile = Callable[[Array], Array]
Panel = tuple[float, float]

# The error allowed in a design column's stratum mean, in that column's standard deviations.
_TOLERANCE = 2e-4
_MOST_PANELS = 24
_FINER = 13  # panels of the rule that checks one
_MOST_VALUES = 12
_HEAP = 0.05  # of a stratum's rows
_ORDER = 5


@dataclass(frozen=True)
class Quadrature:
    """Stratum s owns nodes ``starts[s]`` to ``starts[s + 1]``, whose weights sum to 1."""

    nodes: Array
    weights: Array
    starts: Array

    def of(self, stratum: int) -> slice:
        return slice(self.starts[stratum], self.starts[stratum + 1])

    def mean(self, values: Array) -> Array:
        """Stratum means (S, ...) of values (K, ...) at the nodes."""
        return np.add.reduceat((values.T * self.weights).T, self.starts[:-1], axis=0)

    def spread(self, per_stratum: Array) -> Array:
        return per_stratum.repeat(self.starts[1:] - self.starts[:-1], axis=0)

    @classmethod
    def mixture(cls, rules: list[Quadrature]) -> Quadrature:
        """For each stratum, the mean of these rules."""
        nodes, weights = [], []
        for s in range(len(rules[0].starts) - 1):
            every = np.concatenate([rule.nodes[rule.of(s)] for rule in rules])
            distinct, place = np.unique(every, return_inverse=True)
            nodes.append(distinct)
            total = np.bincount(place, np.concatenate([rule.weights[rule.of(s)] for rule in rules]))
            weights.append(total / len(rules))
        return cls(np.concatenate(nodes), np.concatenate(weights), np.cumsum([0, *map(len, nodes)]))

    def take(self, strata: Array) -> Quadrature:
        """The rule of the strata that a mask selects."""
        kept, sizes = self.spread(strata), np.diff(self.starts)[strata]
        return Quadrature(self.nodes[kept], self.weights[kept], np.cumsum([0, *sizes]))


def quadrature(
    left: Array,
    right: Array,
    discrete: bool,
    order: int = 5,
    profile: Profile | None = None,
) -> Quadrature:
    """Rules for the strata (left, right]: Gauss–Legendre, or over the integers.

    A stratum without width is a point mass, and its only node.
    """
    rules, masses = [], left[left == right]
    for own in panels(left, right, discrete, order, profile):
        width = own[-1][1] - own[0][0] if own else 0
        parts = [panel_rule(a, b, discrete, order, masses) for a, b in own]
        rules.append([(at, weights / width) for at, weights in parts])
    for s in np.flatnonzero(left == right):
        rules[s] = [(left[s : s + 1], np.ones(1))]
    return Quadrature(
        np.concatenate([at for rule in rules for at, _ in rule]),
        np.concatenate([weights for rule in rules for _, weights in rule]),
        np.cumsum([0, *(sum(len(at) for at, _ in rule) for rule in rules)]),
    )


def panels(
    left: Array, right: Array, discrete: bool, order: int, profile: Profile | None
) -> list[list[Panel]]:
    """For each stratum, the intervals that each get one rule; none if it has no width.

    ``profile`` gives the functions of the dose that will be averaged. Where one rule misses their
    mean, as across the step in ``I(d > 3)``, the stratum is split.
    """
    if discrete:
        left, right = np.floor(left), np.floor(right)
    found = [[(float(a), float(b))] if a < b else [] for a, b in zip(left, right, strict=True)]
    if profile is not None:
        _refine(found, discrete, order, profile)
    return found


def panel_rule(
    a: float, b: float, discrete: bool, order: int, masses: Array
) -> tuple[Array, Array]:
    """As ``_rule``, with no node on a point mass, where the outcome and the curve may jump."""
    nodes, weights = _rule(a, b, discrete, order)
    on_mass = (nodes[:, None] == masses).any(axis=1)
    if discrete:
        return nodes[~on_mass], weights[~on_mass]
    return nodes + 1e-8 * (b - a) * on_mass, weights


@cache
def _gauss(order: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def _rule(a: float, b: float, discrete: bool, order: int) -> tuple[Array, Array]:
    """Nodes in (a, b], with weights that sum to b − a."""
    if not discrete:
        nodes, weights = _gauss(order)
        return a + (b - a) * nodes, (b - a) * weights
    count, exact = int(b - a), 2 * order
    if count <= exact**2 / 4:
        return np.arange(a + 1, b + 1), np.ones(count)
    # Too many integers to visit: take a few, weighted to average polynomials over all exactly.
    chosen = np.unique(np.round((count - 1) * (1 - np.cos(np.linspace(0, np.pi, exact))) / 2))
    every = np.linspace(-1, 1, min(count, 100_000))
    target = legendre.legvander(every, len(chosen) - 1).mean(axis=0)
    basis = legendre.legvander(2 * chosen / (count - 1) - 1, len(chosen) - 1)
    return a + 1 + chosen, count * np.linalg.solve(basis.T, target)


def _refine(panels: list[list[Panel]], discrete: bool, order: int, profile: Profile) -> None:
    """Halve, in place, each panel whose rule disagrees with a much finer one."""
    widths = [stratum[0][1] - stratum[0][0] if stratum else 0.0 for stratum in panels]
    waiting = [(s, stratum[0]) for s, stratum in enumerate(panels) if stratum]
    while waiting:
        checks = [_check_rule(*panel, discrete, order) for _, panel in waiting]
        values = profile(np.concatenate([at for at, _ in checks]))
        parts = np.split(values, np.cumsum([len(at) for at, _ in checks])[:-1])
        failed = [
            (s, panel)
            for (s, panel), (_, signed), part in zip(waiting, checks, parts, strict=True)
            if np.abs(signed @ part).max(initial=0.0) > _TOLERANCE * widths[s]
        ]
        waiting = []
        for s, (a, b) in failed:
            if len(panels[s]) < _MOST_PANELS:
                middle = math.floor((a + b) / 2) if discrete else (a + b) / 2
                place = panels[s].index((a, b))
                panels[s][place : place + 1] = [(a, middle), (middle, b)]
                waiting += [(s, (a, middle)), (s, (middle, b))]


def _check_rule(a: float, b: float, discrete: bool, order: int) -> tuple[Array, Array]:
    """Nodes and signed weights that give the rule's integral minus a finer one."""
    if not discrete:
        nodes, signed = _unit_check(order)
        return a + (b - a) * nodes, (b - a) * signed
    return _difference(np.unique(np.floor(np.linspace(a, b, _FINER + 1))), discrete, order)


@cache
def _unit_check(order: int) -> tuple[Array, Array]:
    return _difference(np.linspace(0, 1, _FINER + 1), False, order)


def _difference(cuts: Array, discrete: bool, order: int) -> tuple[Array, Array]:
    fine = [_rule(*panel, discrete, order) for panel in pairwise(cuts)]
    nodes, weights = _rule(cuts[0], cuts[-1], discrete, order)
    return (
        np.concatenate([nodes, *(at for at, _ in fine)]),
        np.concatenate([weights, *(-finer for _, finer in fine)]),
    )


@dataclass(frozen=True)
class ObservedRule:
    """Nodes that are fixed before the treatment model is fitted, and how doses weight them.

    A stratum's nodes are its doses, if it has few. Otherwise they are its heaps, and nodes to
    interpolate between that stand for all its other doses.

    Attributes
    ----------
    spans
        For each stratum, its range of the distinct doses; empty for a point mass.
    loadings
        For each stratum, (nodes, doses): each dose's part in each node. Columns sum to 1.
    """

    nodes: Array
    spans: tuple[slice, ...]
    loadings: tuple[Array, ...]

    def weighted(self, totals: list[Array]) -> Quadrature:
        """The rule for each stratum's totals, one for each distinct dose off the point masses."""
        weights = [
            loadings @ by_dose[span] / by_dose[span].sum() if loadings.size else np.ones(1)
            for span, loadings, by_dose in zip(self.spans, self.loadings, totals, strict=True)
        ]
        return Quadrature(self.nodes, np.concatenate(weights), np.cumsum([0, *map(len, weights)]))


def observed_rule(doses: DoseDistribution, strata: Strata, profile: Profile) -> ObservedRule:
    spans: list[slice] = []
    for edges in strata.partitions:
        cuts = positions(doses.values, edges)
        spans += [*map(slice, cuts[:-1], cuts[1:]), *[slice(0, 0)] * len(strata.masses)]
    many = np.array([not doses.few and s.stop - s.start > _MOST_VALUES for s in spans])
    left = strata.left
    if doses.discrete and strata.closed:
        left = np.where(left == strata.span[0], left - 0.5, left)
    split = iter(panels(left[many], strata.right[many], doses.discrete, _ORDER, profile))
    parts = []
    for span, interpolated, dose in zip(spans, many, strata.right, strict=True):
        values = doses.values[span]
        if interpolated:
            heaps = doses.share[span] >= (_HEAP - 1e-12) * doses.share[span].sum()
            parts.append(_interpolated(values, heaps, next(split), doses.discrete, strata.masses))
        else:
            parts.append((values if values.size else np.array([dose]), np.eye(len(values))))
    nodes, loadings = zip(*parts, strict=True)
    return ObservedRule(np.concatenate(nodes), tuple(spans), loadings)


def _interpolated(
    values: Array, heaps: Array, pieces: list[Panel], discrete: bool, masses: Array
) -> tuple[Array, Array]:
    """Nodes and loadings: each heap for itself, and Lagrange's polynomials within each panel."""
    nodes, loadings = [values[heaps]], [values[heaps, None] == values]
    panel = np.searchsorted([b for _, b in pieces[:-1]], values)
    for j in np.unique(panel[~heaps]):
        own = (panel == j) & ~heaps
        low, high = pieces[j]
        at = panel_rule(low, high, discrete, _ORDER, masses)[0]
        if own.sum() <= len(at):
            at = values[own]
        block = np.zeros((len(at), len(values)))
        for k, node in enumerate(at):
            others = np.delete(at, k)[:, None]
            block[k, own] = ((values[own] - others) / (node - others)).prod(axis=0)
        nodes.append(at)
        loadings.append(block)
    return np.concatenate(nodes), np.vstack(loadings).astype(float)
