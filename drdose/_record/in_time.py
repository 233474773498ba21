"""The fits at several horizons, moved as little as possible so that no later risk is lower.

The true risks are in that order, so this brings the estimates no further from them. Standard
errors stay as they were.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from .._curve.basis import WithMasses
from .._errors import Note
from .._inference.intervals import JointEstimate
from .._outcome.links import Link
from .._types import Array
from .records import FEW_EVENTS, CurveRecord, ShiftRecord, SlopeRecord, compared_values

_GRID, _MOST_STEPS = 401, 50
_MARGIN = 1e-5  # on the link's scale, which keeps the order between the grid's doses too
_NOTE = Note(
    "The estimates at two horizons crossed by chance. They were moved as little as possible to put "
    "them in order, so they differ from a fit at one horizon alone.",
    topic="horizons",
)


def in_order_of_time(records: list[Any]) -> list[Any]:
    """For the whole population and for each group. ``records`` are by rising horizon."""
    if isinstance(records[0], SlopeRecord):  # A slope may rise or fall with time.
        return records
    found = _ordered(records)
    if records[0].groups is None:
        return found
    by_label = [dict(zip(r.groups.labels, r.groups.records, strict=True)) for r in records]
    for label in by_label[-1]:
        having = [groups for groups in by_label if label in groups]
        for groups, record in zip(having, _ordered([g[label] for g in having]), strict=True):
            groups[label] = record
    return [_with_groups(r, tuple(g.values())) for r, g in zip(found, by_label, strict=True)]


def _with_groups(record: Any, records: tuple[Any, ...]) -> Any:
    groups = replace(record.groups, records=records)
    if groups.estimates is not None:
        pairs = zip(records, compared_values(records), strict=True)
        values = np.concatenate([r.estimates.value[places] for r, places in pairs])
        groups = replace(groups, estimates=_moved(groups.estimates, values))
    if groups.curve is not None:
        values = np.concatenate([r.curve.value for r in records])
        groups = replace(groups, curve=_moved(groups.curve, values))
    return replace(record, groups=groups)


def _moved(joint: JointEstimate, value: Array) -> JointEstimate:
    draws = None if joint.draws is None else joint.draws + (value - joint.value)
    return replace(joint, value=value, draws=draws)


def _ordered(records: list[Any]) -> list[Any]:
    """A curve through a handful of events can run off, and would take the later ones with it."""
    few = sum(record.spec.follow_up.n_events < FEW_EVENTS for record in records)
    return records[:few] + _in_order(records[few:]) if len(records) > few + 1 else records


def _in_order(records: list[Any]) -> list[Any]:
    sign = -1 if records[0].spec.follow_up.measure == "survival" else 1
    values = sign * np.array([record.estimates.value for record in records])
    # A shift's values are the observed mean, and the differences from it.
    level = values[:, :1] * (np.arange(values.shape[1]) > 0) * isinstance(records[0], ShiftRecord)
    means = values + level
    highest, lowest = np.maximum.accumulate(means), np.minimum.accumulate(means[::-1])[::-1]
    changes = (highest + lowest) / 2 - means
    if isinstance(records[0], ShiftRecord):
        changes[:, 1:] -= changes[:, :1]
    found = [
        replace(r, estimates=_moved(r.estimates, r.estimates.value + sign * change))
        for r, change in zip(records, changes, strict=True)
    ]
    moved = bool(changes.any())
    if isinstance(records[0], CurveRecord) and (curves := _curves(records, sign)):
        found = [replace(r, curve=_moved(r.curve, c)) for r, c in zip(found, curves, strict=True)]
        moved = True
    return [replace(record, notes=(*record.notes, _NOTE)) for record in found] if moved else records


def _curves(records: list[CurveRecord], sign: int) -> list[Array] | None:
    """The coefficients of the nearest curves that are in order; None if they are already.

    Each curve is compared with the next on that one's link, on which a risk's order is linear.
    """
    jumps = np.array(records[0].jumps)
    links = [Link(r.curve_link, r.curve_link_parameter) for r in records]
    doses = np.append(np.setdiff1d(records[0].basis.grid(_GRID), jumps), jumps)
    designs = [WithMasses(record.basis, jumps).at(doses) for record in records]
    thetas, start = [record.curve.value for record in records], np.zeros(0)
    held = np.zeros((len(records) - 1, len(doses)), dtype=bool)
    for step in range(_MOST_STEPS):
        etas = np.array([design @ theta for design, theta in zip(designs, thetas, strict=True)])
        carried, rates = np.stack(list(map(_carried, etas, links, links[1:])), axis=1)
        short = sign * (carried - etas[1:])
        unit = np.abs(etas).max() if links[0].identity else 1.0
        if (short <= unit * (-_MARGIN / 2 if step else 1e-12)).all():
            return thetas if step else None
        if not step:
            from_unit = block_diag(*map(_from_unit, records, links))
            start = np.zeros(len(from_unit))
        # Of each stretch that is out of order, the worst dose and a few others are held in order.
        short += unit * _MARGIN
        beside = np.pad(short, ((0, 0), (1, 1)), constant_values=-np.inf)
        worst = (short >= beside[:, :-2]) & (short >= beside[:, 2:])
        held |= (short > 0) & (worst | np.isin(doses, jumps) | (np.arange(len(doses)) % 10 == 0))
        every, earlier = block_diag(*designs), np.flatnonzero(held)
        rows = sign * (every[earlier + len(doses)] - rates[held][:, None] * every[earlier])
        rows = rows @ from_unit
        start = _least_distance(rows, short[held] + rows @ start)
        changes = np.split(from_unit @ start, np.cumsum([len(theta) for theta in thetas])[:-1])
        thetas = [record.curve.value + c for record, c in zip(records, changes, strict=True)]
    return thetas


def _carried(eta: Array, own: Link, other: Link) -> Array:
    """The same means on another link, and the derivative of that."""
    if own == other:
        return np.array([eta, np.ones_like(eta)])
    found = other(mu := own.inverse(eta))
    return np.array([found, own.slope(eta, mu) / other.slope(found, mu)])


def _from_unit(record: CurveRecord, link: Link) -> Array:
    """Changes of the coefficients that are each of length 1, and at right angles.

    Length is that of the change in the curve over the strata, each counted for its rows. So a curve
    gives way where the data hold it least. Between tied doses it is held a little too.
    """
    rule, rows, grid = record.rule, record.strata.n, record.basis.grid(_GRID)
    design = WithMasses(record.basis, np.array(record.jumps)).at(np.append(rule.nodes, grid))
    counts = np.append(rule.spread(rows) * np.abs(rule.weights), [rows.mean() / _GRID] * _GRID)
    eta = design @ record.curve.value
    slope = np.abs(link.slope(eta, link.inverse(eta)))
    size = np.maximum(slope, slope.mean() / 10) * np.sqrt(counts)
    return np.linalg.pinv(np.linalg.qr(size[:, None] * design, mode="r"))


def _least_distance(rows: Array, least: Array) -> Array:
    """The shortest z with ``rows @ z`` at least ``least``, by Lawson and Hanson's method."""
    unit = np.abs(least).max()
    system, target = np.vstack([rows.T, least / unit]), np.eye(rows.shape[1] + 1)[-1]
    residual = system @ nnls(system, target, maxiter=50 * len(least))[0] - target
    return -unit * residual[:-1] / residual[-1]
