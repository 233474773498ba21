"""The groups' estimates together, with the covariance that shared clusters give them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import block_diag

from .._inference.intervals import JointEstimate
from .._inference.uncertainty import Uncertainty
from .._moments import covariance
from .._record.rows import RowRecord
from .._record.schema import Record
from .._types import Array


@dataclass(frozen=True)
class FinishedFit:
    """One analysis's results, and what ties them to another group's.

    Attributes
    ----------
    shared
        What groups are compared with. Under two-way clustering that is the sandwich, since the
        replicates do not show what a second factor's clusters share between groups.
    influence, sensitivity
        With clusters and the sandwich, the rows' influence on the APOs; and the derivative of the
        curve's coefficients by those.
    """

    record: Record
    rows: RowRecord
    shared: Uncertainty
    influence: Array | None
    sensitivity: Array


def across_groups(
    fits: Sequence[FinishedFit], places: Sequence[Array], cluster: Array | None
) -> tuple[JointEstimate, JointEstimate]:
    """The first partition's APOs, and the curves. ``places`` holds each group's rows among all."""
    count = int(np.sum(fits[0].record.strata.slide == 0))
    first = [
        JointEstimate(
            apo.value[:count],
            apo.cov[:count, :count],
            None if apo.draws is None else apo.draws[:, :count],
        )
        for apo in (fit.shared.apo for fit in fits)
    ]
    picks = [np.eye(count, len(fit.record.apo.value)) for fit in fits]
    curves, sensitivities = [fit.shared.curve for fit in fits], [fit.sensitivity for fit in fits]
    return _joined(first, picks, fits, places, cluster), _joined(
        curves, sensitivities, fits, places, cluster
    )


def _joined(
    parts: list[JointEstimate],
    from_apos: list[Array],
    fits: Sequence[FinishedFit],
    places: Sequence[Array],
    cluster: Array | None,
) -> JointEstimate:
    value, cov = (
        np.concatenate([part.value for part in parts]),
        block_diag(*(part.cov for part in parts)),
    )
    numbers = [fit.shared.replicates.numbers for fit in fits if fit.shared.replicates]
    draws = [part.draws for part in parts if part.draws is not None]
    if numbers:
        shared = reduce(np.intersect1d, numbers)
        kept = (own[np.isin(which, shared)] for own, which in zip(draws, numbers, strict=True))
        return JointEstimate.from_draws(value, np.hstack(list(kept)))
    if cluster is not None:
        blocks = []
        for fit, gradient, rows in zip(fits, from_apos, places, strict=True):
            blocks.append(np.zeros((len(gradient), cluster.shape[-1])))
            blocks[-1][:, rows] = gradient @ fit.influence
        own = block_diag(*(np.ones_like(part.cov) for part in parts)) > 0
        cov = np.where(own, cov, covariance(np.vstack(blocks), cluster))
    return JointEstimate(value, cov, None)
