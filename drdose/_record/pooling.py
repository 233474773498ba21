"""One record from those of several imputations: Rubin's rules for estimates, means for checks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._diagnostics.calibration import TreatmentRecord
from .._diagnostics.confounding import Confounding
from .._diagnostics.panel import PanelRecord
from .._diagnostics.specification import SpecificationCheck
from .._errors import Note
from .._inference.intervals import JointEstimate
from .._learning.scores import Learning
from .._outcome.methods.base import Phi
from .._strata import Quadrature
from .._types import Array
from .records import AnyRecord, ShiftRecord, SlopeDose, SlopeRecord, Specification, StrataRecord


def pooled(records: Sequence[AnyRecord]) -> AnyRecord:
    """Any field without a rule, such as the strata's edges or the basis, is one that they share."""
    first, found = records[0], {}
    if len(records) == 1:
        return first
    rules: dict[str, Callable[[list[Any]], Any]] = {
        "spec": _spec,
        "estimates": JointEstimate.pooled,
        "curve": JointEstimate.pooled,
        "crude": JointEstimate.pooled,
        "counts": _averaged,
        "unsupported": lambda parts: np.any(parts, axis=0),
        "edf": lambda parts: float(np.mean(parts)),
        "phi": _phi,
        "treatment": _treatment,
        "strata": _strata,
        "overlap": _averaged,
        "allowance": _averaged,
        "balance": lambda parts: _by_name(parts, "names", "before after"),
        "confounding": _confounding,
        "specification": _specification,
        "learning": _learning,
        "panel": _panel,
        "tail_df": _harmonic,
        "joint_df": _harmonic,
        "modifier_df": _harmonic,
        "population_cov": lambda parts: np.mean(parts, axis=0),
        "n_failed": sum,
        "notes": _notes,
    }
    for name, pool in rules.items():
        if vars(first).get(name) is not None:
            found[name] = pool([getattr(record, name) for record in records])
    if isinstance(first, ShiftRecord):
        found |= _population(records)
    if isinstance(first, SlopeRecord):
        found["doses"] = tuple(map(_dose, zip(*(vars(r)["doses"] for r in records), strict=True)))
    return replace(first, **found)


def _harmonic(parts: list[Any]) -> Any:
    return 1 / np.mean(1 / np.array(parts), axis=0)


def _confounding(parts: list[Confounding]) -> Confounding:
    return _by_name(parts, "variables", "r2_dose r2_outcome", "scale signed")


def _dose(parts: Sequence[SlopeDose]) -> SlopeDose:
    bends = [part.bend for part in parts if part.bend]
    found = [part.confounding for part in parts if part.confounding]
    alike = len(bends) == len(parts) and len({len(bend.value) for bend in bends}) == 1
    return replace(
        _averaged(list(parts), "unexplained bend_df"),
        confounding=_confounding(found) if found else None,
        bend=JointEstimate.pooled(bends) if alike else None,
    )


def _population(records: Sequence[Any]) -> dict[str, Any]:
    """Its size differs between imputations if a group, a subset or an exposure was imputed."""
    sizes = np.array([record.population for record in records])
    values = np.column_stack([[record.estimates.value for record in records], sizes / sizes.mean()])
    between = (1 + 1 / len(records)) * np.cov(values, rowvar=False)
    return {"population": float(sizes.mean()), "population_between": between[-1]}


def _spec(parts: list[Specification]) -> Specification:
    follow_up, counts = parts[0].follow_up, "n_events n_censored least_chance"
    if follow_up is not None:
        counts += " n_competing" * (follow_up.n_competing is not None)
        follow_up = _averaged([part.follow_up for part in parts], counts)
    survey = parts[0].survey and _averaged([part.survey for part in parts], "design_effect")
    hazard = parts[0].hazard and _averaged([part.hazard for part in parts], "n_events person_time")
    binary = all(part.binary for part in parts)
    return replace(
        parts[0],
        n_imputations=len(parts),
        binary=binary,
        follow_up=follow_up,
        hazard=hazard,
        survey=survey,
    )


def _strata(parts: list[StrataRecord]) -> StrataRecord:
    # Doses may be tied in some imputations alone; the others' average is then all but theirs.
    rules = [part.rule for part in parts if part.rule]
    found = _averaged(parts, "n separated" + " information" * (parts[0].information is not None))
    return replace(
        found,
        tied=any(part.tied for part in parts),
        rule=Quadrature.mixture(rules) if rules else None,
    )


def _averaged(parts: list[Any], fields: str = "") -> Any:
    """The first, with these fields or all averaged. Flags hold if any does; counts are rounded."""

    def mean(values: Array) -> Any:
        if values.dtype.kind == "b":
            return values.any(axis=0)
        found = values.mean(axis=0)
        return found.round().astype(int) if values.dtype.kind == "i" else found

    names = fields.split() or vars(parts[0])
    found = {name: mean(np.array([getattr(part, name) for part in parts])) for name in names}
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
    covs, known = {name: joint.cov for name, joint in found.items()}, [p.df for p in parts if p.df]
    return Phi(default.value, covs, default.between, sum(known) // len(known) if known else None)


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


def _by_name(parts: list[Any], key: str, fields: str, others: str = "") -> Any:
    return _averaged(_shared(parts, key, fields), f"{fields} {others}")


def _specification(parts: list[SpecificationCheck | None]) -> SpecificationCheck:
    return _by_name(list(filter(None, parts)), "terms", "change where size pvalue", "chance")


def _learning(parts: list[Learning]) -> Learning:
    by_score = zip(*(part.scores for part in parts), strict=False)
    return replace(parts[0], scores=tuple(_averaged(list(s), "shares gain") for s in by_score))


def _panel(parts: list[PanelRecord]) -> PanelRecord:
    by_model = zip(*(part.components for part in parts), strict=True)
    components = tuple(_averaged(list(each), "between residual") for each in by_model)
    return replace(_averaged(parts, "within_share"), components=components)


def _notes(by_imputation: list[tuple[Note, ...]]) -> tuple[Note, ...]:
    """The first on each topic, saying how many imputations have it unless all have it alike."""
    sorts: dict[object, dict[int, Note]] = {}
    for j, notes in enumerate(by_imputation):
        for note in notes:
            sorts.setdefault((note.kind, note.topic) if note.topic else note, {}).setdefault(
                j, note
            )
    found, count = [], len(by_imputation)
    for seen in sorts.values():
        j, note = next(iter(seen.items()))
        alike = len(seen) == count and len(set(seen.values())) == 1
        where = f" (Imputation {j + 1}; {len(seen)} of the {count} have such a note.)"
        found.append(note if alike else replace(note, text=note.text + where))
    return tuple(found)
