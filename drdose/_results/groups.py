"""Comparisons between the groups of ``by``."""

from __future__ import annotations

import json
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._data.subsets import label_of
from .._errors import DoseResponseError
from .._inference.intervals import (
    DerivedEstimate,
    JointEstimate,
    ReferenceDistribution,
    band_alpha,
    check_level,
)
from .._inference.shape import added_in_tests, linear_test, variance_function
from .._inference.wald import WaldTest
from .._linalg import slices
from .._record.records import GroupsRecord, compared_values
from .._types import Array
from .contrast import compared, comparison, on_scale
from .curve import FittedCurve, is_simultaneous
from .phi import among_supported, explained, in_design
from .shape import shape_contrasts

T = TypeVar("T")


class NoSuchGroupError(DoseResponseError, KeyError):
    """A group was asked for that the results do not have."""

    def __str__(self) -> str:
        return str(self.args[0])


class GroupMap(dict[Any, T]):
    """By label. Asking for a group that is not there says why."""

    def __init__(self, groups: GroupsRecord, values: list[T]) -> None:
        super().__init__(zip(map(json.loads, groups.labels), values, strict=True))
        self._name = groups.name
        self._left_out = {json.loads(label): why for label, why in groups.left_out.items()}

    def __missing__(self, label: Any) -> T:
        if (label := label_of(label)) in self:
            return self[label]
        if label in self._left_out:
            raise NoSuchGroupError(
                f"The group {self._name} = {label!r} could not be fitted. {self._left_out[label]}"
            )
        raise NoSuchGroupError(f"{self._name} has no group {label!r}. The groups are {list(self)}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def group_record(whole: Any, label: str) -> Any:
    """One group's, which knows its label, and holds its own fits at the earlier horizons."""
    groups = whole.groups
    record = groups.records[groups.labels.index(label)]
    names = record.spec.labels | {"group": f"{groups.name} = {json.loads(label)}"}
    earlier = [group_record(each, label) for each in whole.earlier if label in each.groups.labels]
    return replace(record, spec=replace(record.spec, labels=names), earlier=tuple(earlier))


def places_of(groups: GroupsRecord, labels: tuple[Any, Any]) -> list[int]:
    places = GroupMap(groups, list(range(len(groups.records))))
    if not all(isinstance(label, Hashable) for label in labels):
        raise DoseResponseError(f"Pass two of the groups {list(places)} as the first arguments.")
    return [places[label] for label in labels]


def signs_of(groups: GroupsRecord, pair: tuple[Any, Any]) -> Array:
    """1 for the first of two different groups, −1 for the second, and 0 for the rest."""
    (a, b), each = places_of(groups, pair), np.eye(len(groups.records))
    needs_two(groups, groups.estimates)
    if a == b:
        raise DoseResponseError(f"Both groups are {pair[0]!r}. Pass two different ones.")
    return each[a] - each[b]


def group_contrast(
    whole: FittedCurve,
    groups: GroupsRecord,
    pair: tuple[Any, Any],
    given: object,
    band: str,
    scale: str,
    alpha: float,
    ci: str,
) -> pd.DataFrame:
    check_level(alpha, ci)
    compare, doses = comparison(scale, whole.record.spec), whole.doses("doses", given)
    a, b = places_of(groups, pair)
    # A group with few rows at an end has a narrower support.
    for j in (a, b):
        if (own := groups.curves[j]).support != whole.record.support:
            doses = (
                doses[~own.outside(doses)]
                if given is None
                else FittedCurve(own).doses("doses", doses)
            )
    joint = needs_two(groups, groups.curve)
    owners = slices(np.cumsum([0, *(len(record.curve.value) for record in groups.curves)]))

    def difference(at: Array) -> tuple[DerivedEstimate, Array, Array]:
        value, size, gradient = 0.0 * at, 0.0 * at, np.zeros((len(at), len(joint.value)))
        draws = None if joint.draws is None else np.zeros((len(joint.draws), len(at)))
        for sign, j in ((1, a), (-1, b)):
            record = groups.curves[j]
            shared = None if joint.draws is None else joint.draws[:, owners[j]]
            curve = FittedCurve(replace(record, curve=replace(record.curve, draws=shared)))
            mean, slope, resampled = on_scale(
                curve, curve.doses("doses", at, quiet=True), compare, scale
            )
            value, size = value + sign * mean, size + np.abs(mean)
            gradient[:, owners[j]] += sign * slope
            if draws is not None and resampled is not None:
                draws += sign * resampled
        return DerivedEstimate.of(value, gradient, joint, draws), gradient, size

    along = np.append(np.setdiff1d(whole.grid(21), whole.jumps), whole.jumps)
    reference = min(
        (
            reference_between(whole.reference, groups, joint, row[None], owners)
            for row in difference(along)[1]
        ),
        key=lambda each: each.df or 0,
    )
    if is_simultaneous(band):
        along = np.setdiff1d(np.union1d(whole.grid(201), doses), whole.jumps)
        terms = max(FittedCurve(groups.curves[j]).chosen_terms for j in (a, b))
        terms *= whole.record.spec.release != "0.2.0"  # what it saved keeps its numbers
        gradient = difference(np.append(along, whole.jumps))[1]
        alpha = band_alpha(gradient, joint, alpha, reference, terms)
    effect, _, size = difference(doses)
    for j in (a, b):
        whose = f"The rows with {groups.name} = {json.loads(groups.labels[j])!r}"
        FittedCurve(groups.curves[j]).check_supported(doses, whose)
    table = compared(effect, size, compare, alpha, ci, reference)
    del table["pvalue"]  # it would hold at one dose alone
    return pd.DataFrame({"dose": doses, "scale": scale, **table})


def heterogeneity_test(whole: FittedCurve, groups: GroupsRecord, scale: str | None) -> WaldTest:
    """That the groups' APOs differ by the same amount in every stratum."""
    spec, joint = whole.record.spec, needs_two(groups, groups.estimates)
    link = whole.link if scale is None else comparison(scale, spec)
    count = len(joint.value) // len(groups.records)
    curves, places = list(map(FittedCurve, groups.curves)), compared_values(groups.curves)
    common, usable = [], np.ones(count, dtype=bool)
    for curve, own in zip(curves, places, strict=True):
        # With tied doses each group's strata average over other doses, and so over other parts of
        # the curve that they would share.
        shared = whole.response(whole.basis.at(curve.rule.nodes) @ whole.theta.value)[0]
        common.append(curve.rule.mean(shared)[own])
        usable &= ~(curve.record.strata.separated | curve.record.unsupported)[own]
    smoothed = "smoothness" in spec.chosen and whole.information is not None
    added, across = (_with_few_terms if smoothed else _in_every_stratum)(curves, places, usable)
    joint = replace(joint, cov=joint.cov + block_diag(*added))
    used = np.tile(usable, len(groups.records))
    with np.errstate(all="ignore"):
        eta = link(joint.value[used])
        value, slope = eta - link(np.concatenate(common)[used]), link.slope(eta, joint.value[used])
    if not np.isfinite(value).all():
        raise DoseResponseError(
            f"Some APOs are outside the range of the {link.label} scale. Pass scale='difference'."
        )
    contrasts = np.kron(np.diff(np.eye(len(curves)), axis=0), across)
    gradient = contrasts / slope
    std_err = np.sqrt(np.abs(((gradient @ joint.cov[np.ix_(used, used)]) * gradient).sum(axis=1)))
    std_err = np.where(std_err > 0, std_err, np.inf)
    where = "" if link.identity else f", on the {link.label} scale"
    where += "" if usable.all() else ", in the strata that the data support"
    name = spec.shown(groups.name)
    null = f"the effect of {spec.dose_label} is the same in every group of {name}{where}"
    gradient, by_all = gradient / std_err[:, None], np.zeros((len(gradient), len(used)))
    by_all[:, used] = gradient
    reference = reference_between(whole.reference, groups, joint, by_all)
    test = linear_test(gradient, contrasts @ value / std_err, joint, used, reference, null)
    test = in_design(test, whole.record.spec)
    advice = "Use fewer groups or a narrower support."
    return explained(test if usable.all() else among_supported(test, spec, advice=advice))


def _in_every_stratum(
    curves: list[FittedCurve], places: list[Array], usable: Array
) -> tuple[list[Array], Array]:
    """What to add to each group's covariance, and the contrasts of strata to compare them in."""
    added = [np.diag(curve.bias[own] ** 2) for curve, own in zip(curves, places, strict=True)]
    return added, np.diff(np.eye(int(usable.sum())), axis=0)


def _with_few_terms(
    curves: list[FittedCurve], places: list[Array], usable: Array
) -> tuple[list[Array], Array]:
    """The same for smoothed curves, which are compared as their shape is tested."""
    added, variance = [], np.zeros(len(usable))
    for curve, own in zip(curves, places, strict=True):
        information, link, means = curve.information, curve.link, curve.stratum_means
        assert information is not None
        added.append(added_in_tests(information, link, means)[np.ix_(own, own)])
        variance += 1 / (information.size * variance_function(link, means))[own]
    if not usable.any():
        return added, np.zeros((0, 0))
    return added, shape_contrasts(curves[0], places[0][usable], 1 / variance[usable])


def reference_between(
    whole: ReferenceDistribution,
    groups: GroupsRecord,
    joint: JointEstimate,
    gradient: Array,
    owners: list[slice] | None = None,
) -> ReferenceDistribution:
    """Krishnamoorthy and Yu's degrees of freedom, as each group has only its own clusters.

    For one row of ``gradient`` they are Welch's. ``owners`` are each group's values in ``joint``;
    by default, all groups have as many.
    """
    if whole.df is None or not len(gradient):
        return whole
    size = len(joint.value)
    owners = owners or slices(np.arange(0, size + 1, size // len(groups.records)))
    parts = [gradient[:, j] @ joint.cov[j, j] @ gradient[:, j].T for j in owners]
    inverse = np.linalg.pinv(np.sum(parts, axis=0), 1e-10, hermitian=True)
    shares = [part @ inverse for part in parts]
    rank = sum(map(np.trace, shares))
    noise = sum(
        (np.sum(share * share.T) + np.trace(share) ** 2) / record.spec.reference.df
        for share, record in zip(shares, groups.records, strict=True)
    )
    df = round((rank + rank**2) / noise) if noise > 0 else whole.df
    return replace(whole, df=min(df, whole.df))


def needs_two(groups: GroupsRecord, joint: JointEstimate | None) -> JointEstimate:
    if joint is None:
        raise DoseResponseError(
            f"Only {len(groups.records)} of the groups of {groups.name} could be fitted, so there "
            "is nothing to compare. The notes say why."
        )
    return joint
