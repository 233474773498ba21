"""Stratum edges, slides and δ: the user's, checked, or chosen from the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from .._errors import DoseResponseError, ExtrapolationWarning, Note
from .._options import between, interval, numbers, whole
from .._types import Array
from .count import (
    CENTRAL,
    FEWEST_STRATA,
    LEAST_CLUSTERS,
    LEAST_ROWS,
    SampleInformation,
)
from .doses import DoseDistribution, nearest
from .scale import DoseScale
from .strata import Strata, labels

_SLIDES = 4
_MOST_STRATA = 500  # over all slides
_MOST_CELLS = 1_000_000_000  # strata times rows: the influence function takes 8 bytes for each
# The smallest stratum should hold at least this much of an equal share of the rows.
_FAIR_SHARE = 1 / 3
# And this much at the ends of the default strata, where wide ones would have uneven weights 1/π.
_FAIR_IN_TAILS, _FAIR_IN_CLUSTERS = 1 / 5, 1 / 2
_FEWEST_IN_TAILS = 6
LEAST_IN_GROUP = 5
_BLENDS = (0.0, 0.25, 0.5, 0.75, 1.0)


Spacing = Callable[[DoseDistribution, tuple[float, float], bool], DoseScale]


def choose_strata(
    doses: DoseDistribution,
    masses: Array,
    name: str,
    information: SampleInformation,
    spacing: Spacing,
    *,
    strata: object,
    slides: object,
    support: object,
    delta: object,
) -> Strata:
    """Settle the four options for a dose called ``name``, from the rows at no point mass."""
    n = information.n
    given = {"strata": strata, "slides": slides, "support": support, "delta": delta}
    chosen = [option for option, value in given.items() if value is None]
    limits = None if support is None else interval("support", support)
    n_slides = _SLIDES if slides is None else whole("slides", slides, 1)
    notes = []
    # Tied doses need edges between the ties, unless the user has fixed where edges fall.
    snap = doses.discrete or len(doses.values) < n / 2

    if strata is None or isinstance(strata, Real):
        count = information.default_count if strata is None else whole("strata", strata, 1)
        _check_size(count, n_slides, n)
        # A few wide strata cannot go into the tails: their weights 1/π would be too uneven.
        tails = information.tails and not limits and count >= _FEWEST_IN_TAILS
        covered = core = span = limits or doses.support(CENTRAL, skip_mass=not masses.size)
        fair = _FAIR_SHARE
        if tails:
            covered, core, span = information.ranges(doses, skip_mass=not masses.size)
            fair = float(np.clip(count * LEAST_ROWS / 2 / n, _FAIR_IN_TAILS, 1))
        check_rows(doses, np.array(core), name)
        scale = spacing(doses, span, tails)
        even = partial(_even_edges, doses, core, scale, snap=snap, exact=limits is not None)
        edges = even(count, fair)
        if strata is None:
            # Where clusters are scarce, the strata are first made more even, and then fewer.
            for fewer in range(count - (not tails), FEWEST_STRATA - 1, -1):
                if information.clusters(_out_to(edges, span)).min() >= LEAST_CLUSTERS:
                    break
                edges = even(fewer, fair := max(fair, _FAIR_IN_CLUSTERS * tails))
            least = _mean_share(doses, edges) * min(fair, _FAIR_SHARE) / 2
            edges = _merge_thin(doses, edges, least)
        elif count > 2 * (len(edges) - 1) or count > len(doses.values):
            raise DoseResponseError(
                f"strata={count} is too many for the distinct values of {name!r}: most strata "
                "would be empty. Ask for fewer, or leave strata out."
            )
        elif len(edges) - 1 < count:
            notes.append(Note(f"Tied doses allow only {len(edges) - 1} of the {count} strata."))
    else:
        edges = _given_edges(strata, limits)
        _check_size(len(edges) - 1, n_slides, n)
        edges = _without_emptied(doses, edges, masses)
        check_rows(doses, edges, name)
        covered = core = span = float(edges[0]), float(edges[-1])
        scale = spacing(doses, span, False)
        chosen = [option for option in chosen if option != "support"]
        snap = doses.discrete
    check_rows(doses, edges, name)
    if limits is not None:
        notes += _beyond_the_doses(doses, edges, name)

    partitions = _slide(doses, information, edges, span, scale, n_slides, snap)
    notes += _slide_notes(len(partitions), slides, n_slides)
    if delta is not None:
        half = between("delta", delta, 0)
        between("delta", half, 1e-12 * float(np.ptp(doses.values)))  # or the window rounds to 0
    elif doses.discrete:
        half = 0.5
    else:
        half = min((edges[-1] - edges[0]) / 200, np.diff(edges).min() / 20)
    return Strata(
        partitions,
        covered,
        core,
        span,
        masses,
        bool(span[0] in doses.values),
        scale,
        float(half),
        tuple(chosen),
        tuple(notes),
    )


def group_strata(
    shared: Strata,
    doses: DoseDistribution,
    name: str,
    information: SampleInformation,
    slides: object,
) -> Strata:
    """The whole population's edges and δ, slid as far as this group's rows allow.

    A default stratum at either end joins its neighbour if the group has too few rows in it.
    """
    edges, (low, high), reach = shared.partitions[0], shared.support, shared.span
    if shared.support != shared.span:
        own = information.ranges(doses, skip_mass=False)[-1]
        reach = max(reach[0], own[0]), min(reach[1], own[1])
        rows = np.diff(doses.share_up_to(edges)) * information.n
        if len(edges) > 3 and rows[0] < LEAST_IN_GROUP + 1:
            edges, low = np.delete(edges, 1), max(low, reach[0])
        if len(edges) > 3 and rows[-1] < LEAST_IN_GROUP + 1:
            edges, high = np.delete(edges, -2), min(high, reach[1])
    check_rows(doses, edges, name)
    n_slides = _SLIDES if slides is None else whole("slides", slides, 1)
    core, snap = _out_to(edges, shared.core), doses.discrete
    partitions = _slide(doses, information, core, shared.span, shared.spacing, n_slides, snap)
    return replace(
        shared,
        partitions=partitions,
        support=(low, high),
        reach=reach,
        closed=bool(edges[0] in doses.values),
        notes=tuple(_slide_notes(len(partitions), slides, n_slides)),
    )


def _slide_notes(found: int, given: object, asked: int) -> list[Note]:
    if given is None or found == asked:
        return []
    return [Note(f"Only {found} of the {asked} slides give distinct, non-empty strata.")]


def _out_to(edges: Array, ends: tuple[float, float]) -> Array:
    return np.array([ends[0], *edges[1:-1], ends[1]])


def _even_edges(
    doses: DoseDistribution,
    support: tuple[float, float],
    scale: DoseScale,
    count: int,
    fair: float,
    snap: bool,
    exact: bool,
) -> Array:
    """Equal widths on the scale, moved towards equal shares until the thinnest is ``fair``."""
    targets = np.linspace(0, 1, count + 1)
    candidates = []
    for blend in _BLENDS:
        cuts, places = doses.scale(support, blend, scale)
        if snap and (doses.discrete or blend or not exact):
            edges = nearest(cuts, places, targets)
        else:
            edges = np.interp(targets, places, cuts) if blend else scale.spaced(support, count + 1)
        thinnest = np.diff(doses.share_up_to(edges)).min() / _mean_share(doses, edges)
        if thinnest >= fair - 1e-9 and len(edges) == count + 1:
            return edges
        candidates.append((min(round(thinnest, 9), fair), len(edges), -blend, edges))
    return max(candidates, key=lambda candidate: candidate[:3])[-1]


def _mean_share(doses: DoseDistribution, edges: Array) -> float:
    return float(np.diff(doses.share_up_to(edges)).mean())


def _merge_thin(doses: DoseDistribution, edges: Array, least: float) -> Array:
    """Join each stratum with a share under ``least`` to its thinner neighbour."""
    while len(edges) > 2:
        share = np.diff(doses.share_up_to(edges)).round(12)
        thinnest = int(share.argmin())
        if share[thinnest] >= least - 1e-12:
            break
        beside = np.concatenate([[np.inf], share, [np.inf]])[[thinnest, thinnest + 2]]
        edges = np.delete(edges, thinnest + int(beside.argmin()))
    return edges


def _slide(
    doses: DoseDistribution,
    information: SampleInformation,
    edges: Array,
    span: tuple[float, float],
    scale: DoseScale,
    slides: int,
    snap: bool,
) -> tuple[Array, ...]:
    """Move each edge a fraction of the way to the next, and keep the partial strata at the ends.

    Every partition then holds every row, so a heap at an end counts as often as any other. A
    stratum with too few rows for a mean of its own joins its neighbour. The outer edges are then
    moved out to the ``span``.
    """
    cuts, at = doses.scale((edges[0], edges[-1]), 0.0)[0], scale(edges)
    core, partitions = edges[[0, -1]], [edges := _out_to(edges, span)]
    seen = {doses.share_up_to(edges).tobytes()}
    thinnest = np.diff(doses.share_up_to(edges)).min()
    enough = LEAST_ROWS / information.n
    least = min(float(np.clip(thinnest / 4, enough / 2, enough)), thinnest)
    for j in range(1, slides if len(edges) > 2 else 1):
        slid = scale.inverse(at[:-1] + j / slides * np.diff(at))
        slid = np.union1d(nearest(cuts, cuts, slid) if snap else slid, core)
        slid = _merge_thin(doses, _out_to(slid, span), least)
        if information.clusters(slid).min() < LEAST_CLUSTERS:
            slid = _merge_thin(doses, slid, thinnest / 2)
        share = doses.share_up_to(slid).tobytes()
        if share not in seen:
            seen.add(share)
            partitions.append(slid)
    return tuple(partitions)


def _without_emptied(doses: DoseDistribution, edges: Array, masses: Array) -> Array:
    """Drop the given strata that held a point mass and nothing else."""
    for mass in masses[(edges[0] <= masses) & (masses <= edges[-1])]:
        q = int(np.clip(np.searchsorted(edges, mass) - 1, 0, len(edges) - 2))
        if len(edges) > 2 and np.diff(doses.share_up_to(edges))[q] <= 0:
            edges = np.delete(edges, q + (q == len(edges) - 2))
    return edges


def _repeats(values: Any) -> bool:
    """Whether these are many and mostly alike, as a column's labels are and edges are not."""
    return len(values) >= 10 and 2 * len(set(map(str, values))) <= len(values)


