"""Gathers the answers that a summary shows."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from .._errors import DoseResponseWarning, OverlapWarning
from .._learning.scores import Learning
from .._options import numbers
from .._record.records import AnyRecord, GroupsRecord, Specification
from .._report import sections
from .._report.numbers import round_doses
from .._report.summary import Summary
from .._report.table import Table, checked_digits
from .._types import Array
from .curve import FittedCurve
from .groups import heterogeneity_test
from .horizons import stacked
from .phi import phi_table, phi_test

_MOST_DOSES = 10_000  # rows of a printed table


def summarise(curve: FittedCurve, alpha: float, ci: str, digits: int, doses: object) -> Summary:
    record, spec = curve.record, curve.record.spec
    digits = checked_digits(digits)
    at = round_doses_of(curve) if doses is None else numbers("doses", doses, _MOST_DOSES)
    apo = curve.apo_table(False, record.strata.rule is not None, alpha, ci)
    tables: dict[str, Table] = {
        "specification": sections.SpecificationTable(record, digits),
        **learned(record, digits),
        "apo": sections.apo(record, apo, alpha, ci, digits),
    }
    if record.phi is not None:
        corrections = phi_table(record, record.phi, alpha, curve.reference)
        test = phi_test(record, record.phi, None, quiet=True)
        tables["phi"] = sections.phi(record, corrections, alpha, test.cov_type, digits)
        tables["wald"] = sections.wald(
            test, bool(record.unsupported[record.strata.slide == 0].any()), digits
        )
    if not (components := components_table(record)).empty:
        tables["variance"] = sections.variance(record, components, digits)
    coefficients = curve.params_table(alpha, ci)
    tables["polynomial"] = sections.PolynomialTable(record, coefficients, alpha, digits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OverlapWarning)  # the table marks such doses
        values = curve.table(at, "pointwise", alpha, ci)
        tables["curve"] = sections.curve(record, values, alpha, ci, digits)
        if record.earlier:
            values = stacked(record, lambda r: FittedCurve(r).table(at, "pointwise", alpha, ci))
            tables["horizons"] = sections.horizons(record, values, alpha, digits)
    if record.groups is not None and record.groups.records:
        tables["groups"] = _groups(curve, record.groups, at, alpha, ci, digits)
    if record.notes:
        tables["notes"] = sections.NotesTable(record)
    return Summary(f"Dose-response of {spec.outcome_label} to {spec.dose_label}", tables)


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
    return sections.groups(groups, "Dose-response curve", parts, test, alpha, digits, marks)


def learned(record: AnyRecord, digits: int) -> dict[str, Table]:
    if record.learning is None:
        return {}
    return {"learning": sections.learning(learning_table(record.learning, record.spec), digits)}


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
