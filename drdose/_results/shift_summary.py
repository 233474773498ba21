"""The summary of policies."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from .._inference.intervals import check_level
from .._record.records import GroupsRecord, ShiftRecord
from .._report import describe, sections
from .._report.columns import level
from .._report.grid import words
from .._report.summary import Summary
from .._report.table import Table, checked_digits
from .effects import (
    counts_events,
    effect_contrast,
    effects_table,
    equal_effects_test,
    overlap_table,
)
from .horizons import stacked
from .phi import shift_phi_table
from .summary import components_table, learned


def summarise_shifts(record: ShiftRecord, alpha: float, ci: str, digits: int) -> Summary:
    check_level(alpha, ci)
    spec, joint, digits = record.spec, record.estimates, checked_digits(digits)
    intervals = f"{describe.intervals(record, alpha, ci)}."
    observed = f"{describe.quantity(spec)} as observed: {joint.value[0]:.{digits}g}."
    scales = {
        "means": ("mean", f"{describe.quantity(spec)} under the policy", observed),
        "effects": ("difference", "Difference from the observed mean", intervals),
    }
    draws = joint.value[None] if joint.draws is None else joint.draws
    amounts = spec.outcome_range[0] == 0 or spec.binary
    if positive := amounts and (draws[:, :1] + np.minimum(draws, 0) > 0).all():
        scales["ratios"] = ("ratio", "Ratio to the observed mean", intervals)
    if amounts and np.isfinite(record.population):
        scale = "prevented" if counts_events(record) else "total"
        scales["totals"] = (scale, describe.effect(spec, scale), _of_total(record, digits))
    if positive and counts_events(record):
        title = describe.effect(spec, "attributable_fraction")
        note = "The share that the policy would prevent, which is 1 less the ratio."
        scales["fractions"] = ("attributable_fraction", title, note)
    style: dict[str, Any] = {"headers": describe.shift_header(record), "digits": digits}
    tables: dict[str, Table] = {"specification": sections.SpecificationTable(record, digits)}
    tables |= learned(record, digits)
    for key, (scale, title, note) in scales.items():
        frame = effects_table(record, scale, alpha, ci).drop(columns="scale")
        if key == "effects":
            frame = frame.assign(moved=record.overlap.moved)
        tables[key] = Table(frame, title=title, notes=note, alpha=alpha, **style)
    if record.earlier:
        frame = stacked(record, lambda r: effects_table(r, "difference", alpha, ci))
        tables["horizons"] = sections.horizons(record, frame.drop(columns="scale"), alpha, digits)
    if record.groups is not None and record.groups.records:
        tables |= _shift_groups(record, record.groups, alpha, ci, digits)
    if record.phi is not None:
        tables["phi"] = Table(
            shift_phi_table(record, record.phi, alpha),
            title=words("Bias corrections φ, with Wald tests of φ = 0"),
            notes="Rejection says the outcome model alone is inadequate.",
            alpha=alpha,
            **style,
        )
    tables["overlap"] = Table(overlap_table(record), title="Overlap", **style)
    if not (components := components_table(record)).empty:
        tables["variance"] = sections.variance(record, components, digits)
    if record.notes:
        tables["notes"] = sections.NotesTable(record)
    verb = "shifting" if record.kind in ("by", "factor") else "limiting"
    return Summary(f"Effect on {spec.outcome_label} of {verb} {spec.dose_label}", tables)


def _of_total(record: ShiftRecord, digits: int) -> str:
    spec, total = record.spec, record.population * record.estimates.value[0]
    where = f"in the {spec.nobs:,} rows used"
    if "weights" in spec.labels or spec.survey is not None:
        where = "in the population that the rows used stand for"
    shown = np.format_float_positional(total, digits, fractional=False, trim="-")
    dropped = " Rows that were dropped for missing values add nothing to it." * bool(spec.n_missing)
    return f"The observed total is {f'{total:,.0f}' if total >= 1000 else shown}, {where}.{dropped}"


def _shift_groups(
    record: ShiftRecord, groups: GroupsRecord, alpha: float, ci: str, digits: int
) -> dict[str, Table]:
    """Each group's effects, and those against the first group's."""
    each = [group for group in groups.records if isinstance(group, ShiftRecord)]
    parts = [effects_table(group, "difference", alpha, ci).drop(columns="scale") for group in each]
    joint, title = groups.estimates, "Difference from the observed mean"
    test = None if joint is None else equal_effects_test(record, groups, "difference", None, True)
    name = record.spec.shown(groups.name)
    tables = {"groups": sections.groups(groups, title, parts, test, alpha, digits)}
    if joint is not None:
        first, *others = map(json.loads, groups.labels)
        ci = "normal" if joint.draws is None else ci
        parts = [
            effect_contrast(record, groups, (g, first), "difference", alpha, ci) for g in others
        ]
        frame = pd.concat(parts, keys=map(str, others), names=["group"]).reset_index(level=0)
        tables["group_contrasts"] = Table(
            frame.drop(columns="scale").reset_index(drop=True),
            title=f"Effect less that in {name} = {first}",
            headers={"group": name},
            notes=f"{level(alpha)} {'' if ci == 'normal' else f'{ci} bootstrap '}intervals.",
            alpha=alpha,
            digits=digits,
        )
    return tables
