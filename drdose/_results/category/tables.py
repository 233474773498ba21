"""The categories' means, contrasts and tests: in one population, and between groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DoseResponseError
from ..._inference.bootstrap import half_an_event_inside
from ..._inference.intervals import (
    DerivedEstimate,
    JointEstimate,
    ReferenceDistribution,
    columns,
    mapped,
)
from ..._inference.shape import zero_test
from ..._inference.wald import WaldTest
from ..._options import numbers
from ..._outcome.links import Link
from ..._record.records import CategoryRecord, GroupsRecord
from ..._report import describe
from ..._report.categories import ranges
from ..._types import Array
from ..contrast import compared, comparison
from ..groups import needs_two, reference_between, signs_of
from ..phi import explained, in_design


def usual_scale(record: CategoryRecord, scale: str | None) -> str:
    """If none is given: a ratio for events and counts, and otherwise a difference."""
    spec = record.spec
    if scale is not None:
        return scale
    if spec.hazard is not None:
        return "hazard_ratio"
    in_time = spec.follow_up is not None and spec.follow_up.measure in ("rmst", "time_lost")
    return "difference" if record.link.identity or in_time else "ratio"


def base_of(record: CategoryRecord, reference: object) -> int:
    if reference is None:
        return record.base
    if isinstance(reference, str):
        return record.categories.place(reference)
    doses, median = numbers("reference", reference), record.counts.median
    # The record does not know how far the open ends reach, so this only catches a row's number.
    far = abs(doses[0] - median.mean()) > 1.5 * np.ptp(median)
    if len(doses) > 1 or (far and doses[0] in range(-1, len(median) + 1)):
        raise DoseResponseError(
            f"reference={reference!r} is taken as a dose, and is far from this fit's. Pass a dose "
            f"in the reference category, or its name: one of {list(record.categories.names)}."
        )
    return int(record.categories.codes(doses)[0])


def on_link(record: CategoryRecord, joint: JointEstimate, link: Link) -> JointEstimate:
    """A replicate that has lost all of a category's events keeps half of one."""
    if link.identity:
        return joint
    with np.errstate(all="ignore"):
        value, draws = link(joint.value), joint.draws
        if draws is not None:
            limits = record.spec.outcome_range
            draws = link(
                np.clip(draws, *half_an_event_inside(limits, joint.value, joint.cov.diagonal()))
            )
    if not np.isfinite(value if draws is None else value + draws).all():
        raise DoseResponseError(
            f"The {link.label} scale is undefined here: a category's mean, or some of its "
            "replicates, is 0 or less, or for a risk 1 or more. Use scale='difference'."
        )
    if draws is not None:
        return JointEstimate.from_draws(value, draws)
    slope = link.slope(value, joint.value)
    slopes, between = np.outer(slope, slope), joint.between
    return JointEstimate(
        value, joint.cov / slopes, None, None if between is None else between / slopes
    )


def _combined(joint: JointEstimate, rows: Array) -> DerivedEstimate:
    draws = None if joint.draws is None else joint.draws @ rows.T
    return DerivedEstimate.of(rows @ joint.value, rows, joint, draws)


def _reference(
    record: CategoryRecord, joint: JointEstimate, rows: Array, crude: bool
) -> ReferenceDistribution:
    """Of each combination, by Satterthwaite's rule. A few events or large weights widen it."""
    if crude:
        return record.spec.reference
    parts = rows**2 * joint.cov.diagonal()
    shares = parts / np.maximum(parts.sum(axis=-1, keepdims=True), 1e-300)
    return record.spec.reference.at_most(1 / np.maximum(shares**2 @ (1 / record.tail_df), 1e-9))


def described(record: CategoryRecord) -> dict[str, Any]:
    """The columns that say what each category holds."""
    counts = record.counts
    found = {"category": list(record.categories.names), "range": ranges(record)}
    found |= {"median": counts.median, "n": counts.n}  # type: ignore[dict-item]
    more = {"events": counts.events, "person_time": counts.time}
    return found | {name: values for name, values in more.items() if values.size}


def means_table(record: CategoryRecord, crude: bool, alpha: float, ci: str) -> pd.DataFrame:
    """The limits are formed on the family's link, and so keep to the outcome's range."""
    joint, ci = (record.crude, "normal") if crude else (record.estimates, ci)
    link = Link("identity") if ci == "percentile" else record.link
    reference = record.spec.reference if crude else record.reference
    limits = on_link(record, joint, link).each().interval(alpha, ci, reference)
    found = columns(joint.value, joint.each().std_err, mapped(limits, link.inverse))
    return pd.DataFrame(described(record) | found)


