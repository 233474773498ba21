"""Whether every kind of row is seen in every stratum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._apo.problem import NodeDesign
from .._errors import Note, OverlapWarning
from .._moments import effective_size
from .._outcome.sample import Sample
from .._treatment.base import Distribution
from .._types import Array

_LEAST_ROWS = 10
_LEAST_EFFICIENCY = 0.1
_MOST_CAP_SHARE = 0.1
# With perfect overlap, 1/(m + 1) of all rows exceed the largest of a stratum's m. Allow for luck.
_CAP_LUCK = 12
_MOST_ROWS = 50_000


@dataclass(frozen=True)
class Overlap:
    """For each of the unslid partition's Q strata; ``flagged`` ones raised an OverlapWarning."""

    ess: Array
    max_share: Array
    cap_share: Array
    flagged: Array


def overlap(
    sample: Sample,
    nodes: NodeDesign,
    distribution: Distribution,
    kappa: Array,
    dose_name: str,
    labels: list[str],
) -> tuple[Overlap, list[Note]]:
    notes = []
    cuts = sample.cuts[0]
    # Rows are sorted by dose, so every k-th row of a large sample is a fine stand-in for all.
    some = slice(None, None, -(-len(kappa) // _MOST_ROWS) if distribution.splittable else 1)
    mass = sample.weights[some] / sample.weights[some].sum()
    table, troubles = [], []
    for q in range(len(cuts) - 1):
        rows, own = slice(cuts[q], cuts[q + 1]), nodes.rule.of(q)
        weights, count = sample.weights[rows] * kappa[rows], cuts[q + 1] - cuts[q]
        beyond = distribution.take(some).kappa(nodes.window[own]) > kappa[rows].max() * (1 + 1e-9)
        by_node = nodes.rule.weights[own] * (beyond @ mass)
        ess, cap_share = effective_size(weights), np.clip(by_node.sum(), 0, 1)
        # Past a stratum's last observed dose the cap can bind for everyone, whatever the overlap.
        doses, seen = nodes.rule.nodes[own], sample.dose[rows]
        between = by_node[(seen[0] <= doses) & (doses <= seen[-1])].sum()
        reasons = []
        if ess < max(_LEAST_ROWS, _LEAST_EFFICIENCY * effective_size(sample.weights[rows])):
            reasons.append(f"its {count} rows are worth {ess:.1f}")
        if between > max(_MOST_CAP_SHARE, _CAP_LUCK / count):
            reasons.append(
                f"{cap_share:.0%} of predictions are for cases rarer than any seen there"
            )
        if reasons:
            troubles.append(f"{labels[q]}, where {' and '.join(reasons)}")
        table.append((ess, weights.max() / weights.sum(), cap_share, bool(reasons)))
    if troubles:
        notes.append(
            Note.warning(
                OverlapWarning,
                f"Poor overlap for {dose_name} in {'; and '.join(troubles)}. These "
                "estimates rest on a few rows or on the outcome model, and through the curve's fit "
                "they can distort the whole curve. Intervals and tests, above all with n_boot=0, "
                "may overstate the evidence. Narrow the support, try a treatment_family with "
                "heavier tails, or keep only rows that could get these doses. See overlap().",
            )
        )
    ess, max_share, cap_share, flagged = np.array(table).T
    return Overlap(ess, max_share, cap_share, flagged.astype(bool)), notes


def weight_notes(weights: Array, sampling_weights: Array) -> list[Note]:
    """For an outcome regression that weights all rows, those outside the strata too."""
    ess = effective_size(weights)
    if ess >= _LEAST_EFFICIENCY * effective_size(sampling_weights):
        return []
    text = (
        f"This method weights every row, inside the strata or not. Its {len(weights)} rows are "
        f"worth {ess:.0f}, and one carries {weights.max() / weights.sum():.0%} of the weight. "
        "Try a treatment_family with heavier tails, or method='augmented'."
    )
    return [Note.warning(OverlapWarning, text)]
