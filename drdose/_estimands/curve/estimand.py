"""The dose-response curve: a column for each stratum, and a regression through their APOs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..._apo.estimate import Solution
from ..._curve.choices import AnyBasis, CurveOptions
from ..._curve.information import StratumInformation
from ..._curve.regression import uniform_rule
from ..._curve.smoothing import LEAST_EDF, SolvedCurve
from ..._diagnostics.confounding import confounder_shape
from ..._diagnostics.curve import CurveCheck, curve_notes
from ..._diagnostics.data import DoseHistogram, cluster_notes, curve_dose_notes
from ..._diagnostics.models import ModelChecks, check_strata
from ..._diagnostics.replicates import unstable_notes
from ..._errors import DoseResponseError, LackOfFitWarning, Note
from ..._inference.estimate import Estimate
from ..._inference.resampling import BootstrapOptions
from ..._inference.wald import sandwich_df
from ..._linalg import slices
from ..._outcome.methods.base import Phi
from ..._record.records import CurveRecord, StrataRecord
from ..._record.rows import RowRecord
from ..._sampling import sum_by_cluster
from ..._strata import Strata, quadrature
from ..._strata.count import clusters_by_stratum
from ..._strata.doses import DoseDistribution, positions
from ..._strata.edges import check_rows
from ..._strata.quadrature import observed_rule
from ..._study.models import Models
from ..._treatment.base import TreatmentInfluence
from ..._types import Array
from ..base import Estimand
from .rows import row_record
from .target import EveryDose
from .through import Apos, CurveLayout, floored, with_curves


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
        at_nodes = terms.at_doses(design, rule.nodes)
        cuts = [positions(design.dose[design.off_mass], edges) for edges in strata.partitions]
        fewest = clusters_by_stratum(design.sampling, design.weights, cuts[0]).min()
        ends = cuts[0][-1] + np.cumsum([np.sum(design.dose == d) for d in design.masses], dtype=int)
        cuts = [np.concatenate([partition, ends]) for partition in cuts]
        nodes = rule.nodes[:, None]
        own, new = (treatment.window(dose, strata.delta) for dose in (design.dose, nodes))
        self.problems = [self._problem(EveryDose(own, nodes, new), rule, cuts, at_nodes)]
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
        if self._layout.regression(self._basis).identified:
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
        limits, reach = spec.outcome_range, self._reach(fitted) if fitted.treatment else None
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
        if spec.hazard is not None:  # A rate has no residual variance to take a share of.
            return checks
        change, found = confounder_shape(design, fitted, self.models.treatment)
        return replace(checks, change=change, confounding=found)

    @classmethod
    def smooth(
        cls, estimands: Sequence[Curve], checks: list[ModelChecks], estimates: list[Estimate]
    ) -> list[Estimate]:
        each = zip(estimands, checks, estimates, strict=True)
        return with_curves(
            [
                curve._apos(floored(found, curve.strata, check), check)
                for curve, check, found in each
            ]
        )

    @property
    def _layout(self) -> CurveLayout:
        strata, options, tied = self.strata, self._options, self._tied is not None
        even = options.spacing(self._doses, strata.span, True) if options.smoothed else None
        return CurveLayout(
            strata, self._basis, self._link, self._rule, tied, self._jumps, self._on_curve, even
        )

    def _apos(self, estimate: Estimate, checks: ModelChecks) -> Apos:
        return Apos(self._layout, estimate, checks, self.models.spec.outcome_range)

    def record(self, estimate: Estimate, checks: ModelChecks, run: BootstrapOptions) -> CurveRecord:
        curve, theta = estimate.curve, estimate.coefficients
        assert curve is not None and theta is not None
        strata, information = self.strata, self._apos(estimate, checks).information
        notes = self._curve_notes(estimate, checks, information, run.n_boot)
        shared = self._shared_fields(estimate, checks, run, notes)
        chosen = strata.chosen + ("smoothness",) * (curve.regression.penalty is not None)
        shared["spec"] = replace(shared["spec"], chosen=chosen + self.models.spec.chosen)
        if shared["phi"] is not None and strata.span != strata.support:
            shared["phi"] = self._with_df(shared["phi"], estimate, checks)
        return CurveRecord(
            **shared,
            strata=self._strata_record(curve, checks, information),
            support=strata.support,
            jumps=tuple(self._jumps.tolist()),
            slides=len(strata.partitions),
            delta=strata.delta,
            curve_basis="spline" if self._options.kind == "auto" else str(self._options.kind),
            curve_link=self._link.name,
            curve_link_parameter=self._link.parameter,
            basis=cast(AnyBasis, curve.regression.basis.smooth),
            edf=curve.edf,
            curve=theta,
            overlap=checks.overlap,
            allowance=checks.allowance,
            balance=checks.balance,
            confounding=checks.confounding
            and replace(checks.confounding, scale=curve.gradient @ estimate.response),
            doses=self._histogram,
        )

    def _with_df(self, phi: Phi, estimate: Estimate, checks: ModelChecks) -> Phi:
        """In the tails a few rows decide a stratum's φ, which makes its variance uncertain."""
        fitted, sampling = estimate.solution.first, self.design.sampling
        tested = next(iter(phi.cov.values())).diagonal() > 0
        if checks.allowance is not None:
            tested &= ~checks.allowance.unsupported[: len(tested)]
        if not tested.any():
            return phi
        rows = self.models.estimator.phi_influence(fitted.sample, fitted.fit, 1, sampling)[tested]
        units = [sum_by_cluster(rows, codes) for codes in sampling.factors] or [rows]
        return replace(phi, df=min(map(sandwich_df, units)))

    def _curve_notes(
        self, estimate: Estimate, checks: ModelChecks, information: StratumInformation, n_boot: int
    ) -> list[Note]:
        curve, theta, design = estimate.curve, estimate.coefficients, self.design
        assert curve is not None and theta is not None
        dose, usable = design.dose_name, ~checks.separated & self._on_curve
        names = [f"{dose} in {text}" for text in self.strata.all_labels]
        notes = unstable_notes(estimate, n_boot, names, "narrow the support", self.central)
        if checks.allowance is not None:
            usable &= ~checks.allowance.unsupported
        parts = usable, self.strata, information, self.models.spec.reference, self._values
        check = CurveCheck(curve, estimate.values, theta, *parts)
        rate = design.exposure is not None or design.person_time is not None
        notes += curve_notes(check, design.known_y, design.outcome_name, dose, rate)
        basis = curve.regression.basis.smooth
        if basis.degree < self._basis.degree and checks.separated.any():
            text = (
                "So many strata lack events that a curve which can bend has no finite solution. A "
                f"{basis.describe(dose)} takes its place, and its intervals take that form as "
                "correct. Narrow the support, or report apo() instead."
            )
            notes.append(Note.warning(LackOfFitWarning, text, "no solution"))
        return notes

    def _strata_record(
        self, curve: SolvedCurve, checks: ModelChecks, information: StratumInformation
    ) -> StrataRecord:
        strata, tied, weights = self.strata, self._tied is not None, None
        if self.models.estimator.corrects_strata:
            regression, theta = curve.regression, curve.theta
            weights = information.at(regression.means(theta), np.abs(regression.slopes(theta)))[0]
        cuts, source = self.problems[0].sample.cuts, self.design.source
        counts = np.concatenate([np.diff(own) for own in cuts])
        if self.design.person_time is not None:
            counts = np.array(
                [len(np.unique(source[rows])) for own in cuts for rows in slices(own)]
            )
        rule = self._rule if tied or strata.reach != strata.span else None
        edges = strata.left, strata.right, strata.slide
        return StrataRecord(*edges, counts, checks.separated, strata.closed, tied, rule, weights)

    def rows(self, solution: Solution) -> RowRecord:
        return row_record(self.design, self.models.family, solution.first, self.strata.labels())
