"""Fit the whole population and each group, and pool each over the imputations."""

from __future__ import annotations

import json
from dataclasses import replace

import numpy as np

from ._analysis.joint import FinishedFit, across_groups
from ._analysis.study import Study
from ._design import Design
from ._errors import EstimationError, GroupWarning, InferenceWarning, Note
from ._fit import fit
from ._inference.intervals import JointEstimate
from ._inference.resampling import BootstrapOptions, GroupRows
from ._record.pooling import pooled
from ._record.schema import GroupsRecord
from ._results.results import DoseResponseResults

_ALL_ALIKE = (
    "The imputations are the same in every value that the model uses, so the intervals allow for "
    "no missing data. If an imputer overwrites its frame, keep a .copy() of each."
)


def fit_study(study: Study, options: BootstrapOptions) -> DoseResponseResults:
    count = len(study.whole)
    whole = fit(study.whole, [options] * count)
    record, rows = pooled([own.record for own in whole]), whole[0].rows
    record = replace(record, notes=(*record.notes, *study.notes))
    if count > 1 and all(
        np.array_equal(own.record.apo.value, whole[0].record.apo.value) for own in whole
    ):
        record = replace(record, notes=(*record.notes, Note.warning(InferenceWarning, _ALL_ALIKE)))
    if study.by is None:
        return DoseResponseResults(record, rows if count == 1 else None)

    fits: dict[str, list[FinishedFit]] = {}
    places, left_out = {}, dict(study.left_out)
    for number, (label, analyses) in enumerate(study.groups.items()):
        pairs = zip(study.whole, analyses, strict=True)
        within = [_within(number, all_rows.design, own.design) for all_rows, own in pairs]
        try:
            fits[label] = fit(analyses, [replace(options, within=own) for own in within])
            places[label] = [own.rows for own in within]
        except EstimationError as error:
            left_out[label] = str(error)
    apo = curve = None
    if len(fits) > 1:
        joint = [
            across_groups(
                [own[j] for own in fits.values()],
                [places[label][j] for label in fits],
                analysis.design.clustering,
            )
            for j, analysis in enumerate(study.whole)
        ]
        apo, curve = (
            parts[0] if count == 1 else JointEstimate.pooled(parts)
            for parts in zip(*joint, strict=True)
        )
    records = tuple(pooled([part.record for part in own]) for own in fits.values())
    groups = GroupsRecord(study.by, tuple(fits), records, apo, curve, left_out)
    record = replace(record, groups=groups, notes=(*record.notes, *_notes(groups)))
    rows = replace(rows, groups=tuple(own[0].rows for own in fits.values()))
    return DoseResponseResults(record, rows if count == 1 else None)


def _within(number: int, whole: Design, group: Design) -> GroupRows:
    order = np.argsort(whole.source)
    rows = order[np.searchsorted(whole.source[order], group.source)]
    return GroupRows(number, rows, len(whole.y), whole.cluster)


def _notes(groups: GroupsRecord) -> list[Note]:
    notes = [
        Note.warning(
            GroupWarning,
            f"The group {groups.name} = {json.loads(label)!r} has no curve. {reason}",
        )
        for label, reason in groups.left_out.items()
    ]
    for label, record in zip(groups.labels, groups.records, strict=True):
        if kinds := list(dict.fromkeys(note.kind for note in record.notes if note.kind)):
            where = repr(json.loads(label))
            text = f"The group {groups.name} = {where} has {', '.join(kinds)}"
            notes.append(Note.warning(GroupWarning, f"{text}: see groups[{where}].notes."))
    return notes
