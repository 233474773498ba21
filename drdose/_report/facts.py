"""The rows under a comparison of fits, which say how each was made."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .._record.records import AnyRecord, CurveRecord, SlopeRecord
from . import describe
from .grid import Cell, literal

Facts = dict[str, Callable[[Any], object]]


def facts(records: Sequence[AnyRecord], digits: int) -> dict[str, list[Cell]]:
    """The main ones always, and others where the fits differ. All are of one kind."""
    is_curve, is_slope = (isinstance(records[0], kind) for kind in (CurveRecord, SlopeRecord))
    always: Facts = {} if is_slope else {"Method": lambda r: r.spec.method}
    always["Rows"] = lambda r: f"{r.spec.nobs:,}"
    if is_curve:
        always["Strata"] = describe.n_strata
        always["Degree"] = lambda r: (
            f"{r.basis.degree}" + f" (edf {r.edf:.1f})" * ("smoothness" in r.spec.chosen)
        )
    always["Std. errors"] = describe.inference_kind
    if_unlike: Facts = {
        "Outcome model": lambda r: r.spec.outcome_formula,
        "Outcome family": lambda r: describe.family(r.spec),
        "Treatment model": lambda r: (
            (is_slope or r.spec.treatment_family) and r.spec.treatment_formula
        ),
        "Treatment family": lambda r: r.spec.treatment_family,
        "Treatment scale": lambda r: r.spec.treatment_family and (r.spec.scale_formula or "~ 1"),
        "Flexible": lambda r: "no" if r.learning is None else "yes",
        "Point mass": lambda r: describe.masses(r.spec, digits) or "none",
        "Curve basis": lambda r: r.curve_basis if is_curve else None,
        "Weights": lambda r: r.spec.labels.get("weights", "none"),
        "Cap": lambda r: None if r.spec.cap is None else "yes" if r.spec.cap else "no",
        "Trim": lambda r: (r.allowance and (r.spec.trim or "none")) if is_curve else r.spec.trim,
        "Support": lambda r: describe.support(r, digits) if is_curve else None,
    }
    rows = {name: [fact(r) for r in records] for name, fact in (always | if_unlike).items()}
    rows = {k: row for k, row in rows.items() if k in always or len(set(row) - {None}) > 1}
    kinds = [dict.fromkeys(note.kind for note in r.notes if note.kind) for r in records]
    if any(kinds):
        rows["Warnings"] = [
            ", ".join(kind.removesuffix("Warning") for kind in each) or "none" for each in kinds
        ]
    return {name: [literal("n/a" if v is None else v) for v in row] for name, row in rows.items()}
