"""The slopes of one data set: their equations, their estimate and their record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._diagnostics.confounding import Confounding, slope_confounding
from ..._diagnostics.data import cluster_notes
from ..._diagnostics.follow_up import follow_up_notes
from ..._diagnostics.panel import described
from ..._diagnostics.replicates import inference_notes, unstable_notes
from ..._diagnostics.specification import SpecificationCheck
from ..._errors import DoseResponseError, Note
from ..._inference.estimate import Estimate
from ..._inference.intervals import tail_df
from ..._inference.resampling import BootstrapOptions
from ..._inference.sandwich import RowWeights, from_sums
from ..._inference.shape import zero_test
from ..._inference.wald import sandwich_df
from ..._outcome.methods.base import solved
from ..._outcome.panel import SolvedPanel
from ..._record.modifier import Modifier
from ..._record.records import SlopeDose, SlopeRecord, Specification
from ..._sampling import ReplicateWeights, Sampling
from ..._study.models import Models
from ..._study.prepared import PreparedStudy, library_of
from ..._study.study import Population, Study, in_each
from ..._types import Array
from . import checks
from .columns import covariate_matrix, identified, unsolved
from .equations import SolvedSlopes, solve
from .influence import sums
from .learned import with_scores
from .modifier import tabulated
from .question import SlopeQuestion


def plan_slopes(
    prepared: PreparedStudy, run: BootstrapOptions, scale: object, per: object, modifier: Any
) -> Study[list[Slopes]]:
    if isinstance(modifier, str) and "~" not in modifier:
        modifier = f"~ {modifier}"
    study, options = prepared.for_slopes(modifier), prepared.options
    question = SlopeQuestion.checked(study.whole.stacked, options, scale, per, modifier)

    def step(population: Population[Models], is_group: object) -> list[Slopes]:
        table = None if modifier is None else tabulated(population.stacked, modifier)
        if modifier is not None and table is None and not is_group:
            raise DoseResponseError(
                f"modifier={modifier!r} is the same in every row used. Name a covariate that "
                "varies, or leave it out."
            )
        return in_each(population.each, lambda models: Slopes(models, question, table))

    planned = study.then(step)
    if options.learners is None:
        return planned
    with library_of(study, options, run) as library:

        def learned(slopes: Slopes) -> Slopes:
            return slopes.under(with_scores(slopes.models, question, library))

        return planned.then(lambda each, _: in_each(each, learned))


@dataclass(frozen=True)
class SlopeChecks:
    """What the record needs of the rows' influence. ``moves`` are the doses' ``Curvature``'s."""

    doses: tuple[SlopeDose, ...]
    moves: Array
    specification: SpecificationCheck | None
    tail_df: Array
    joint_df: Array
    modifier_df: Array


