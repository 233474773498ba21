"""The mean outcome in each category, standardised to all rows, as Bang and Robins estimate it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from ..._apo.estimate import Solution
from ..._apo.predict import Predictor
from ..._diagnostics.balance import balance
from ..._diagnostics.data import cluster_notes
from ..._diagnostics.models import ModelChecks
from ..._diagnostics.overlap import Allowance, Overlap, stratum_weights
from ..._diagnostics.replicates import unstable_notes
from ..._diagnostics.separation import perfectly_predicted, range_notes, separating_term_notes
from ..._errors import DoseResponseError, Note, OverlapWarning
from ..._inference.estimate import Estimate
from ..._inference.resampling import BootstrapOptions
from ..._linalg import slices
from ..._outcome.regression import StratumColumns
from ..._record.records import FEW_EVENTS, CategoryRecord
from ..._strata import Quadrature
from ..._strata.categories import Categories
from ..._strata.count import CENTRAL
from ..._study.models import Models
from ..._study.prepared import PreparedStudy
from ..._study.study import Study, in_each
from ..._treatment.base import TreatmentInfluence
from ..._types import Array
from ..._wording import with_less_overlap
from ..base import Estimand
from .counts import counts_of, event_notes, refused
from .crude import crude_means
from .question import CategoryQuestion
from .target import EveryCategory

_METHODS = "augmented", "weighted", "outcome"
_FEW_DF = 4
_AT_LIMIT = 1e-6  # of the overall mean's distance from it


def plan_categories(
    study: PreparedStudy, run: BootstrapOptions, *options: object
) -> Study[list[CategoryMeans]]:
    """Groups and imputations share the categories of the whole population."""
    if (method := study.options.method) not in _METHODS:
        raise DoseResponseError(
            f"method={method!r} needs each row's own dose, and has no form for categories. Leave "
            "method out, or pass 'weighted' or 'outcome'."
        )
    question = CategoryQuestion.checked(study.specified.whole.stacked, *options)
    build = partial(CategoryMeans, question=question)
    return study.models(run).then(lambda population, _: in_each(population.each, build))


class CategoryMeans(Estimand):
    noun = "estimate"
    parts = "categories"

    def __init__(self, models: Models, question: CategoryQuestion) -> None:
        categories, doses, treatment = question.categories, models.doses(), models.treatment
        self._question, self._counts = question, counts_of(models, categories)
        self._codes, count = categories.codes(models.design.dose), len(categories.names)
        cuts = self._codes.searchsorted(np.arange(count + 1))
        nodes = models.design.dose[(cuts[:-1] + cuts[1:]) // 2]
        design, terms = models.terms.in_steps(models.design, categories.steps, nodes)
        super().__init__(models, doses, doses.support(CENTRAL, skip_mass=False), design)
        self._trimming = models.trimming and models.trimming.for_categories()
        self._check_outcomes(slices(cuts))
        values = np.unique(design.dose)
        places = np.split(np.arange(len(values)), values.searchsorted(design.dose[cuts[1:-1]]))
        spans = tuple(treatment.span(values, [own]) for own in places)
        target = EveryCategory(self._codes, nodes[:, None], spans)
        rule = Quadrature(nodes, np.ones(count), np.arange(count + 1))
        self.problems = [self._problem(target, rule, [cuts], terms.at_doses(design, nodes))]
        self.notes += [*question.notes, *event_notes(design, categories, self._counts)]
        self.notes += cluster_notes(design)

    def _check_outcomes(self, members: list[slice]) -> None:
        design, link = self.design, self.models.family.link
        for k, rows in enumerate(members):
            y = design.y[rows] if design.recorded is None else design.recorded[rows]
            if not (known := y[~np.isnan(y)]).size:
                raise refused(design, self._question.categories, k, "has no known outcome")
            with np.errstate(all="ignore"):
                if np.ptp(known) == 0 and np.isinf(link(known[:1]))[0]:
                    fault = f"has an outcome of {known[0]:g} in every row"
                    raise refused(design, self._question.categories, k, fault)

    def under(self, models: Models) -> CategoryMeans:
        return CategoryMeans(models, self._question)

    def _of_dose(self) -> Categories:
        return self._question.categories

    def view(self, estimate: Estimate, checks: ModelChecks) -> tuple[Array, Array, str]:
        """The differences from the reference."""
        each, base = np.eye(len(self._counts.n)), self._question.base
        where = np.delete(self._counts.median, base)
        return np.delete(each - each[base], base, axis=0), where, self.design.dose_name

    def check(self, solution: Solution, influence: TreatmentInfluence | None) -> ModelChecks:
        design, fitted, limits = self.design, solution.first, self.models.spec.outcome_range
        distance = np.abs(
            np.append(solution.values, fitted.sample.observed.mean())[:, None] - limits
        )
        if (stuck := (distance[:-1] < _AT_LIMIT * distance[-1]) & np.isfinite(limits)).any():
            k = int(stuck.any(axis=1).argmax())
            raise refused(design, self._question.categories, k, "has too few events")
        checks = super().check(solution, influence)
        notes = range_notes(solution.values, limits, design.outcome_name, fitted.problem.link)
        if np.isinf(fitted.problem.link(design.known_y)).any():
            varied = np.bincount(self._codes, ~perfectly_predicted(design, fitted.fit.reported))
            if not varied.all():
                fault = "has so few events or rows that the model predicts every outcome in it"
                raise refused(design, self._question.categories, int(varied.argmin()), fault)
            notes += separating_term_notes(design, fitted.fit.reported)
        if fitted.treatment is None:
            return replace(checks, notes=notes + checks.notes)
        (columns,) = fitted.sample.columns(fitted.kappa)
        overlap, allowance, on_overlap = self._overlap(fitted, columns)
        by_covariate, on_balance = balance(
            replace(design, dose=self._counts.median[self._codes]),
            fitted.sample.cuts[0],
            columns.values,
            np.ones(len(self._counts.n), dtype=bool),
            self.models.treatment.has_spread,
        )
        notes += [*checks.notes, *on_overlap, *on_balance]
        return replace(
            checks, notes=notes, overlap=overlap, allowance=allowance, balance=by_covariate
        )

    def _overlap(
        self, fitted: Predictor, columns: StratumColumns
    ) -> tuple[Overlap, Allowance, list[Note]]:
        design, reach = self.design, self._reach(fitted)
        owners = design.source if design.person_time else None
        each = stratum_weights(fitted, columns, 0, reach, (-np.inf, np.inf), owners)
        faults = [
            f"{name}, where {' and '.join(own.faults())}"
            for name, own in zip(self._question.categories.names, each, strict=True)
            if own.faults()
        ]
        text = (
            f"Poor overlap for {design.dose_name} in the category {'; and '.join(faults)}. Such an "
            "estimate rests on a few observations or on the outcome model. Use fewer categories, "
            f"or ask {with_less_overlap(design.person_time is not None)}. See overlap()."
        )
        topic = "few rows" if any(own.few_rows for own in each) else "overlap"
        notes = [Note.warning(OverlapWarning, text, topic)] * bool(faults)
        return Overlap.of(each), Allowance.of(each, np.ones(len(each))), notes

    def record(
        self, estimate: Estimate, checks: ModelChecks, run: BootstrapOptions
    ) -> CategoryRecord:
        categories, link = self._question.categories, self.models.family.link
        names = [f"the category {name}" for name in categories.names]
        notes = unstable_notes(estimate, run.n_boot, names, "use fewer categories")
        notes += self._on_few_rows(estimate.tail_df)
        shared = self._shared_fields(estimate, checks, run, notes)
        # The check of unit effects has tested φ. It is not reported, since a category's column can
        # repeat its indicator.
        shared["phi"] = None
        return CategoryRecord(
            **shared,
            categories=categories,
            base=self._question.base,
            counts=self._counts,
            link=link,
            crude=crude_means(self.design, self._codes, self.problems[0], estimate.sampling),
            tail_df=estimate.tail_df,
            overlap=checks.overlap,
            unsupported=checks.allowance.unsupported if checks.allowance else np.zeros(0, bool),
            balance=checks.balance,
        )

    def _on_few_rows(self, df: Array) -> list[Note]:
        """Few events have a warning of their own."""
        few, events = df < _FEW_DF, self._counts.events
        if not (few := few & (events >= FEW_EVENTS) if events.size else few).any():
            return []
        names = ", ".join(compress(self._question.categories.names, few))
        advice = "Look for extreme outcomes and covariates."
        if self._trimming is not None:
            advice += " If large weights are the cause, trim=0.95 steadies it."
        text = f"A few rows carry the estimate of {names}, which makes its interval wide. {advice}"
        return [Note(text, topic="influence")]