def effects_table(
    record: CategoryRecord, scale: str, base: int, crude: bool, alpha: float, ci: str
) -> pd.DataFrame:
    link, each = comparison(scale, record.spec), np.eye(len(record.counts.n))
    joint, ci = (record.crude, "normal") if crude else (record.estimates, ci)
    joint, rows = on_link(record, joint, link), each - each[base]
    reference = _reference(record, joint, rows, crude)
    found = compared(_combined(joint, rows), np.zeros(1), link, alpha, ci, reference)
    return _named(record, base, scale, found)


def _named(record: CategoryRecord, base: int, scale: str, found: dict[str, Array]) -> pd.DataFrame:
    names = record.categories.names
    found["pvalue"][base] = np.nan
    return pd.DataFrame({"category": names, "reference": names[base], "scale": scale} | found)


def _link(record: CategoryRecord, scale: str | None) -> tuple[Link, str]:
    link = comparison(usual_scale(record, scale), record.spec)
    return link, "" if link.identity else f", on the {link.label} scale"


def _what(record: CategoryRecord) -> str:
    quantity = describe.quantity(record.spec)
    return f"the {quantity[0].lower()}{quantity[1:]}"


def trend_test(
    record: CategoryRecord, scale: str | None, crude: bool = False, quiet: bool = False
) -> WaldTest:
    """Of the slope through the means against the median doses, each weighted by its precision.

    Those weights are estimated, which adds to the slope's variance (Kackar and Harville).
    """
    (link, where), median = _link(record, scale), record.counts.median
    joint = on_link(record, record.crude if crude else record.estimates, link)
    weights = 1 / np.maximum(joint.cov.diagonal(), 1e-12 * joint.cov.max() + 1e-300)
    weights /= weights.sum()
    row = weights * (centred := median - weights @ median)
    shares = row * centred / (row @ centred)
    df = (record.spec.df or np.inf) if crude else record.reference.df
    factor = 1 + 4 * np.sum(shares * (1 - weights - shares) / df)
    null = f"{_what(record)} has no trend across the categories{where}"
    shrunk = replace(joint, value=joint.value / np.sqrt(factor))
    test = zero_test(shrunk, _reference(record, joint, row, crude), null, row[None])
    return explained(in_design(test, record.spec), quiet)


def joint_test(record: CategoryRecord, quiet: bool = False) -> WaldTest:
    joint = on_link(record, record.estimates, record.link)
    null = f"{_what(record)} is the same in every category"
    # Each mean has a variance of its own, so their degrees of freedom add up, as in Welch's test.
    reference = record.spec.reference.at_most(len(record.tail_df) / np.mean(1 / record.tail_df))
    test = zero_test(joint, reference, null, np.diff(np.eye(len(joint.value)), axis=0))
    return explained(in_design(test, record.spec), quiet)


def group_contrast(
    record: CategoryRecord, groups: GroupsRecord, pair: Any, scale: str, alpha: float, ci: str
) -> pd.DataFrame:
    signs, link = signs_of(groups, pair), comparison(scale, record.spec)
    joint = on_link(record, needs_two(groups, groups.estimates), link)
    whole, each = record.spec.reference, np.eye(len(record.counts.n))
    rows = np.kron(signs, each - each[record.base])
    references = (reference_between(whole, groups, joint, row[None]) for row in rows if row.any())
    reference = min(references, key=lambda own: own.df or 0)
    found = compared(_combined(joint, rows), np.zeros(1), link, alpha, ci, reference)
    return _named(record, record.base, scale, found)


def heterogeneity_test(
    record: CategoryRecord, groups: GroupsRecord, scale: str | None, quiet: bool = False
) -> WaldTest:
    link, where = _link(record, scale)
    joint = on_link(record, needs_two(groups, groups.estimates), link)
    steps = (np.diff(np.eye(len(own)), axis=0) for own in (groups.records, record.counts.n))
    rows, name = np.kron(*steps), record.spec.shown(groups.name)
    null = f"the contrasts between categories are the same in every group of {name}{where}"
    test = zero_test(
        joint, reference_between(record.spec.reference, groups, joint, rows), null, rows
    )
    return explained(in_design(test, record.spec), quiet)


def overlap_table(record: CategoryRecord) -> pd.DataFrame:
    found = {name: own for name, own in vars(record.overlap).items() if name != "flagged"}
    return pd.DataFrame({"category": record.categories.names, "n": record.counts.n} | found).assign(
        supported=~record.unsupported
    )
