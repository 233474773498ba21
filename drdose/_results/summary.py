"""Gathers the answers that a summary shows."""

from __future__ import annotations

import contextlib
import json
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DoseResponseError, DoseResponseWarning, OverlapWarning
from .._inference.intervals import check_level
from .._inference.wald import WaldTest
from .._learning.scores import Learning
from .._options import flag, numbers
from .._record.records import AnyRecord, GroupsRecord, ShiftRecord, Specification
from .._report import describe, sections
from .._report.columns import level
from .._report.grid import words
from .._report.numbers import round_doses
from .._report.summary import Summary
from .._report.table import Table, checked_digits
from .._types import Array
from .contrast import contrast
from .curve import FittedCurve
from .effects import (
    counts_events,
    effect_contrast,
    effects_table,
    equal_effects_test,
    overlap_table,
)
from .groups import heterogeneity_test
from .horizons import stacked
from .phi import phi_table, phi_test, shift_phi_table
from .shape import shape_test

_MOST_DOSES = 10_000  # rows of a printed table
_ON_TUNING = "trimming", "leverage"  # topics of the notes that are details


def summary_of(
    record: AnyRecord,
    title: str,
    main: dict[str, Table],
    more: dict[str, Table],
    digits: int,
    details: bool,
) -> Summary:
    """An estimand's ``main`` tables amid those that all share. ``more`` are its details."""
    details = flag("details", details)
    brief, full = (sections.SpecificationTable(record, digits, own) for own in (True, False))
    shown: dict[str, Table] = {"specification": full} if details else {"question": brief}
    others: dict[str, Table] = {"question": brief} if details else {"specification": full}
    if warned := [note for note in record.notes if note.kind]:
        shown["warnings"] = sections.NotesTable(warned, "Warnings")
    shown |= main
    if not (components := components_table(record)).empty:
        shown["variance"] = sections.variance(record, components, digits)
    if record.learning is not None:
        shares = learning_table(record.learning, record.spec)
        more = more | {"learning": sections.learning(shares, digits)}
    (shown if details else others).update(more)
    remarks = [note for note in record.notes if not note.kind]
    if remarks := [note for note in remarks if details or note.topic not in _ON_TUNING]:
        shown["remarks"] = sections.NotesTable(remarks)
    if record.notes:
        others["notes"] = sections.NotesTable(record.notes)
    return Summary(title, shown, others)


def summarise(
    curve: FittedCurve, alpha: float, ci: str, digits: int, doses: object, details: bool
) -> Summary:
    record, spec, digits = curve.record, curve.record.spec, checked_digits(digits)
    at = round_doses_of(curve) if doses is None else numbers("doses", doses, _MOST_DOSES)
    main: dict[str, Table] = {}
    more: dict[str, Table] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OverlapWarning)  # the table marks such doses
        values = curve.table(at, "pointwise", alpha, ci)
        main["curve"] = sections.curve(record, values, _flat_test(curve), alpha, ci, digits)
        if spec.hazard is not None:
            ratios = _ratios(curve, at, curve, alpha, ci)
            main["ratios"] = sections.ratios(record, ratios, alpha, digits)
        if record.earlier:
            values = stacked(record, lambda r: FittedCurve(r).table(at, "pointwise", alpha, ci))
            main["horizons"] = sections.horizons(record, values, alpha, digits)
    if record.groups is not None and record.groups.records:
        main["groups"] = _groups(curve, record.groups, at, alpha, ci, digits)
    apo = curve.apo_table(False, record.strata.rule is not None, alpha, ci)
    main["apo"] = sections.apo(record, apo, alpha, ci, digits)
    if record.phi is not None:
        corrections = phi_table(record, record.phi, alpha, curve.reference)
        test = phi_test(record, record.phi, None, quiet=True)
        more["phi"] = sections.phi(record, corrections, alpha, test.cov_type, digits)
        partial = bool(record.unsupported[record.strata.slide == 0].any())
        main["wald"] = sections.wald(test, partial, digits)
    coefficients = sections.PolynomialTable(record, curve.params_table(alpha, ci), alpha, digits)
    (more if record.curve_basis == "spline" else main)["polynomial"] = coefficients
    title = f"Dose-response of {spec.outcome_label} to {spec.dose_label}"
    return summary_of(record, title, main, more, digits, details)


