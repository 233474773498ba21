"""A study that is ready for questions: its data read, and its models checked and completed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._design import Design
from .._errors import DoseResponseError
from .._inference.resampling import QUIETLY, BootstrapOptions, one_thread, progress_bar
from .._learning.folds import N_FOLDS
from .._learning.scores import learn
from .._learning.stack import Library
from .._options import Choice
from .._strata.bends import DoseBends
from .families import best_family
from .models import ModelOptions, Models, Reader, read_without_lost_units, specify
from .study import DataSet, Population, Study, in_each


class PreparedStudy:
    """What every question starts from.

    Attributes
    ----------
    specified
        The models as the formulas give them, which is all that is known until ``models`` is called.
    """

    def __init__(self, options: ModelOptions, read: Reader) -> None:
        self.options, self._read = options, cast("Reader | None", read)
        self._completed: Study[Population[Models]] | None = None
        self._for_slopes: Study[Population[Models]] | None = None
        if len(options.treatments) > 1:
            self._data = read(for_slopes=True)
            self.specified = self._for_slopes = specify(self._data, options.without_density())
        else:
            self._data = read_without_lost_units(options, read)
            self.specified = specify(self._data, options, read)

    def __getstate__(self) -> dict[str, Any]:
        """Without the caller's table and names, which only a modifier still needs."""
        with contextlib.suppress(DoseResponseError):  # A fit raises it again.
            self.for_slopes(None)
        return vars(self) | {"_read": None}

    def for_slopes(self, modifier: str | None) -> Study[Population[Models]]:
        """The models as specified, without a density and with the rows that only it would lose."""
        plain, whole = self.options.without_density(), self.specified.whole.stacked
        if modifier is not None:
            return specify(self._read_again(modifier), plain)
        if self._for_slopes is None:
            panel = self._data.whole.stacked.design.panel
            effects = panel and panel.terms.get("treatment")
            if panel and effects and (effects.random or panel.n_unchanging_rows):
                self._for_slopes = specify(self._read_again(None), plain)
            elif whole.design.masses.size or whole.design.person_time:
                self._for_slopes = specify(self._data, plain)
            else:
                self._for_slopes = self.specified
        return self._for_slopes

    def _read_again(self, modifier: str | None) -> Study[Population[DataSet]]:
        if self._read is None:
            raise DoseResponseError(
                "This fit needs the data, which a copied or pickled model does not hold. Call "
                "DoseResponse() again where you call fit_slope()."
            )
        found = self._read(modifier=modifier, for_slopes=True)
        _check_unchanged(self._data.whole.stacked.design, found.whole.stacked.design)
        return found

    def models(self, run: BootstrapOptions = QUIETLY) -> Study[Population[Models]]:
        """With any learned scores, and the treatment family that "auto" takes. Both are kept."""
        if len(doses := self.specified.whole.stacked.design.doses) > 1:
            others = " + ".join(dose.left for dose in doses[1:])
            raise DoseResponseError(
                "A list of treatment formulas is for fit_slope() alone. For one dose's curve, "
                "policy or categories with the others held fixed, pass its formula alone, and add "
                f"the others to the right of both formulas: for {doses[0].name!r}, add {others}."
            )
        if self._completed is None:
            self.specified.whole.stacked.terms.check_whole()
            self._completed = self._complete(self.specified, run)
        return self._completed

    def without_automatic_masses(self, run: BootstrapOptions) -> Study[Population[Models]]:
        return self._complete(specify(self._data, self.options), run)

    def without_counts(self, run: BootstrapOptions) -> Study[Population[Models]]:
        """With the continuous family that "auto" takes."""
        return _with_one_family(self.models(run), self.options, counts=False)

    def _complete(
        self, study: Study[Population[Models]], run: BootstrapOptions
    ) -> Study[Population[Models]]:
        """Each group and each imputation learns for itself. All take one treatment family."""
        if self.options.learners is not None:
            study = _learned(study, self.options, run)
        elif not self.options.chooses_family:
            return study
        return _with_one_family(study, self.options)


def _check_unchanged(before: Design, now: Design) -> None:
    _, old, new = np.intersect1d(before.source, now.source, return_indices=True)
    pairs = {before.outcome_name: (before.y, now.y)}
    pairs |= {a.name: (a.values, b.values) for a, b in zip(before.doses, now.doses, strict=True)}
    for name in before.covariates.keys() & now.covariates.keys():
        a, b = before.covariates[name], now.covariates[name]
        if a.plain and not (a.labelled or b.labelled):
            pairs[name] = a.values, b.values
    for name, (first, second) in pairs.items():
        if not np.array_equal(first[old], second[new]):
            raise DoseResponseError(
                f"{name!r} has changed since the model was made, and this fit reads the data "
                "again. Call DoseResponse() again."
            )


def _with_one_family(
    study: Study[Population[Models]], options: ModelOptions, counts: bool = True
) -> Study[Population[Models]]:
    """Without ``counts``, "auto" chooses among the continuous families."""
    family = options.treatment_family
    choices: tuple[Choice, ...] = ()
    with one_thread():
        if options.chooses_family:
            choice = best_family(study.whole.each, counts)
            family, choices = (
                choice.names[0],
                (choice,) * study.whole.stacked.estimator.uses_treatment,
            )

        def step(population: Population[Models], _: object) -> Population[Models]:
            stacked, each = population.stacked, population.each
            found = in_each(
                each, lambda models: replace(models.with_family(family), choices=choices)
            )
            return Population(found[0] if len(each) == 1 else stacked.with_family(family), found)

        return study.then(step)


@contextlib.contextmanager
def library_of(
    study: Study[Population[Models]], options: ModelOptions, run: BootstrapOptions
) -> Iterator[Library]:
    """The learners, with a bar for all of the study's scores."""
    stacked, each = study.whole.stacked, study.whole.each
    n_scores = len(stacked.design.doses) + len(stacked.design.masses) + 1
    n_scores += stacked.outcomes.transformation is not None
    count = (1 + len(study.groups)) * len(each) * n_scores
    bar = progress_bar(
        count * N_FOLDS * len(options.learners or [None]), run.progress, "Learning", "folds"
    )
    with one_thread(), np.errstate(all="ignore"), bar:
        yield Library(options.learners or (), run.n_jobs, bar)


def _learned(
    study: Study[Population[Models]], options: ModelOptions, run: BootstrapOptions
) -> Study[Population[Models]]:
    with library_of(study, options, run) as library:

        def step(population: Population[Models], _: object) -> Population[Models]:
            stacked, each = population.stacked, population.each
            bends = DoseBends.of(stacked.doses(), stacked.design.masses)

            def one(models: Models) -> Models:
                design, terms, learning = learn(
                    models.design, models.terms, models.family.link, bends, library
                )
                found = replace(models, design=design, terms=terms, learning=learning)
                return found.at_horizon() if found.outcomes.has_models else found

            return Population(stacked, in_each(each, one))

        return study.then(step)
