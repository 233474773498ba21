"""Fit the whole population and each group, and pool each over the imputations."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ._design import Design
from ._diagnostics.ranking import ranked
from ._errors import GroupWarning, InferenceWarning, Note
from ._estimands.base import Estimand
from ._fit import fit
from ._inference.groups import across_groups
from ._inference.intervals import JointEstimate
from ._inference.resampling import BootstrapOptions
from ._record.pooling import pooled
from ._record.records import GroupsRecord, compared_values
from ._record.rows import RowRecord
from ._sampling import Sampling
from ._study.study import Study

_ALL_ALIKE = (
    "The imputations are the same in every value that the model uses, so the intervals allow for "
    "no missing data. If an imputer overwrites its frame, keep a .copy() of each."
)


def fit_study(study: Study[Any], run: BootstrapOptions) -> tuple[Any, RowRecord | None]:
    """The record of a study of estimands; and its rows, unless it pools imputations."""
    whole = study.whole

    def step(estimands: Sequence[Estimand], is_group: object) -> tuple[Any, ...]:
        samplings = [estimand.design.sampling for estimand in estimands]
        if is_group:
            pairs = zip(whole, estimands, strict=True)
            samplings = [_within(a.design, b.design) for a, b in pairs]
        records, estimates = fit(estimands, samplings, run)
        rows = estimands[0].rows(estimates[0].solution) if len(whole) == 1 else None
        record = pooled(records)
        return replace(record, notes=ranked(record.notes)), estimates, rows

    fitted = study.then(step)
    (record, estimates, rows), notes = fitted.whole, list(study.notes)
    if len(whole) > 1 and len({estimate.values.value.tobytes() for estimate in estimates}) == 1:
        notes.append(Note.warning(InferenceWarning, _ALL_ALIKE))
    if study.by is not None:
        parts = fitted.groups.values()
        joint: list[JointEstimate | None] = [None, None]
        if len(parts) > 1:
            by_imputation = zip(*(estimates for _, estimates, _ in parts), strict=True)
            places = compared_values([record for record, _, _ in parts])
            found = [across_groups(each, places) for each in by_imputation]
            for j, each in enumerate(zip(*found, strict=True)):
                joint[j] = each[0] if len(each) == 1 else JointEstimate.pooled(each)
        records = tuple(record for record, _, _ in parts)
        labels, (values, curve) = tuple(fitted.groups), joint
        groups = GroupsRecord(study.by, labels, records, values, curve, fitted.left_out)
        record, notes = replace(record, groups=groups), notes + _notes(groups, whole[0].noun)
        rows = rows and replace(rows, groups=tuple(rows for _, _, rows in parts))
    return replace(record, notes=ranked([*record.notes, *notes])), rows


def _within(whole: Design, group: Design) -> Sampling:
    order = np.argsort(whole.source)
    rows = order[np.searchsorted(whole.source[order], group.source)]
    return replace(
        group.sampling,
        whole=whole.sampling,
        rows=rows,
    )


def _notes(groups: GroupsRecord, noun: str) -> list[Note]:
    texts = [
        f"The group {groups.name} = {json.loads(label)!r} has no {noun}. {reason}"
        for label, reason in groups.left_out.items()
    ]
    for label, record in zip(groups.labels, groups.records, strict=True):
        if kinds := list(dict.fromkeys(note.kind for note in record.notes if note.kind)):
            where = repr(json.loads(label))
            text = f"The group {groups.name} = {where} has {', '.join(kinds)}"
            texts.append(f"{text}: see groups[{where}].notes.")
    return [Note.warning(GroupWarning, text) for text in texts]
