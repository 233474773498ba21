"""Repeat the steps at each horizon and in each group, and pool each over the imputations."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ._design import Design
from ._diagnostics.ranking import ranked
from ._errors import EstimationError, GroupWarning, InferenceWarning, Note
from ._estimands.base import Estimand
from ._inference.estimate import Estimate
from ._inference.intervals import JointEstimate
from ._inference.resampling import BootstrapOptions
from ._record.in_time import in_order_of_time
from ._record.pooling import pooled
from ._record.records import GroupsRecord, compared_values
from ._record.rows import RowRecord
from ._sampling import ReplicateWeights, Sampling
from ._study.study import Study
from ._types import Array

# From the imputations' estimands and samplings to their records and estimates, as in ``_fit``.
Steps = Callable[[Any, list[Sampling], BootstrapOptions], tuple[list[Any], list[Estimate]]]
_ALL_ALIKE = (
    "The imputations are the same in every value that the model uses, so the intervals allow for "
    "no missing data. If an imputer overwrites its frame, keep a .copy() of each."
)


@dataclass(frozen=True)
class _Fitted:
    """One population: its pooled ``record``, and each imputation's estimate."""

    record: Any
    estimates: list[Estimate]
    rows: RowRecord | None


def fit_study(
    study: Study[Any], run: BootstrapOptions, steps: Steps
) -> tuple[Any, RowRecord | None]:
    """The record at the last horizon, which holds the others; and that fit's rows."""

    def at(horizon: float, estimands: list[Estimand], _: object) -> list[Estimand]:
        return [estimand.under(estimand.models.at_horizon(horizon)) for estimand in estimands]

    if isinstance(sampling := study.whole[0].design.sampling, ReplicateWeights):
        run = replace(run, n_boot=len(sampling.scales), seed=0)
    horizons = study.whole[0].models.options.follow_up.horizons[:-1]
    record, rows = _at_one_horizon(study, run, steps)
    records = []
    for horizon in horizons:
        try:
            records.append(_at_one_horizon(study.then(partial(at, horizon)), run, steps)[0])
        except EstimationError as error:
            raise EstimationError(
                f"horizon={horizon:g} cannot be fitted, although the last horizon can. Leave it "
                f"out, since it may have too few events. The reason was: {error}"
            ) from None
    if not records:
        return record, rows
    *records, record = in_order_of_time([*records, record])
    # An earlier horizon's warning is repeated, unless a later one has its like.
    notes, seen = list(record.notes), {(note.kind, note.topic) for note in record.notes}
    for horizon, earlier in zip(horizons[::-1], records[::-1], strict=True):
        for note in earlier.notes:
            if note.kind and (note.kind, note.topic) not in seen:
                seen.add((note.kind, note.topic))
                notes.append(replace(note, text=f"At horizon={horizon:g}: {note.text}"))
    return replace(record, earlier=tuple(records), notes=ranked(notes)), rows


def _at_one_horizon(
    study: Study[Any], run: BootstrapOptions, steps: Steps
) -> tuple[Any, RowRecord | None]:
    """The record of a study of estimands; and its rows, unless it pools imputations."""
    whole = study.whole

    def step(estimands: Sequence[Estimand], is_group: object) -> _Fitted:
        samplings = [estimand.design.sampling for estimand in estimands]
        if is_group:
            pairs = zip(whole, estimands, strict=True)
            samplings = [_within(a.design, b.design) for a, b in pairs]
        records, estimates = steps(estimands, samplings, run)
        rows = estimands[0].rows(estimates[0].solution) if len(whole) == 1 else None
        record = pooled(records)
        return _Fitted(replace(record, notes=ranked(record.notes)), estimates, rows)

    fitted = study.then(step)
    record, rows, notes = fitted.whole.record, fitted.whole.rows, list(study.notes)
    if len(whole) > 1 and len({e.values.value.tobytes() for e in fitted.whole.estimates}) == 1:
        notes.append(Note.warning(InferenceWarning, _ALL_ALIKE))
    if study.by is not None:
        groups = _groups(study.by, fitted)
        record, notes = replace(record, groups=groups), notes + _notes(groups, whole[0].noun)
        of_groups = tuple(group.rows for group in fitted.groups.values() if group.rows)
        rows = rows and replace(rows, groups=of_groups)
    return replace(record, notes=ranked([*record.notes, *notes])), rows


def _groups(by: str, fitted: Study[_Fitted]) -> GroupsRecord:
    records = tuple(group.record for group in fitted.groups.values())
    joint: list[JointEstimate | None] = [None, None]
    if len(records) > 1:
        by_imputation = zip(*(group.estimates for group in fitted.groups.values()), strict=True)
        places = compared_values(records)
        found = [across_groups(each, places) for each in by_imputation]
        for j, each in enumerate(zip(*found, strict=True)):
            joint[j] = each[0] if len(each) == 1 else JointEstimate.pooled(each)
    values, curve = joint
    return GroupsRecord(by, tuple(fitted.groups), records, values, curve, fitted.left_out)


def _within(whole: Design, group: Design) -> Sampling:
    order = np.argsort(whole.keys)
    rows = order[np.searchsorted(whole.keys[order], group.keys)]
    return replace(group.sampling, whole=whole.sampling, rows=rows)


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


def across_groups(groups: Sequence[Estimate], places: list[Array]) -> list[JointEstimate]:
    """End to end: each group's values at its ``places``; and then their curves' coefficients."""
    pairs = list(zip(groups, places, strict=True))
    picks = [np.eye(len(group.values.value))[own] for group, own in pairs]
    found = [_joined(groups, [group.values.part(own) for group, own in pairs], picks)]
    if curves := [group.coefficients for group in groups if group.coefficients]:
        found.append(_joined(groups, curves, [g.curve.gradient for g in groups if g.curve]))
    return found


def _joined(
    groups: Sequence[Estimate], parts: list[JointEstimate], gradients: list[Array]
) -> JointEstimate:
    """``gradients`` are those of each group's part by its values."""
    value = np.concatenate([part.value for part in parts])
    if numbers := [group.replicates for group in groups if group.replicates is not None]:
        shared, draws = reduce(np.intersect1d, numbers), [part.draws for part in parts]
        kept = [d[np.isin(b, shared)] for d, b in zip(draws, numbers, strict=True) if d is not None]
        return JointEstimate.from_draws(value, np.hstack(kept))
    cov, whole = block_diag(*(part.cov for part in parts)), groups[0].sampling.whole
    within = block_diag(*(np.ones_like(part.cov) for part in parts)) > 0
    if groups[0].deviations is not None:
        moved = np.vstack(
            [g @ group.deviations for g, group in zip(gradients, groups, strict=True)]
        )
        cov = np.where(within, cov, moved @ moved.T)
    elif whole is not None and not whole.independent:
        blocks = [np.zeros((len(gradient), whole.n)) for gradient in gradients]
        for block, group, gradient in zip(blocks, groups, gradients, strict=True):
            block[:, group.sampling.rows] = gradient @ group.influence
        cov = np.where(within, cov, whole.covariance(np.vstack(blocks)))
    return JointEstimate(value, cov, None)
