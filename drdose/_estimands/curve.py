"""The dose-response curve: a column for each stratum, and a regression through their APOs."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from .._apo.estimate import Solution
from .._apo.problem import Problem
from .._curve.basis import WithMasses
from .._curve.choices import AnyBasis, CurveOptions, of_degree
from .._curve.information import StratumInformation
from .._curve.regression import CurveRegression, uniform_rule
from .._curve.smoothing import (
    LEAST_EDF,
    SolvedCurve,
    fits_exactly,
    roughness,
    smoothed,
    unpenalised,
)
from .._diagnostics.confounding import confounder_shape
from .._diagnostics.curve import CurveCheck, curve_notes
from .._diagnostics.data import DoseHistogram, cluster_notes, curve_dose_notes
from .._diagnostics.models import ModelChecks, check_strata
from .._diagnostics.replicates import unstable_notes
from .._errors import DoseResponseError, EstimationError, LackOfFitWarning, Note
from .._inference.estimate import Estimate
from .._inference.resampling import BootstrapOptions
from .._record.records import CurveRecord, StrataRecord
from .._record.rows import RowRecord
from .._strata import Strata, quadrature
from .._strata.count import clusters_by_stratum
from .._strata.doses import DoseDistribution, positions
from .._strata.edges import check_rows
from .._strata.observed import observed_rule
from .._strata.strata import overlaps
from .._study.models import Models
from .._treatment.base import TreatmentInfluence
from .._types import Array
from .base import Estimand
from .rows import row_record

_EXACT = 8  # the highest degree that APOs are tried for lying on exactly


class Curve(Estimand):
    """The strata's APOs, and the curve with this ``basis`` through them."""

    noun = "curve"
    central: Array

    def __init__(
        self,
        models: Models,
        doses: DoseDistribution | None,
        options: CurveOptions,
        strata: Strata,
        basis: AnyBasis,
        histogram: DoseHistogram,
    ) -> None:
        """``doses`` are those of the models, if they have been found already."""
        doses, terms, treatment = doses or models.doses(), models.terms, models.treatment
        super().__init__(models, doses, strata.span)
        design, self.strata, self._basis, self._histogram = self.design, strata, basis, histogram
        self._options, self._link = options, models.family.curve_link(options.link)
        if models.learning is not None and models.trimming is not None:
            self._trimming = models.trimming.for_learned_scores()
        inside = doses.values[slice(*positions(doses.values, np.array(strata.support)))]
        self.central = strata.central(doses)
        self._values = inside if doses.discrete or doses.few else None
        # A heap that the data showed, between other doses, is the same dose as its neighbours.
        (low, high), masses = strata.support, design.masses
        heaps = ~np.isin(masses, models.point_mass.named) & (low < masses) & (masses < high)
        self._jumps = masses[~heaps]
        self._on_curve = (strata.left < strata.right) | np.isin(strata.left, masses[heaps])
        for edges in strata.partitions:
            check_rows(doses, edges, design.dose_name)

        # Strata average uniformly, or over tied doses, whose weights are for now all alike.
        self._tied = None
        if doses.tied:
            self._tied = observed_rule(
                doses, strata, lambda d: np.hstack([terms.dose_profile(d), basis.at(d)])
            )
            rule = self._rule = self._tied.weighted(
                [np.ones(len(doses.values))] * len(strata.slide)
            )
        else:
            ends = np.array([strata.left, strata.right])
            left, right = np.where(ends[0] < ends[1], np.clip(ends, *strata.reach), ends)
            rule = quadrature(left, right, False, profile=terms.dose_profile)
            self._rule = uniform_rule(left, right, False, basis.at)
        treatment.check_nodes(rule.nodes)
        fixed, factors, moving = terms.at_doses(design, rule.nodes)
        cuts = [positions(design.dose[design.off_mass], edges) for edges in strata.partitions]
        fewest = clusters_by_stratum(design.sampling, design.weights, cuts[0]).min()
        ends = cuts[0][-1] + np.cumsum([np.sum(design.dose == d) for d in design.masses], dtype=int)
        cuts = [np.concatenate([partition, ends]) for partition in cuts]
        sample = self._sample(factors, treatment.window(design.dose, strata.delta), cuts)
        window, link = treatment.window(rule.nodes[:, None], strata.delta), models.family.link
        self.problems = [
            Problem(sample, link, self._treatment, models.estimator, rule, window, fixed, moving)
        ]
        self.notes += [
            *strata.notes,
            *curve_dose_notes(design, doses, self._jumps, self._treatment is not None),
            *cluster_notes(design, fewest),
        ]
        if not options.smoothed:
            self._check_identified()

    def under(self, models: Models) -> Curve:
        return Curve(models, self._doses, self._options, self.strata, self._basis, self._histogram)

    def view(self, estimate: Estimate, checks: ModelChecks) -> tuple[Array, Array, str]:
        """The curve's mean in each central stratum that has a standard error."""
        assert estimate.curve is not None
        regression, usable = estimate.curve.regression, ~checks.separated & self.central
        view = regression.jacobian(estimate.curve.theta) @ estimate.curve.gradient
        return view[usable], self._rule.mean(self._rule.nodes)[usable], self.design.dose_name

    def _check_identified(self) -> None:
        if self._regression(self._basis).identified:
            return
        strata, degree = self.strata, self._basis.degree
        count = np.sum((strata.left < strata.right) | (self._on_curve & (strata.slide == 0)))
        asked, remedy = f"degree={degree}", "Lower the degree"
        if (formula := self._options.formula) is not None:
            asked, remedy = f"curve_basis={formula!r}", "Remove a term"
        if self._values is None or len(self._values) > degree:
            remedy += ", or raise strata or slides"
        raise DoseResponseError(
            f"{asked} has {degree + 1} coefficients, more than the {count} stratum APOs can "
            f"determine. {remedy}."
        )

    def weighted_by(self, kappas: list[Array]) -> Curve:
        """With the weight of each tied dose too."""
        found, (kappa,) = super().weighted_by(kappas), kappas
        if self._tied is not None and kappa.size:
            (problem,), rows = found.problems, self.design.off_mass
            starts = np.flatnonzero(np.diff(self.design.dose[rows], prepend=-np.inf))
            totals = (problem.sample.share * c.values for c in problem.sample.columns(kappa))
            by_dose = [np.add.reduceat(total[rows], starts) for total in totals]
            found._rule = self._tied.weighted([by_dose[slide] for slide in self.strata.slide])
            found.problems = [replace(problem, rule=found._rule)]
        return found

    def check(self, solution: Solution, influence: TreatmentInfluence | None) -> ModelChecks:
        design, spec, fitted = self.design, self.models.spec, solution.first
        checks = super().check(solution, influence)
        has_spread = self.models.treatment.has_spread
        # Trimming that is harder by choice says nothing of what the data can support.
        usual, sample = self.models.trimming, fitted.sample
        if usual is not None and usual is not self._trimming:
            ceilings = usual.ceilings(fitted.kappa, sample.weights, sample.cuts)
            sample = replace(sample, ceilings=ceilings)
        limits, reach = spec.outcome_range, sample.caps(fitted.kappa) if fitted.treatment else None
        checks = check_strata(
            checks,
            design,
            self.strata,
            self.central,
            fitted,
            solution.values,
            limits,
            has_spread,
            reach,
            self._options.smoothed and len(self.strata.partitions[0]) > LEAST_EDF + 1,
        )
        change, found = confounder_shape(design, fitted, self.models.treatment)
        return replace(checks, change=change, confounding=found)

    @classmethod
    def smooth(
        cls, estimands: Sequence[Curve], checks: list[ModelChecks], estimates: list[Estimate]
    ) -> list[Estimate]:
        """Each imputation has its own weights and penalty, in the basis that they share."""
        floored = list(map(cls._floored, estimands, estimates, checks))
        first, each = estimands[0], list(zip(estimands, floored, checks, strict=True))
        exact = {curve._exact_basis(found, check) for curve, found, check in each}
        if len(exact) == 1 and (basis := exact.pop()) is not None:
            return [found.with_curve(curve._plain(found, basis)) for curve, found, _ in each]
        if not first._options.smoothed:
            return [found.with_curve(curve._plain(found, first._basis)) for curve, found, _ in each]
        # Where events are very few, a curve that can bend has no finite solution.
        *richer, flat = first._basis, *(of_degree(first._basis, k) for k in (2, 1, 0))
        for basis in richer:
            with contextlib.suppress(EstimationError, np.linalg.LinAlgError):
                return [e.with_curve(curve._smoothed(e, check, basis)) for curve, e, check in each]
        return [e.with_curve(curve._smoothed(e, check, flat)) for curve, e, check in each]

    def _floored(self, estimate: Estimate, checks: ModelChecks) -> Estimate:
        short = np.sqrt(np.maximum(checks.least_variance - estimate.shape_cov.diagonal(), 0))
        return estimate.widened(
            np.outer(short, short) * overlaps(self.strata.left, self.strata.right)
        )

    def _regression(self, basis: AnyBasis, weights: Array | float = 1.0) -> CurveRegression:
        """Where it jumps, the curve is the first partition's APO."""
        counted = self._on_curve | (self.strata.slide == 0)
        return CurveRegression(
            WithMasses(basis, self._jumps), self._link, self._rule, weights * counted
        )

    def _exact_basis(self, estimate: Estimate, checks: ModelChecks) -> AnyBasis | None:
        """That of the lowest degree on which the APOs lie exactly: they need no smoothing."""
        if not self._options.smoothed or checks.separated.any():
            return None

        def exact(basis: AnyBasis) -> bool:
            return fits_exactly(self._regression(basis), estimate.values.value, estimate.shape_cov)

        # If the highest degree with a stratum to spare does not fit, no other does.
        count = min(self._basis.degree + 1, _EXACT + 1, self._on_curve.sum() - 1)
        rising = [of_degree(self._basis, degree) for degree in range(count)]
        return next(filter(exact, rising)) if rising and exact(rising[-1]) else None

    def _plain(self, estimate: Estimate, basis: AnyBasis) -> SolvedCurve:
        """Without a penalty. In one partition of untied doses, which is the paper's case, all APOs
        count alike. Heaps and slides make strata uneven, and each then counts as the root of its
        effective sample size.
        """
        weights: Array | float = 1.0
        if self._tied is not None or len(self.strata.partitions) > 1:
            weights = np.sqrt(self._kish_sizes(estimate, self.design.weights))
        return unpenalised(self._regression(basis, weights), estimate.values.value)

    def _smoothed(self, estimate: Estimate, checks: ModelChecks, basis: AnyBasis) -> SolvedCurve:
        regression, span = self._regression(basis), self.strata.span
        penalty = roughness(regression, span, self._options.spacing(self._doses, span, True))
        information = self._information(estimate, checks)
        # Slides alone determine further terms too poorly to be held to them.
        least = min(LEAST_EDF, int(np.sum(self._on_curve & (self.strata.slide == 0))))
        return smoothed(regression, estimate.values.value, information, penalty, least)

    def _information(self, estimate: Estimate, checks: ModelChecks) -> StratumInformation:
        sample = self.problems[0].sample
        size = self._kish_sizes(estimate, sample.share * sample.weights.sum())
        # The weights that an APO in effect gives the outcomes say more. But under a link they
        # depend on the outcomes, and would favour the strata that are low by chance.
        if self.models.family.link.identity and self.models.estimator.corrects_strata:
            size = np.where(checks.separated, size, estimate.implied_size)
        bias = 0.0 if checks.allowance is None else checks.allowance.in_tests
        limits = self.models.spec.outcome_range
        edges = self.strata.left, self.strata.right, self.strata.slide
        return StratumInformation(size, estimate.shape_cov, *edges, checks.separated, bias, limits)

    def _kish_sizes(self, estimate: Estimate, rows: Array) -> Array:
        """The effective sample size of each stratum's weights 1/π, for rows that count so."""
        sample, kappa, found = self.problems[0].sample, estimate.solution.first.kappa, []
        for columns in sample.columns(kappa if kappa.size else np.ones(len(sample.y))):
            total = rows[columns.span] * columns.inside
            found.append(columns.sums(total) ** 2 / columns.sums(total * columns.inside))
        return np.concatenate(found)

    def record(self, estimate: Estimate, checks: ModelChecks, run: BootstrapOptions) -> CurveRecord:
        curve, theta, apo = estimate.curve, estimate.coefficients, estimate.values
        assert curve is not None and theta is not None and checks.confounding is not None
        design, spec, strata, usable = self.design, self.models.spec, self.strata, ~checks.separated
        names, basis = (
            [f"{spec.dose_name} in {text}" for text in strata.all_labels],
            curve.regression.basis,
        )
        notes = unstable_notes(estimate, run.n_boot, names, "narrow the support", self.central)
        supported = usable if checks.allowance is None else usable & ~checks.allowance.unsupported
        check = CurveCheck(
            curve,
            apo,
            theta,
            supported & self._on_curve,
            strata,
            self._information(estimate, checks),
            spec.reference,
            self._values,
        )
        notes += curve_notes(
            check,
            design.known_y,
            design.outcome_name,
            design.dose_name,
            design.exposure is not None,
        )
        if basis.smooth.degree < self._basis.degree and checks.separated.any():
            text = (
                "So many strata lack events that a curve which can bend has no finite solution. A "
                f"{basis.smooth.describe(spec.dose_name)} takes its place, and its intervals take "
                "that form as correct. Narrow the support, or report apo() instead."
            )
            notes.append(Note.warning(LackOfFitWarning, text, "no solution"))
        shared = self._shared_fields(estimate, checks, run, notes)
        chosen = (
            strata.chosen + ("smoothness",) * (curve.regression.penalty is not None) + spec.chosen
        )
        shared["spec"] = replace(shared["spec"], chosen=chosen)
        kind = "spline" if self._options.kind == "auto" else str(self._options.kind)
        counts = np.concatenate([np.diff(cuts) for cuts in self.problems[0].sample.cuts])
        edges, rule = (
            (strata.left, strata.right, strata.slide),
            self._rule if self._tied or strata.reach != strata.span else None,
        )
        means, slopes = curve.regression.means(curve.theta), curve.regression.slopes(curve.theta)
        information = None
        if self.models.estimator.corrects_strata:
            information = check.information.at(means, np.abs(slopes))[0]
        return CurveRecord(
            **shared,
            strata=StrataRecord(*edges, counts, checks.separated, strata.closed, rule, information),
            support=strata.support,
            jumps=tuple(self._jumps.tolist()),
            slides=len(strata.partitions),
            delta=strata.delta,
            curve_basis=kind,
            curve_link=self._link.name,
            curve_link_parameter=self._link.parameter,
            basis=cast(AnyBasis, basis.smooth),
            edf=curve.edf,
            curve=theta,
            overlap=checks.overlap,
            allowance=checks.allowance,
            balance=checks.balance,
            confounding=replace(checks.confounding, scale=curve.gradient @ estimate.response),
            doses=self._histogram,
        )

    def rows(self, solution: Solution) -> RowRecord:
        return row_record(self.design, self.models.family, solution.first, self.strata.labels())
