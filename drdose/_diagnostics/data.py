"""Trouble that shows in the data before anything is fitted."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design import Design
from .._errors import FewClustersWarning, Note, PointMassWarning
from .._moments import effective_size, quantiles
from .._strata import Strata
from .._strata.count import LEAST_CLUSTERS
from .._strata.doses import POINT_MASS, DoseDistribution, nearest, positions
from .._strata.masses import LEAST_AT_MASS, stand_out
from .._types import Array

_FEW_CLUSTERS = 30
_FEW_DF = 8  # below which the US National Center for Health Statistics has an estimate reviewed
_MOST_IN_A_STRATUM = 6
_HISTOGRAM_BINS = 40
_SLACK = 1e-3


@dataclass(frozen=True)
class DoseHistogram:
    """The share of all rows in each bin (left, right] of ``edges``, which span the support.

    Attributes
    ----------
    reach
        The support, with the slack that lets its ends count as inside it when they are rounded.
    heaps, heap_rows
        The lowest and the highest dose, if outside that and common enough to be a point mass.
    median
        Of all rows' doses, weighted; NaN if an earlier format did not keep it.
    counted
        Whether all doses are whole numbers from 0 up, of which the support holds two or more.
    """

    edges: Array
    share: Array
    reach: tuple[float, float]
    heaps: Array
    heap_rows: Array
    median: float
    counted: bool


def median_dose(doses: Array, weights: Array, masses: Array) -> float:
    """The lowest dose with half of the weight at or below it. Unless it is a point mass, it is
    rounded to the fourth digit of the quartiles' distance, so that it is no row's own dose.
    """
    low, median, high = quantiles(doses, weights, np.array([0.25, 0.5, 0.75]))
    if median in masses or low == high:
        return float(median)
    return round(float(median), 3 - math.floor(math.log10(high - low)))


def _bins(doses: DoseDistribution, support: tuple[float, float]) -> Array:
    """For tied doses, each bin holds whole cells about them, or it would show a false spike."""
    edges = np.linspace(*support, _HISTOGRAM_BINS + 1)
    if not doses.tied:
        return edges
    cuts, _ = doses.scale(support, 0.0)
    first, last = positions(doses.values, np.array(support))
    if len(cuts) > 2:
        cuts[0] = min(cuts[0], 2 * doses.values[first] - cuts[1])
        cuts[-1] = max(cuts[-1], 2 * doses.values[last - 1] - cuts[-2])
    return (
        cuts
        if len(cuts) <= len(edges)
        else np.union1d(nearest(cuts, cuts, edges[1:-1]), cuts[[0, -1]])
    )


def histogram(
    doses: DoseDistribution, strata: Strata, share: float, counts: Array, median: float
) -> DoseHistogram:
    """``share`` is that of the rows that ``doses`` describes, and ``counts`` its rows by dose."""
    support = strata.support
    edges = _bins(doses, support)
    # The slack is small on the strata's scale, and passes next to no rows.
    ends, outward = strata.spacing(np.array(support)), np.array([-_SLACK, _SLACK])
    low, high = strata.spacing.inverse(ends + outward * np.ptp(ends))
    below = doses.share_up_to(np.array(support)) + outward * max(1, 2.5 / _SLACK / counts.sum())
    first, last = np.searchsorted(doses.below, below[0]), np.searchsorted(doses.below, below[1]) - 1
    if first > 0:
        low = max(low, min(doses.cuts[first], support[0]))
    if last < len(doses.values):
        high = min(high, max(doses.cuts[last], support[1]))
    values, counts = doses.values[[0, -1]], counts[[0, -1]]
    heaps = ((values < low) | (values > high)) & (counts >= LEAST_AT_MASS)
    shares, reach = share * np.diff(doses.share_up_to(edges)), (float(low), float(high))
    counted = values[0] >= 0 and not (doses.values % 1).any() and np.ptp(np.floor(support)) >= 2
    return DoseHistogram(edges, shares, reach, values[heaps], counts[heaps], median, bool(counted))


def curve_dose_notes(
    design: Design, doses: DoseDistribution, jumps: Array, models_dose: bool
) -> list[Note]:
    notes = []
    for mass in design.masses:
        share = design.weights @ (design.dose == mass) / design.weights.sum()
        model = " A logistic model gives each unit's probability of that dose." * models_dose
        curve = f"the curve is fitted to the other doses.{model}"
        if mass not in jumps:
            curve = (
                f"it lies on the curve like any other.{model} If the outcome may jump at such a "
                f"dose, pass point_mass={design.masses.tolist()}."
            )
        text = (
            f"{share:.0%} of rows have {design.dose_name} = {mass:.12g}, a point mass. It is a "
            f"stratum of its own, and {curve}"
        )
        notes.append(Note(text, topic=f"point mass at {mass}"))
    if doses.few and not doses.discrete:
        text = (
            f"{design.dose_name} takes only {len(doses.values) + len(design.masses)} values. "
            "Between them the curve only interpolates."
        )
        notes.append(Note(text, topic="few doses"))
    return notes


def heap_notes(
    design: Design,
    doses: DoseDistribution,
    automatic: bool,
    to_add_masses: Callable[[Array], str | None],
) -> list[Note]:
    """On a common dose that is no point mass. ``automatic`` is whether those were looked for."""
    heaviest = int(doses.share.argmax())
    share = doses.share[heaviest] * design.weights[design.off_mass].sum() / design.weights.sum()
    passed_over = automatic and not design.masses.size and stand_out(doses)[heaviest]
    if doses.discrete or not (share >= POINT_MASS or passed_over):
        return []
    dose, remedies = doses.values[heaviest], []
    text = (
        f"{share:.0%} of rows have {design.dose_name} = {dose:g}, which no continuous "
        "treatment model can describe, so the estimates depend on the outcome model."
    )
    if masses := to_add_masses(np.array([dose])):
        remedies.append(f"Unless that is mere rounding, pass {masses}.")
    plain = design.dose_expression is None and design.treatment_effects is None
    if plain and doses.values[0] >= 0 and (doses.values % 1 == 0).all():
        remedies.append("If the dose is a count, try treatment_family='negative_binomial'.")
    return [Note.warning(PointMassWarning, " ".join([text, *remedies]), "heap")]


def cluster_notes(design: Design, fewest: float = math.inf) -> list[Note]:
    """``fewest`` is the effective number of clusters in the thinnest stratum."""
    if design.survey is not None:
        return _survey_notes(design.sampling.df or 0, fewest)
    if not design.has_clusters:
        return []
    sizes = np.bincount(min(design.sampling.factors, key=np.max), design.weights)
    effective = effective_size(sizes)
    if len(sizes) >= _FEW_CLUSTERS and effective >= _FEW_CLUSTERS / 2 and fewest >= LEAST_CLUSTERS:
        return []
    in_strata = math.isfinite(fewest)
    text = (
        f"{design.labels['cluster']} has {len(sizes)} clusters, in effect {effective:.0f} of equal "
        f"size{f', and {fewest:.0f} in the thinnest stratum' * in_strata}. With so few, intervals "
        f"may be too narrow and tests unreliable. Use {'fewer strata, or ' * in_strata}a finer "
        "level of clustering if the design allows it."
    )
    if len(sizes) <= _MOST_IN_A_STRATUM:
        text = (
            f"If {design.labels['cluster']} holds a survey's PSUs, numbered anew in each stratum, "
            "then those of one number were taken for one cluster. Pass the design instead, as "
            f"survey=drdose.Survey(weights=..., strata=..., psu=...). {text}"
        )
    return [Note.warning(FewClustersWarning, text, "clusters")]


def _survey_notes(df: int, fewest: float) -> list[Note]:
    if df >= _FEW_DF and fewest >= LEAST_CLUSTERS:
        return []
    thinnest = f", and the thinnest stratum of the dose has in effect {fewest:.0f} PSUs"
    text = (
        f"The survey's design leaves these rows {df} degrees of freedom"
        f"{thinnest * math.isfinite(fewest)}. With so few, intervals may be too narrow and tests "
        f"unreliable. Use {'fewer strata, or ' * math.isfinite(fewest)}more of the survey."
    )
    return [Note.warning(FewClustersWarning, text, "clusters")]