def _flat_test(curve: FittedCurve) -> WaldTest | None:
    with warnings.catch_warnings(), contextlib.suppress(DoseResponseError):
        warnings.simplefilter("ignore", DoseResponseWarning)  # the table's note says as much
        return shape_test(curve, "flat")
    return None


def _ratios(
    curve: FittedCurve, doses: Array, whole: FittedCurve, alpha: float, ci: str
) -> pd.DataFrame:
    """Of hazards, against the whole population's median dose."""
    median = whole.record.doses.median
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DoseResponseWarning)  # the tables and the notes say it all
        found = contrast(curve, doses, median, "hazard_ratio", "pointwise", alpha, ci)
    return sections.contrasts(found)


def _groups(
    whole: FittedCurve, groups: GroupsRecord, doses: Array, alpha: float, ci: str, digits: int
) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DoseResponseWarning)  # the table and the notes say it all
        parts = [FittedCurve(each).table(doses, "pointwise", alpha, ci) for each in groups.curves]
        marks = [
            each.unsupported_at(doses) | (each.outside(doses) & ~whole.record.outside(doses))
            for each in groups.curves
        ]
        test = None if groups.estimates is None else heterogeneity_test(whole, groups, None)
    title = "Dose-response curve"
    if whole.record.spec.hazard is not None:
        title = sections.ratios_title(whole.record) + ","
        parts = [_ratios(FittedCurve(each), doses, whole, alpha, ci) for each in groups.curves]
    return sections.groups(groups, title, parts, test, alpha, digits, marks)


def learning_table(learning: Learning, spec: Specification) -> pd.DataFrame:
    rows = [(spec.shown(score.target), *score.shares, score.gain) for score in learning.scores]
    return pd.DataFrame(rows, columns=["score", *learning.learners, "gain"])


def components_table(record: AnyRecord) -> pd.DataFrame:
    rows = [
        (part.model, name, variance, variance**0.5)
        for part in (record.panel.components if record.panel else ())
        for name, variance in (
            (record.spec.shown(part.unit), part.between),
            ("Residual", part.residual),
        )
    ]
    return pd.DataFrame(rows, columns=["model", "component", "variance", "std_dev"])


def round_doses_of(curve: FittedCurve) -> Array:
    """The point masses, and about five doses that are spread as the strata are."""
    spec, spread = curve.record.spec, curve.smooth.grid(7)[1:-1]
    doses = round_doses(curve.record.support, curve.record.counted)
    if not np.allclose(np.diff(spread, 2), 0, atol=1e-6 * np.ptp(spread)):
        steps = 10 ** np.floor(np.log10(np.gradient(spread)))
        steps = np.maximum(steps, 1) if curve.record.counted else steps
        doses = np.array([float(f"{dose:.12g}") for dose in np.round(spread / steps) * steps])
        doses = doses[(curve.record.support[0] <= doses) & (doses <= curve.record.support[1])]
    return np.union1d(doses, spec.point_masses)


def summarise_shifts(
    record: ShiftRecord, alpha: float, ci: str, digits: int, details: bool
) -> Summary:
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
    tables: dict[str, Table] = {}
    more: dict[str, Table] = {}
    for key, (scale, title, note) in scales.items():
        frame = sections.contrasts(effects_table(record, scale, alpha, ci))
        if key == "effects":
            frame = frame.assign(moved=record.overlap.moved)
        tables[key] = Table(frame, title=title, notes=note, alpha=alpha, **style)
    if record.earlier:
        frame = stacked(record, lambda r: effects_table(r, "difference", alpha, ci))
        tables["horizons"] = sections.horizons(record, frame.drop(columns="scale"), alpha, digits)
    if record.groups is not None and record.groups.records:
        tables |= _shift_groups(record, record.groups, alpha, ci, digits)
    if record.phi is not None:
        more["phi"] = Table(
            shift_phi_table(record, record.phi, alpha),
            title=words("Bias corrections φ, with Wald tests of φ = 0"),
            notes="Rejection says the outcome model alone is inadequate.",
            alpha=alpha,
            **style,
        )
    more["overlap"] = Table(overlap_table(record), title="Overlap", **style)
    verb = "shifting" if record.kind in ("by", "factor") else "limiting"
    title = f"Effect on {spec.outcome_label} of {verb} {spec.dose_label}"
    return summary_of(record, title, tables, more, digits, details)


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
