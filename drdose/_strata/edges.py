"""Stratum edges, slides and δ: the user's, checked, or chosen from the data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np

from .._errors import DoseResponseError, Note
from .._options import between, interval, numbers, whole
from .._types import Array
from .count import FEWEST_STRATA, LEAST_CLUSTERS, SampleInformation
from .doses import DoseDistribution, nearest

_TAIL = 0.05
_SLIDES = 4
_MOST_STRATA = 500  # over all slides
_MOST_CELLS = 1_000_000_000  # strata times rows: the influence function takes 8 bytes for each
# The smallest stratum should hold at least this much of an equal share of the rows.
_FAIR_SHARE = 1 / 3
_BLENDS = (0.0, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class Strata:
    """The edges of each partition, the unslid one first, and the window's half-width."""

    partitions: tuple[Array, ...]
    delta: float
    chosen: tuple[str, ...]
    notes: tuple[Note, ...]

    @property
    def support(self) -> tuple[float, float]:
        return float(self.partitions[0][0]), float(self.partitions[0][-1])

    @property
    def left(self) -> Array:
        return np.concatenate([edges[:-1] for edges in self.partitions])

    @property
    def right(self) -> Array:
        return np.concatenate([edges[1:] for edges in self.partitions])

    @property
    def slide(self) -> Array:
        counts = [len(edges) - 1 for edges in self.partitions]
        return np.repeat(np.arange(len(counts)), counts)

    def labels(self, slide: int = 0) -> list[str]:
        return labels(self.partitions[slide])


def choose_strata(
    doses: DoseDistribution,
    name: str,
    information: SampleInformation,
    *,
    strata: object,
    slides: object,
    support: object,
    delta: object,
) -> Strata:
    """Settle the four options for a dose called ``name``."""
    n = information.n
    given = {"strata": strata, "slides": slides, "support": support, "delta": delta}
    chosen = [option for option, value in given.items() if value is None]
    limits = None if support is None else interval("support", support)
    n_slides = _SLIDES if slides is None else whole("slides", slides, 1)
    notes = []
    # Tied doses need edges between the ties, unless the user has fixed where edges fall.
    snap = doses.discrete or len(doses.values) < n / 2

    if strata is None or isinstance(strata, Real):
        covered = limits or doses.support(_TAIL)
        _check_rows(doses, np.array(covered), name)
        count = information.default_count(covered) if strata is None else whole("strata", strata, 1)
        _check_size(count, n_slides, n)
        edges = _even_edges(doses, covered, count, snap, exact=limits is not None)
        if strata is None:
            while count > FEWEST_STRATA and information.clusters(edges).min() < LEAST_CLUSTERS:
                count -= 1
                edges = _even_edges(doses, covered, count, snap, exact=limits is not None)
            edges = _merge_thin(doses, edges, _mean_share(doses, edges) * _FAIR_SHARE / 2)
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
        chosen = [option for option in chosen if option != "support"]
        snap = doses.discrete
    _check_rows(doses, edges, name)

    partitions = _slide(doses, edges, n_slides, snap)
    if slides is not None and len(partitions) < n_slides:
        notes.append(
            Note(
                f"Only {len(partitions)} of the {n_slides} slides give distinct, non-empty strata."
            )
        )
    if delta is not None:
        half = between("delta", delta, 0)
    elif doses.discrete:
        half = 0.5
    else:
        half = min((edges[-1] - edges[0]) / 200, np.diff(edges).min() / 20)
    return Strata(partitions, float(half), tuple(chosen), tuple(notes))


def _even_edges(
    doses: DoseDistribution, support: tuple[float, float], count: int, snap: bool, exact: bool
) -> Array:
    """Equal widths, moved towards equal shares only as far as the thinnest stratum needs."""
    targets = np.linspace(0, 1, count + 1)
    candidates = []
    for blend in _BLENDS:
        cuts, places = doses.scale(support, blend)
        if snap and (doses.discrete or blend or not exact):
            edges = nearest(cuts, places, targets)
        else:
            edges = np.interp(targets, places, cuts) if blend else np.linspace(*support, count + 1)
        thinnest = np.diff(doses.share_up_to(edges)).min() / _mean_share(doses, edges)
        if thinnest >= _FAIR_SHARE - 1e-9 and len(edges) == count + 1:
            return edges
        candidates.append((min(round(thinnest, 9), _FAIR_SHARE), len(edges), -blend, edges))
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


def _slide(doses: DoseDistribution, edges: Array, slides: int, snap: bool) -> tuple[Array, ...]:
    """Move each edge a fraction of the way to the next, so that slid strata stay in range."""
    partitions = [edges]
    seen = {doses.share_up_to(edges).tobytes()}
    least = np.diff(doses.share_up_to(edges)).min() / 2
    cuts, _ = doses.scale((edges[0], edges[-1]), 0.0)
    for j in range(1, slides):
        slid = edges[:-1] + j / slides * np.diff(edges)
        slid = _merge_thin(doses, nearest(cuts, cuts, slid) if snap else slid, least)
        share = doses.share_up_to(slid)
        if share[-1] > share[0] and share.tobytes() not in seen:
            seen.add(share.tobytes())
            partitions.append(slid)
    return tuple(partitions)


def _given_edges(strata: object, support: tuple[float, float] | None) -> Array:
    if isinstance(strata, str):
        raise DoseResponseError(
            f"strata={strata!r} is not valid. These are strata of the dose, not of a survey's "
            "design: pass their number, or their edges."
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


def _check_size(count: int, slides: int, n: int) -> None:
    most = min(_MOST_STRATA, _MOST_CELLS // n)
    if count + (slides - 1) * max(count - 1, 1) > most:
        raise DoseResponseError(
            f"{count:,} strata in {slides:,} slides are too many: the limit for these data is "
            f"{most} strata over all slides. Lower strata or slides."
        )


def _check_rows(doses: DoseDistribution, edges: Array, name: str) -> None:
    empty = np.flatnonzero(np.diff(doses.share_up_to(edges)) <= 0)
    if empty.size:
        raise DoseResponseError(
            f"No row has {name!r} in {labels(edges)[empty[0]]}; doses run from "
            f"{doses.values[0]:g} to {doses.values[-1]:g}. Change strata or support so that "
            "every stratum holds rows."
        )


def labels(edges: Array) -> list[str]:
    """A partition's strata as text, with enough decimals to show the narrowest."""
    decimals = 2 - math.floor(math.log10(np.diff(edges).min()))
    texts = [f"{round(edge, decimals) + 0.0:.12g}" for edge in edges.tolist()]
    return [f"({left}, {right}]" for left, right in pairwise(texts)]
