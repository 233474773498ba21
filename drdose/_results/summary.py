"""Gathers the answers that a summary shows."""

from __future__ import annotations

from .._options import numbers
from .._report import sections
from .._report.numbers import round_doses
from .._report.summary import Summary
from .._report.table import Table, checked_digits
from .curve import FittedCurve
from .phi import phi_table, phi_test


def summarise(curve: FittedCurve, alpha: float, ci: str, digits: int, doses: object) -> Summary:
    record, spec = curve.record, curve.record.spec
    digits = checked_digits(digits)
    at = round_doses(spec.support, spec.discrete) if doses is None else numbers("doses", doses)
    tables: dict[str, Table] = {
        "specification": sections.SpecificationTable(record, digits),
        "apo": sections.apo(record, curve.apo_table(False, alpha, ci), alpha, ci, digits),
    }
    if record.phi is not None:
        corrections = phi_table(record, record.phi, alpha, curve.reference)
        test = phi_test(record, record.phi, None, curve.reference)
        tables["phi"] = sections.phi(record, corrections, alpha, test.cov_type, digits)
        tables["wald"] = sections.wald(test, digits)
    coefficients = curve.params_table(alpha, ci)
    tables["polynomial"] = sections.PolynomialTable(record, coefficients, alpha, digits)
    values = curve.table(at, "pointwise", alpha, ci)
    tables["curve"] = sections.curve(record, values, alpha, ci, digits)
    if record.notes:
        tables["notes"] = sections.NotesTable(record)
    return Summary(f"Dose-response of {spec.outcome_name} to {spec.dose_name}", tables)
