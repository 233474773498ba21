"""The average over a stratum's observed doses, for doses that are rounded, heaped or counted.

The outcome regression corrects its errors at the doses that rows have, each in proportion to its
total 1/π. Predictions and the curve must be averaged over those same doses. If doses are untied and
the treatment model is correctly specified, that is the uniform average.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .doses import DoseDistribution, positions
from .quadrature import Panel, Profile, Quadrature, panel_rule, panels
from .strata import Strata

_MOST_VALUES = 12
_HEAP = 0.05  # of a stratum's rows
_ORDER = 5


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
