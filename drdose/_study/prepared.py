"""A study that is ready for questions: its data read, and its models checked and completed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inference.resampling import QUIETLY, BootstrapOptions, one_thread, progress_bar
from .._learning.folds import N_FOLDS
from .._learning.scores import learn
from .._learning.stack import Library
from .._options import Choice
from .._strata.bends import DoseBends
from .families import best_family
from .models import ModelOptions, Models, Reader, read_without_lost_units, specify
from .study import Population, Study, in_each


class PreparedStudy:
    """What every question starts from.

    Attributes
    ----------
    specified
        The models as the formulas give them, which is all that is known until ``models`` is called.
    """

    def __init__(self, options: ModelOptions, read: Reader) -> None:
        self.options, self._data = options, read_without_lost_units(options, read)
        self.specified = specify(self._data, options, read)
        self._completed: Study[Population[Models]] | None = None

    def models(self, run: BootstrapOptions = QUIETLY) -> Study[Population[Models]]:
        """With any learned scores, and the treatment family that "auto" takes. Both are kept."""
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


def _learned(
    study: Study[Population[Models]], options: ModelOptions, run: BootstrapOptions
) -> Study[Population[Models]]:
    stacked, each = study.whole.stacked, study.whole.each
    n_scores = 2 + len(stacked.design.masses) + (stacked.outcomes.transformation is not None)
    count = (1 + len(study.groups)) * len(each) * n_scores
    bar = progress_bar(
        count * N_FOLDS * len(options.learners or [None]), run.progress, "Learning", "folds"
    )
    with one_thread(), np.errstate(all="ignore"), bar:
        library = Library(options.learners or (), run.n_jobs, bar)

        def step(population: Population[Models], _: object) -> Population[Models]:
            stacked, each = population.stacked, population.each
            bends = DoseBends.of(stacked.doses(), stacked.design.masses)

            def one(models: Models) -> Models:
                design, terms, learning = learn(
                    models.design, models.terms, models.family.link, bends, library
                )
                found = replace(models, design=design, terms=terms, learning=learning)
                return found.at_horizon() if found.outcomes.transformation else found

            return Population(stacked, in_each(each, one))

        return study.then(step)
