"""Every analysis that a model holds: of all rows and of each group, in each imputation."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import patsy

from .._design.subsets import StackedFrames, Subset, groups, imputations, numbering_notes
from .._errors import DoseResponseError, Note
from .._types import Array
from .analysis import Analysis
from .prepare import ModelOptions, prepare

_LEAST_ROWS = 5  # of a group, in each stratum
_REMEDY = "Merge it with another group, narrow the support, or use fewer strata."


@dataclass(frozen=True)
class Study:
    """Each list has an analysis for each imputation. Groups go by their labels in JSON.

    ``left_out`` holds the reason for each group that cannot be fitted.
    """

    whole: list[Analysis]
    by: str | None = None
    groups: dict[str, list[Analysis]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()


def plan_study(
    options: ModelOptions, data: Any, by: object, imputation: object, env: patsy.EvalEnvironment
) -> Study:
    data, masks = imputations(data, imputation)
    if isinstance(data, StackedFrames):
        columns = {name: data.repeated(given, name) for name, given in options.columns.items()}
        options = replace(options, columns=columns)
    whole = _population(options, data, env, masks, None)
    notes = () if isinstance(data, StackedFrames) else numbering_notes(data, imputation)
    if by is None:
        return Study(whole, notes=notes)

    name, members = groups(data, by)
    first = whole[0]
    if name in (first.spec.dose_name, first.spec.outcome_name):
        raise DoseResponseError(
            f"by={name!r} is the dose or the outcome. Groups must be set before the dose."
        )
    edges = first.strata.partitions[0]
    layout = {**options.layout, "strata": edges, "support": None, "delta": first.strata.delta}
    options = replace(options, layout=layout, point_mass=first.design.masses.tolist())
    used = np.concatenate([analysis.design.source for analysis in whole])
    fitted, left_out = {}, {}
    for label, rows in members.items():
        try:
            if rows[used].any():
                own = _population(options, data, env, masks, rows)
                fitted[json.dumps(label)] = [_as_group(a, first, name) for a in own]
        except DoseResponseError as error:
            left_out[json.dumps(label)] = str(error)
    outside = int((~np.any(list(members.values()), axis=0))[first.design.source].sum())
    text = f"{outside:,} rows lack {name!r}. They count in the whole population, and in no group."
    return Study(whole, name, fitted, left_out, notes + (Note(text),) * (outside > 0))


def _population(
    options: ModelOptions,
    data: Any,
    env: patsy.EvalEnvironment,
    masks: list[Array] | None,
    rows: Array | None,
) -> list[Analysis]:
    """For these rows, or all. What must be the same in every imputation is settled on them all."""
    if masks is None:
        return [prepare(options, data, env, None if rows is None else Subset(rows))]
    masks = masks if rows is None else [mask & rows for mask in masks]
    together = Subset(np.any(masks, axis=0), len(masks))
    like, found = prepare(options, data, env, together), []
    for j, mask in enumerate(masks, start=1):
        try:
            found.append(prepare(options, data, env, Subset(mask, 1, together.factors), like))
        except DoseResponseError as error:
            raise DoseResponseError(f"In imputation {j}: {error}") from None
    incomplete = [analysis.spec.n_missing for analysis in found]
    if rows is None and min(incomplete) != max(incomplete):
        raise DoseResponseError(
            f"The imputations disagree in their rows: imputation {np.argmax(incomplete) + 1} has "
            f"{max(incomplete):,} with missing values, and another has {min(incomplete):,}. Leave "
            "out any frame of the unimputed data, or in a long frame number it 0."
        )
    return found


def _as_group(analysis: Analysis, whole: Analysis, by: str) -> Analysis:
    """Checked, and without the notes on terms that are constant because they define the group."""
    counts, labels = np.diff(analysis.problem.sample.cuts[0]), whole.strata.labels()
    if len(counts) < len(labels):
        raise DoseResponseError(f"It has no rows in some stratum off the point masses. {_REMEDY}")
    if counts.min() < _LEAST_ROWS:
        raise DoseResponseError(
            f"It has only {counts.min()} rows with {whole.spec.dose_name} in "
            f"{labels[counts.argmin()]}, and needs {_LEAST_ROWS} in each stratum. {_REMEDY}"
        )
    notes = tuple(note for note in analysis.notes if not _says_constant(note.text, by))
    return replace(analysis, spec=replace(analysis.spec, chosen=whole.spec.chosen), notes=notes)


def _says_constant(text: str, by: str) -> bool:
    """Whether a note says no more than that terms in ``by`` are constant."""
    if "as constant or a combination" not in text and "same value in every row" not in text:
        return False
    names = re.findall(r"'([^']+)'|\"([^\"]+)\"", text)
    return all(re.search(rf"(?<!\w){re.escape(by)}(?!\w)", a or b) for a, b in names)
