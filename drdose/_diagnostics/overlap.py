"""Whether every kind of row is seen in every stratum."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._errors import Note, OverlapWarning
from .._results.record import OverlapRecord
from .._strata.edges import label
from .._treatment.base import Distribution
from .._types import Array

if TYPE_CHECKING:
    from .._plan import Plan

_LEAST_ROWS = 10
_LEAST_EFFICIENCY = 0.1
_MOST_CAP_SHARE = 0.1
# With perfect overlap, 1/(m + 1) of all rows exceed the largest of a stratum's m. Allow for luck.
_CAP_LUCK = 12
_MOST_ROWS = 50_000


def overlap(
    plan: Plan, distribution: Distribution, kappa: Array, notes: list[Note]
) -> OverlapRecord:
    sample, nodes, edges = plan.problem.sample, plan.problem.nodes, plan.strata.partitions[0]
    cuts = sample.cuts[0]
    # Rows are sorted by dose, so every k-th row of a large sample is a fine stand-in for all.
    some = slice(None, None, -(-len(kappa) // _MOST_ROWS) if distribution.index else 1)
    mass = sample.weights[some] / sample.weights[some].sum()
    table = []
    for q in range(len(cuts) - 1):
        rows, own = slice(cuts[q], cuts[q + 1]), nodes.rule.of(q)
        weights = sample.weights[rows] * kappa[rows]
        beyond = distribution.take(some).kappa(nodes.window[own]) > kappa[rows].max() * (1 + 1e-9)
        cap_share = nodes.rule.weights[own] @ (beyond @ mass)
        ess, max_share = effective_size(weights), weights.max() / weights.sum()
        table.append((ess, max_share, cap_share, effective_size(sample.weights[rows])))
    ess, max_share, cap_share, size = np.array(table).T
    flagged = ess < np.maximum(_LEAST_ROWS, _LEAST_EFFICIENCY * size)
    flagged |= cap_share > np.maximum(_MOST_CAP_SHARE, _CAP_LUCK / np.diff(cuts))
    if flagged.any():
        details = "; ".join(
            f"{label(edges[q], edges[q + 1])}: {ess[q]:.0f} effective rows of "
            f"{cuts[q + 1] - cuts[q]}, and {cap_share[q]:.0%} of all rows are less likely to get "
            "these doses than any row that did"
            for q in np.flatnonzero(flagged)
        )
        notes.append(
            Note.warning(
                OverlapWarning,
                f"Poor overlap for {plan.design.dose_name} in {details}. Estimates there lean on "
                "the outcome model, and intervals may be too narrow. Narrow the support, use "
                "fewer strata, try a treatment_family with heavier tails, or keep only rows that "
                "could get these doses. See overlap().",
            )
        )
    return OverlapRecord(ess, max_share, cap_share, flagged)


def weight_notes(plan: Plan, weights: Array) -> list[Note]:
    """For an outcome regression that weights all rows, those outside the strata too."""
    ess = effective_size(weights)
    if ess >= _LEAST_EFFICIENCY * effective_size(plan.design.weights):
        return []
    text = (
        f"This method weights every row, inside the strata or not. Its {len(weights)} rows are "
        f"worth {ess:.0f}, and one carries {weights.max() / weights.sum():.0%} of the weight. "
        "Try a treatment_family with heavier tails, or method='augmented'."
    )
    return [Note.warning(OverlapWarning, text)]


def effective_size(weights: Array) -> float:
    """Kish's effective number of rows."""
    return float(weights.sum() ** 2 / (weights @ weights))
