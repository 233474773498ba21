"""What an estimand must provide, and all that estimands do alike."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import block_diag

from .._apo.estimate import Solution
from .._apo.predict import Predictor
from .._apo.problem import Problem
from .._design import Design
from .._design.order import inverted
from .._diagnostics.bends import bends
from .._diagnostics.calibration import treatment_record
from .._diagnostics.data import heap_notes
from .._diagnostics.models import ModelChecks
from .._diagnostics.panel import panel_record
from .._diagnostics.replicates import inference_notes
from .._diagnostics.specification import Imbalance
from .._diagnostics.unit_effects import absorbed_error_notes
from .._errors import DoseResponseError, Note
from .._inference.estimate import Estimate
from .._inference.resampling import BootstrapOptions
from .._outcome.methods.base import Phi
from .._outcome.sample import Partitions, Sample
from .._outcome.target import Target
from .._record.records import AnyRecord
from .._record.rows import RowRecord
from .._sampling import ReplicateWeights
from .._strata import Quadrature
from .._strata.bends import DoseBends
from .._strata.categories import Categories
from .._strata.doses import DoseDistribution
from .._study.families import FamilyFit, family_that_fits
from .._study.models import Models
from .._treatment.base import TreatmentInfluence
from .._types import Array

E = TypeVar("E", bound="Estimand")


class Estimand:
    """A question about one data set, as arrays that stay fixed when its rows are resampled.

    Attributes
    ----------
    design
        Unless it is given, the rows of a point mass follow the others up to the end of
        ``support``, so that the rows of a curve's strata are consecutive.
    problems
        The correction columns and the doses to predict at, which a subclass lays out.
    central
        The values that checks look at.
    allows_counts
        Whether the question could be asked of a count family.
    """

    noun: str  # what a group that cannot be fitted lacks
    parts = "strata"
    problems: list[Problem]
    central: Array | bool = True
    allows_counts = True

    def __init__(
        self,
        models: Models,
        doses: DoseDistribution,
        support: tuple[float, float],
        design: Design | None = None,
    ) -> None:
        self.models, self.design = models, design or _masses_after(models.design, support[1])
        self.notes, treatment, self._doses = models.notes, models.treatment, doses
        self._trimming = models.trimming
        self._treatment_rows, self._observed = treatment.rows(self.design), None
        self._treatment = treatment.model if models.estimator.uses_treatment else None
        if self._treatment is not None:
            automatic = models.point_mass.automatic
            self.notes += heap_notes(models.design, doses, automatic, treatment.to_add_masses)
            response = self._treatment_rows.response
            self._observed = treatment.observed(self.design.dose, response, support)

    def _problem(
        self, target: Target, rule: Quadrature, cuts: Sequence[Array], terms: Sequence[Array]
    ) -> Problem:
        """``terms`` are the outcome design at the target's doses: fixed, factors and moving."""
        design, models, (fixed, factors, moving) = self.design, self.models, terms
        needed = len(design.outcome.names) + len(cuts[0]) - 1
        needed += design.outcome_effects.n_coefficients if design.outcome_effects else 0
        if len(design.y) <= needed + 1:
            fewer = f"fewer {self.parts} or " * (len(cuts[0]) > 2)
            raise DoseResponseError(
                f"Too few rows: {len(design.y)} for an outcome model with {needed} coefficients, "
                f"its corrections included. Use {fewer}a simpler outcome formula."
            )
        rows = design.y, design.dose, design.weights, design.offset, design.exposure
        columns = design.outcome.rows, factors, self._treatment_rows, target
        lost, clock = models.outcomes.transformation, models.outcomes.at_risk
        if models.outcomes.has_models:
            places = design.position[inverted(models.design.position)]
            lost, clock = lost and lost.reordered(places), clock and clock.reordered(places)
        sample = Sample(
            *rows, *columns, Partitions(tuple(cuts)), design.outcome_effects, None, lost, clock
        )
        both = models.family.link, self._treatment, models.estimator
        return Problem(sample, *both, rule, fixed, moving)

    def weighted_by(self: E, kappas: list[Array]) -> E:
        """With the ceilings on the weights 1/π, if any are trimmed. They then stay fixed."""
        found, trimming = copy.copy(self), self._trimming
        found.problems = list(self.problems)
        for j, (problem, kappa) in enumerate(zip(self.problems, kappas, strict=True)):
            sample = problem.sample
            ceilings = trimming.ceilings(kappa, sample.weights, sample.cuts) if trimming else None
            if ceilings is not None and np.isfinite(ceilings).any():
                found.problems[j] = replace(problem, sample=replace(sample, ceilings=ceilings))
        return found

    def _reach(self, fitted: Predictor) -> Array:
        """Each stratum's largest weight under the usual trimming. Trimming that is harder by choice
        says nothing of what the data can support.
        """
        usual, sample = self.models.trimming, fitted.sample
        if usual is not None and usual is not self._trimming:
            ceilings = usual.ceilings(fitted.kappa, sample.weights, sample.cuts)
            sample = replace(sample, ceilings=ceilings)
        return sample.caps(fitted.kappa)

    def check(self, solution: Solution, influence: TreatmentInfluence | None) -> ModelChecks:
        model, fit, design = self._treatment, solution.first.treatment, self.design
        checks = ModelChecks(None, [])
        if model is not None and fit is not None and influence and self._observed is not None:
            parts = design, self._observed, model, fit, influence
            checks = ModelChecks(*treatment_record(*parts, self._family_advice))
        if self.models.estimator.column_names is None:
            found = bends(design, solution.first.fit.reported, self._of_dose())
            checks = replace(
                checks, imbalance=Imbalance(design, solution, found) if found else None
            )
        return checks

    def _of_dose(self) -> DoseBends | Categories:
        """The forms in which the outcome model could take the dose."""
        return DoseBends.of(self._doses, self.design.masses)

    @cached_property
    def better_family(self) -> FamilyFit | None:
        """One that fits the doses, if this does not."""
        return family_that_fits(self.models, self.allows_counts)

    def _family_advice(self) -> str:
        if (found := self.better_family) is None:
            return ""
        name = found.models.treatment.name
        unbounded = " without treatment_bounds" * (self.models.treatment.name == "beta")
        return f"Pass treatment_family={name!r}{unbounded}, which fits ({found.distance:.3f})"

    def under(self: E, models: Models) -> E:
        """The same question, with other models of the same rows."""
        raise NotImplementedError

    def view(self, estimate: Estimate, checks: ModelChecks) -> tuple[Array, Array, str]:
        """The derivative by the values of what is reported; where each such lies; and in what."""
        raise NotImplementedError

    @classmethod
    def smooth(
        cls, estimands: Sequence[Any], checks: list[ModelChecks], estimates: list[Estimate]
    ) -> list[Estimate]:
        """The imputations' estimates, each with any curve through its values."""
        return estimates

    def record(self, estimate: Estimate, checks: ModelChecks, run: BootstrapOptions) -> AnyRecord:
        raise NotImplementedError

    def rows(self, solution: Solution) -> RowRecord | None:
        return None

    def _shared_fields(
        self, estimate: Estimate, checks: ModelChecks, run: BootstrapOptions, more: list[Note]
    ) -> dict[str, Any]:
        """Those of every ``Record``, with ``more`` notes."""
        spec, first = self.models.spec, estimate.solution.first
        binomial = spec.binary and spec.outcome_range == (0, 1)
        panel, on_panel = panel_record(self.design, binomial, first, estimate.curve is not None)
        phi = self._phi(estimate.solution, checks.separated)
        on_panel += absorbed_error_notes(self.design, estimate, phi, self.central)
        survey = spec.survey and replace(spec.survey, design_effect=estimate.design_effect)
        usable = ~checks.separated if checks.separated.size else slice(None)
        on_inference = inference_notes(
            estimate, run.n_boot, usable, self._treatment.omits if self._treatment else ""
        )
        return {
            "spec": replace(spec, survey=survey),
            "estimates": estimate.values,
            "phi": phi,
            "treatment": checks.treatment,
            "panel": panel,
            "groups": None,
            "earlier": (),
            "specification": checks.specification,
            "learning": self.models.learning,
            "choices": self.models.choices,
            "seed": None if isinstance(estimate.sampling, ReplicateWeights) else run.seed,
            "n_boot": run.n_boot,
            "n_failed": len(estimate.failures),
            "notes": (*self.notes, *on_panel, *checks.notes, *more, *on_inference),
        }

    def _phi(self, solution: Solution, separated: Array) -> Phi | None:
        """Each problem has a regression of its own, so no covariance between them is known."""
        values, covs = [], []
        for fitted in solution.predictors:
            regression = fitted.fit.reported
            variance = self.models.family.at(regression).variance(regression)
            if (clock := self.models.outcomes.at_risk) is not None:  # Weights have a mean of 1.
                variance = variance / np.mean(clock.fit.weights * clock.time)
            sampling = self.design.sampling
            phi = self.models.estimator.phi(fitted.sample, fitted.fit, sampling, variance)
            if phi is None:
                return None
            # A separated stratum's coefficient is infinite, whatever the last iteration held.
            keep = np.ones(len(phi.value))
            keep[np.flatnonzero(separated[: len(keep)])] = np.nan
            residual, _ = regression.residual_and_slope()
            if np.abs(residual).max() < 1e-10 * np.abs(self.design.y).max():
                keep *= 0  # the outcome is fitted exactly, and all that is left is rounding error
            values.append(phi.value * keep)
            covs.append({name: cov * np.outer(keep, keep) for name, cov in phi.cov.items()})
        joined = {name: block_diag(*(cov[name] for cov in covs)) for name in covs[0]}
        return Phi(np.concatenate(values), joined)


def _masses_after(design: Design, dose: float) -> Design:
    if not design.masses.size:
        return design
    at_mass = np.isin(design.dose, design.masses)
    place = np.searchsorted(design.dose[~at_mass], dose, side="right")
    return design.take(np.insert(np.flatnonzero(~at_mass), place, np.flatnonzero(at_mass)))