class Slopes:
    """It stands where an ``Estimand`` does, but averages no predictions, and has no density."""

    noun = "slope"

    def __init__(self, models: Models, question: SlopeQuestion, modifier: Modifier | None) -> None:
        self.models, self.design = models, models.design
        self._question, self._modifier = question, modifier
        own = self.design.modifier.names if self.design.modifier else ()
        if modifier is not None and own != modifier.names:
            raise DoseResponseError(
                f"No row has the modifier's {sorted(set(own) ^ set(modifier.names))[0]}, which "
                "other imputations have. Merge rare levels."
            )
        self._covariates = covariate_matrix(self.design)
        equations = unsolved(models, question, self._covariates.rows)
        self._equations, self._first = identified(equations, self.design)

    def under(self, models: Models) -> Slopes:
        return Slopes(models, self._question, self._modifier)

    def rows(self, solution: SolvedSlopes) -> None:
        return None

    def estimate(self, sampling: Sampling, for_bootstrap: bool) -> tuple[Estimate, SlopeChecks]:
        """With the sandwich."""
        solution, count = solve(self._equations, self._first), len(self.design.doses)
        found, by_y = sums(solution, sampling, for_bootstrap)
        rows = RowWeights(self.design.weights, solution.share, len(solution.outcome.coef))
        remedy = "Look for extreme values in the data, or use scale='difference'"
        estimate = from_sums(solution, found, rows, sampling, for_bootstrap, remedy)
        totals, by_y = checks.by_unit(found.influence, sampling), by_y[:count]
        design, cov = replace(self.design, outcome=self._covariates), estimate.values.cov
        bends = [checks.curvature(solution, k, self.design, by_y) for k in range(count)]
        blocks = totals[:count], totals[count:] if len(totals) > count else totals
        points = [] if self._modifier is None else self._modifier.at_points()
        return estimate, SlopeChecks(
            self._doses(solution, by_y, bends),
            np.array([bend.moves + np.zeros(count) for bend in bends]),
            checks.specification(solution, design, by_y, cov[:count, :count]),
            np.array([tail_df(row) for row in totals[:count]]),
            np.array([max(sandwich_df(block), 1.0) for block in blocks], dtype=float),
            np.array([[tail_df(at @ own) for at in points] for own in np.split(blocks[1], count)]),
        )

    def _doses(
        self, solution: SolvedSlopes, by_y: Array, bends: list[checks.Curvature]
    ) -> tuple[SlopeDose, ...]:
        equations, question, design = self._equations, self._question, self.design
        confounding = self._confounding(solution, by_y)
        left = (equations.t - solution.first.fitted) ** 2 @ solution.share
        each = zip(
            design.doses, self.models.options.treatments, question.per, question.rules, strict=True
        )
        return tuple(
            SlopeDose(
                dose.name,
                dose.left,
                formula,
                per,
                rule,
                float(left[k]),
                confounding[k],
                bends[k].coef,
                bends[k].df,
            )
            for k, (dose, formula, per, rule) in enumerate(each)
        )

    def _confounding(self, solution: SolvedSlopes, by_y: Array) -> Sequence[Confounding | None]:
        equations, design, alone = self._equations, self.design, solution.outcome
        if design.person_time is not None:  # A rate has no residual variance to take a share of.
            return [None] * len(by_y)
        if len(equations.mix):  # The fitted doses would take the covariates' share.
            alone = solved(
                replace(equations.outcome, x=np.vstack([equations.outcome.x, equations.s])), None
            )
        recorded = None if design.recorded is None else equations.per_exposure(design.recorded)
        shown = replace(design, outcome=self._covariates, y=equations.outcome.y, recorded=recorded)
        return slope_confounding(shown, equations.t, alone, equations.transformation, by_y)

    def record(self, estimate: Estimate, found: SlopeChecks, run: BootstrapOptions) -> SlopeRecord:
        design, solution, pilot = self.design, estimate.solution, self._equations.pilot
        fits = {}
        if isinstance(solution.outcome, SolvedPanel):
            fits["outcome"] = solution.outcome, "PQL" if self._equations.is_ratio else "REML"
        panel, on_panel = described(design, fits)
        notes = [*design.notes, *self.models.outcomes.notes, *on_panel, *cluster_notes(design)]
        notes += self._on_the_models(estimate, found)
        names = [f"the slope of {dose.left}" for dose in design.doses]
        names += ["a coefficient of the modifier"] * (len(estimate.values.value) - len(names))
        notes += unstable_notes(estimate, run.n_boot, names, "look for extreme doses")
        return SlopeRecord(
            spec=self._spec(estimate),
            estimates=estimate.values,
            phi=None,
            treatment=None,
            panel=panel,
            groups=None,
            earlier=(),
            learning=self.models.learning,
            choices=(),
            seed=None if isinstance(estimate.sampling, ReplicateWeights) else run.seed,
            n_boot=run.n_boot,
            n_failed=len(estimate.failures),
            notes=(*notes, *inference_notes(estimate, run.n_boot)),
            dose_link=self._question.dose_link.name,
            family_link=None if pilot is None else pilot.link.label,
            modifier=self._modifier,
            doses=found.doses,
            specification=found.specification,
            tail_df=found.tail_df,
            joint_df=found.joint_df,
            modifier_df=found.modifier_df,
        )

    def _on_the_models(self, estimate: Estimate, found: SlopeChecks) -> list[Note]:
        design, models, solution = self.design, self.models, estimate.solution
        std_err, reference = (
            estimate.values.each().std_err[: len(found.doses)],
            models.spec.reference,
        )
        pvalues = [
            zero_test(d.bend, reference.at_most(d.bend_df), "").pvalue if d.bend else 1.0
            for d in found.doses
        ]
        notes = [
            *checks.line_notes(solution, design, pvalues, found.moves / std_err),
            *checks.other_notes(solution, design, models.spec.outcome_is_logged),
            *checks.influence_notes(design, found.tail_df),
            *checks.regression_notes(solution, design, std_err),
        ]
        if found.specification is not None:
            notes += found.specification.notes(self.noun, "", models.learning is not None)
        if (lost := models.outcomes.transformation) is not None and models.spec.follow_up:
            # Of the change over one SD of the first dose, on the family's link.
            mean, unit = np.average(design.y, weights=design.weights), self._equations.doses[0].unit
            change = self._question.link.slope_at(mean) / models.family.link.slope_at(mean)
            size = float(std_err[0] / unit * np.abs(change))
            notes += follow_up_notes(design, lost, models.spec.follow_up.horizon, None, size)
        return notes

    def _spec(self, estimate: Estimate) -> Specification:
        """Without what belongs to a density or to strata."""
        spec = self.models.spec
        is_cox = self._equations.is_ratio and not self._equations.has_last_step
        return replace(
            spec,
            method="augmented",
            method_label="Cox regression, adjusted for the fitted dose"
            if is_cox
            else "Doubly robust g-estimation of a slope",
            link=self._question.link.name,
            scale_formula=None,
            treatment_family=None,
            cap=None,
            trim=None,
            discrete=False,
            chosen=tuple(option for option in spec.chosen if option != "point_mass"),
            survey=spec.survey and replace(spec.survey, design_effect=estimate.design_effect),
        )
