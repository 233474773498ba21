"""The groups' estimates together, with the covariance that shared clusters give them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from .estimate import Estimate
from .intervals import JointEstimate


def across_groups(groups: Sequence[Estimate], places: list[Array]) -> list[JointEstimate]:
    """End to end: each group's values at its ``places``; and then their curves' coefficients."""
    pairs = list(zip(groups, places, strict=True))
    picks = [np.eye(len(group.values.value))[own] for group, own in pairs]
    found = [_joined(groups, [group.values.part(own) for group, own in pairs], picks)]
    if curves := [group.coefficients for group in groups if group.coefficients]:
        found.append(_joined(groups, curves, [g.curve.gradient for g in groups if g.curve]))
    return found


def _joined(
    groups: Sequence[Estimate], parts: list[JointEstimate], gradients: list[Array]
) -> JointEstimate:
    """``gradients`` are those of each group's part by its values."""
    value = np.concatenate([part.value for part in parts])
    if numbers := [group.replicates for group in groups if group.replicates is not None]:
        shared, draws = reduce(np.intersect1d, numbers), [part.draws for part in parts]
        kept = [d[np.isin(b, shared)] for d, b in zip(draws, numbers, strict=True) if d is not None]
        return JointEstimate.from_draws(value, np.hstack(kept))
    cov, whole = block_diag(*(part.cov for part in parts)), groups[0].sampling.whole
    within = block_diag(*(np.ones_like(part.cov) for part in parts)) > 0
    if groups[0].deviations is not None:
        moved = np.vstack(
            [g @ group.deviations for g, group in zip(gradients, groups, strict=True)]
        )
        cov = np.where(within, cov, moved @ moved.T)
    elif whole is not None and not whole.independent:
        blocks = [np.zeros((len(gradient), whole.n)) for gradient in gradients]
        for block, group, gradient in zip(blocks, groups, gradients, strict=True):
            block[:, group.sampling.rows] = gradient @ group.influence
        cov = np.where(within, cov, whole.covariance(np.vstack(blocks)))
    return JointEstimate(value, cov, None)
