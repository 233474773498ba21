"""One record from those of several imputations: Rubin's rules for estimates, means for checks."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._diagnostics.calibration import TreatmentRecord
from .._diagnostics.panel import PanelRecord
from .._errors import Note
from .._inference.intervals import JointEstimate
from .._outcome.methods.base import Phi
from .._strata import Quadrature
from .._types import Array
from .schema import Record

T = TypeVar("T")


def pooled(records: Sequence[Record]) -> Record:
    """They share their strata and their basis."""
    if len(records) == 1:
        return records[0]
    first = records[0]

    def part(name: str, pool: Callable[[list[Any]], T]) -> T | None:
        parts = [getattr(record, name) for record in records]
        return None if parts[0] is None else pool(parts)

    strata = _averaged([record.strata for record in records], "n separated")
    rules = [record.strata.rule for record in records]
    if any(rules):
        # Doses may be tied in some imputations alone; the others' average is then all but theirs.
        strata = replace(strata, rule=Quadrature.mixture([rule for rule in rules if rule]))
    return replace(
        first,
        spec=replace(
            first.spec, n_imputations=len(records), binary=all(r.spec.binary for r in records)
        ),
        strata=strata,
        apo=JointEstimate.pooled([record.apo for record in records]),
        curve=JointEstimate.pooled([record.curve for record in records]),
        phi=part("phi", _phi),
        treatment=part("treatment", _treatment),
        overlap=part("overlap", lambda parts: _averaged(parts, " ".join(vars(parts[0])))),
        allowance=part("allowance", lambda parts: _averaged(parts, " ".join(vars(parts[0])))),
        balance=part(
            "balance",
            lambda parts: _averaged(_shared(parts, "names", "before after"), "before after"),
        ),
        confounding=part("confounding", _confounding),
        panel=part("panel", _panel),
        n_failed=sum(record.n_failed for record in records),
        notes=_notes([record.notes for record in records]),
    )


def _averaged(parts: list[Any], fields: str) -> Any:
    """The first, with these fields averaged. A flag holds if it does in any; a count is rounded."""

    def mean(values: Array) -> Any:
        if values.dtype.kind == "b":
            return values.any(axis=0)
        return (
            values.mean(axis=0).round().astype(int)
            if values.dtype.kind == "i"
            else values.mean(axis=0)
        )

    found = {
        name: mean(np.array([getattr(part, name) for part in parts])) for name in fields.split()
    }
    return replace(parts[0], **found)


def _shared(parts: list[Any], key: str, fields: str) -> list[Any]:
    """With only the entries whose name, in ``key``, every imputation has."""
    names = [name for name in getattr(parts[0], key) if all(name in getattr(p, key) for p in parts)]
    found = []
    for part in parts:
        places = [getattr(part, key).index(name) for name in names]
        changes = {name: getattr(part, name)[places] for name in fields.split()}
        found.append(replace(part, **changes, **{key: tuple(names)}))
    return found


def _phi(parts: list[Phi]) -> Phi:
    found = {
        name: JointEstimate.pooled(
            [JointEstimate(part.value, part.cov[name], None) for part in parts]
        )
        for name in parts[0].cov
    }
    default = next(iter(found.values()))
    return Phi(default.value, {name: own.cov for name, own in found.items()}, default.between)


def _treatment(parts: list[TreatmentRecord]) -> TreatmentRecord:
    first, parts = parts[0], _shared(parts, "names", "value std_err")
    each = JointEstimate.pooled(
        [JointEstimate(p.value, np.diag(p.std_err**2), None) for p in parts]
    ).each()
    kept = np.isin(first.names, parts[0].names)
    return replace(
        _averaged(parts, "llf pit pit_distance pit_limit"),
        n_mean=int(kept[: first.n_mean].sum()),
        n_mass=int(kept[len(kept) - first.n_mass :].sum()),
        value=each.value,
        std_err=each.std_err,
        missing=each.missing,
    )


def _confounding(parts: list[Any]) -> Any:
    return _averaged(_shared(parts, "variables", "r2_dose r2_outcome"), "scale r2_dose r2_outcome")


def _panel(parts: list[PanelRecord]) -> PanelRecord:
    by_model = zip(*(part.components for part in parts), strict=True)
    components = tuple(_averaged(list(own), "between residual") for own in by_model)
    return replace(_averaged(parts, "within_share"), components=components)


def _notes(by_imputation: list[tuple[Note, ...]]) -> tuple[Note, ...]:
    """The first of each sort, saying how many imputations have it unless all have it alike."""
    sorts: dict[tuple[str, str], dict[int, Note]] = {}
    for j, notes in enumerate(by_imputation):
        for note in notes:
            words = re.sub(r"[-\d.,%]+", "", note.text)
            sorts.setdefault((note.kind, words[:25] if note.kind else words[:60]), {}).setdefault(
                j, note
            )
    found, count = [], len(by_imputation)
    for own in sorts.values():
        j, note = next(iter(own.items()))
        alike = len(own) == count and len(set(own.values())) == 1
        where = f" (Imputation {j + 1}; {len(own)} of the {count} have such a note.)"
        found.append(note if alike else replace(note, text=note.text + where))
    return tuple(found)