def _given_edges(strata: object, support: tuple[float, float] | None) -> Array:
    column = isinstance(strata, list | tuple) or getattr(strata, "ndim", 0) == 1
    if isinstance(strata, str) or (column and _repeats(strata)):
        raise DoseResponseError(
            f"strata={strata if isinstance(strata, str) else '<a column>'!r} is not valid. These "
            "are strata of the dose, not of a survey's design: pass a count, or their edges. For a "
            "design, pass survey=drdose.Survey(weights=..., strata=..., psu=...)."
        )
    edges = numbers("strata", strata)
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise DoseResponseError(
            f"strata={edges.tolist()} is not valid. Pass a count, or two or more edges in "
            "increasing order."
        )
    if support is not None and support != (edges[0], edges[-1]):
        raise DoseResponseError(
            f"support={support} differs from the outer edges in strata. Edges set the support, "
            "so leave it out, or pass a count of strata with it."
        )
    return edges


def _beyond_the_doses(doses: DoseDistribution, edges: Array, name: str) -> list[Note]:
    """If most of an end stratum lies there."""
    low, high = doses.cuts[[0, -1]]
    if low <= edges[:2].mean() and high >= edges[-2:].mean():
        return []
    text = (
        f"The support runs from {edges[0]:g} to {edges[-1]:g}, but {name} only from "
        f"{doses.values[0]:.4g} to {doses.values[-1]:.4g}, apart from any point mass. Beyond those "
        "doses the estimates rest on the outcome model alone. Pass a narrower support."
    )
    return [Note.warning(ExtrapolationWarning, text)]


def _check_size(count: int, slides: int, n: int) -> None:
    most = min(_MOST_STRATA, _MOST_CELLS // n)
    if count + (slides - 1) * max(count - 1, 1) > most:
        raise DoseResponseError(
            f"{count:,} strata in {slides:,} slides are too many: the limit for these data is "
            f"{most} strata over all slides. Lower strata or slides."
        )


def check_rows(doses: DoseDistribution, edges: Array, name: str) -> None:
    empty = np.flatnonzero(np.diff(doses.share_up_to(edges)) <= 0)
    if empty.size:
        raise DoseResponseError(
            f"No row has {name!r} in {labels(edges)[empty[0]]}; doses run from "
            f"{doses.values[0]:g} to {doses.values[-1]:g}. Change strata or support so that "
            "every stratum holds rows."
        )
