"""The data sets of a study: all rows and each group, in each imputation."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import patsy

from .._data.imputed import check_copies, imputations, numbering_notes
from .._data.subsets import groups
from .._design import Design, DesignBuilder, DoseTerms
from .._design.person_time import BAND
from .._design.time_scale import ALWAYS, Window
from .._errors import DoseResponseError, Note
from .._formula.factors import Factor
from .._types import Array

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class DataSet:
    """The matrices at the observed doses, and the ``terms`` that give them at any others."""

    design: Design
    terms: DoseTerms


@dataclass(frozen=True)
class Population(Generic[T]):
    """Something for ``each`` imputation, and for all of them ``stacked``.

    What the imputations share, such as strata, is chosen on the stack. Data that were not imputed
    are both.
    """

    stacked: T
    each: list[T]

    @property
    def first(self) -> T:
        return self.each[0]


@dataclass(frozen=True)
class Study(Generic[T]):
    """Something for the whole population, and for each group of ``by``, by its label in JSON.

    ``left_out`` holds the reason for each group that cannot be fitted.
    """

    whole: T
    by: str | None = None
    groups: dict[str, T] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def then(self, step: Callable[[T, U | None], U]) -> Study[U]:
        """After a step, which for a group is also given its result for the whole population."""
        whole, found, left_out = step(self.whole, None), {}, dict(self.left_out)
        for label, group in self.groups.items():
            try:
                found[label] = step(group, whole)
            except DoseResponseError as error:
                left_out[label] = str(error)
        return Study(whole, self.by, found, left_out, self.notes)


def in_each(imputed: list[T], step: Callable[[T], U]) -> list[U]:
    """The step in each imputation, whose number an error gives."""
    found = []
    for j, part in enumerate(imputed, start=1):
        try:
            found.append(step(part))
        except DoseResponseError as error:
            if len(imputed) == 1:
                raise
            raise DoseResponseError(f"In imputation {j}: {error}") from None
    return found


def read_study(
    formulas: Mapping[str, str],
    data: Any,
    columns: Mapping[str, Any],
    by: object,
    imputation: object,
    missing: str,
    eval_env: patsy.EvalEnvironment,
    masses: Array | None = None,
    modifier: str | None = None,
    **options: Any,
) -> Study[Population[DataSet]]:
    """``columns`` are the options that name a column, such as the weights, and ``options`` the
    builder's others.

    Beside any point ``masses``, the treatment formula's fixed effects drop more units.
    """
    table, imputed = imputations(data, imputation)
    stacked = table is not data
    formulas = formulas if modifier is None else {**formulas, "modifier": modifier}
    options["sample"] = None if imputed is None else imputed[0]
    builder = DesignBuilder(formulas, table, columns, missing, eval_env, masses, by=by, **options)
    if imputed is not None and not stacked:
        check_copies(imputation, imputed, builder.rows.columns, builder.rows.ids)
    whole = _population(builder, imputed, None, None)
    incomplete = [part.design.n_missing for part in whole.each]
    if min(incomplete) != max(incomplete):
        raise DoseResponseError(
            f"The imputations disagree in their rows: imputation {np.argmax(incomplete) + 1} has "
            f"{max(incomplete):,} with missing values, and another has {min(incomplete):,}. Leave "
            "out any frame of the unimputed data, or in a long frame number it 0."
        )
    used_names = [*builder.rows.columns, *builder.rows.labels.values(), str(by)]
    notes = [] if stacked else list(numbering_notes(data, imputation, used_names))
    if builder.time_scale is not None and builder.time_scale.windows:
        windows = {json.dumps(label): own for label, own in builder.time_scale.windows.items()}
        return Study(ALWAYS, builder.time_scale.name, windows, notes=tuple(notes)).then(
            lambda own, is_group: (
                _population(builder, imputed, None, BAND, own) if is_group else whole
            )
        )
    if by is None:
        return Study(whole, notes=tuple(notes))

    (name, members), first = groups(table, by, notes), whole.first.design
    if name in (*(dose.name for dose in first.doses), first.outcome_name):
        raise DoseResponseError(
            f"by={name!r} is the dose or the outcome. Groups must be set before the dose."
        )
    if outside := int((~np.any(list(members.values()), axis=0))[first.source].sum()):
        text = f"{outside:,} rows lack {name!r}. They count in the whole population, and in no"
        notes.append(Note(f"{text} group."))
    used = whole.stacked.design.source
    masks = {json.dumps(label): rows for label, rows in members.items() if rows[used].any()}
    return Study(np.empty(0), name, masks, notes=tuple(notes)).then(
        lambda rows, is_group: _population(builder, imputed, rows, name) if is_group else whole
    )


def _population(
    builder: DesignBuilder,
    imputed: list[Array] | None,
    member: Array | None,
    by: str | None,
    window: Window = ALWAYS,
) -> Population[DataSet]:
    """Of the rows that the mask ``member`` selects, or of all; for a hazard, within the window."""
    if imputed is None:
        only = DataSet(*builder.build(member, None, by, None, window))
        return Population(only, [only])
    each = [(rows if member is None else rows[member[rows]], rows) for rows in imputed]
    known: dict[str, Factor] = {}

    def build(used: Array, sample: Array) -> DataSet:
        return DataSet(*builder.build(used, known, by, sample, window))

    stacked = build(np.sort(np.concatenate([rows for rows, _ in each])), imputed[0])
    return Population(stacked, in_each(each, lambda rows: build(*rows)))
