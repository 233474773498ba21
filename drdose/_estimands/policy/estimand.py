"""The effect of moving each row's own dose: the paper's device, with one column for its strata."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._apo.estimate import Solution
from ..._diagnostics.confounding import confounder_shape, kept_by_policy
from ..._diagnostics.data import cluster_notes
from ..._diagnostics.models import ModelChecks
from ..._diagnostics.replicates import unstable_notes
from ..._errors import DoseResponseError
from ..._inference.estimate import Estimate
from ..._inference.intervals import JointEstimate
from ..._inference.resampling import QUIETLY, BootstrapOptions, one_thread
from ..._record.records import ShiftRecord
from ..._strata import Quadrature
from ..._strata.count import CENTRAL
from ..._strata.doses import FEW_VALUES
from ..._study.models import Models
from ..._study.prepared import PreparedStudy
from ..._study.study import Population, Study, in_each
from ..._treatment.base import TreatmentInfluence
from ..._types import Array
from ..base import Estimand
from .masses import chooses_masses, with_policy_masses
from .moves import Moves
from .overlap import shift_overlap
from .rules import FractionOfCountError, Policy, policies
from .staying import staying_notes
from .target import NewDoses

_ONE_NODE = Quadrature(np.zeros(1), np.ones(1), np.arange(2))


def plan_shifts(
    study: PreparedStudy,
    run: BootstrapOptions = QUIETLY,
    limits: object = None,
    stay: object = None,
    **sizes: object,
) -> Study[list[Shifts]]:
    """If "auto" took a count family that these policies do not suit, it chooses again."""
    if study.specified.whole.first.spec.hazard is not None:
        raise DoseResponseError(
            "A policy has no form for a hazard: new doses would change who is still at risk, and "
            "so the person-time. For its effect on a risk, keep one row for each person, with the "
            "dose at entry, and write Surv(time, event) with horizon=."
        )
    try:
        return _planned(study.models(run), limits, stay, sizes)
    except FractionOfCountError:
        if not study.options.chooses_family:
            raise
        return _planned(study.without_counts(run), limits, stay, sizes)


def _planned(
    study: Study[Population[Models]], limits: object, stay: object, sizes: dict[str, object]
) -> Study[list[Shifts]]:
    whole, first = study.whole.stacked, study.whole.first
    asked = policies(sizes, limits, stay, first.design, whole.spec.discrete)
    if whole.estimator.uses_treatment and not whole.estimator.doubly_robust:
        raise DoseResponseError(
            f"method={whole.spec.method!r} has no form for a shift. Use a doubly robust method, "
            "such as the default, or method='outcome'."
        )
    whole.terms.check_whole()
    build = partial(Shifts, asked=asked)
    return study.then(lambda models, _: in_each(with_policy_masses(models.each, asked), build))


class Shifts(Estimand):
    noun = "estimate"

    def __init__(self, models: Models, asked: list[Policy]) -> None:
        # With the rows in the order of a default curve's, a seed gives both the same resamples.
        doses = models.doses()
        central = doses.support(CENTRAL, skip_mass=not models.design.masses.size)
        super().__init__(models, doses, central)
        design, self._asked, moves = self.design, asked, Moves(models, self.design, central)
        self._coarse, self.problems, held, new = moves.coarse(FEW_VALUES), [], [], []
        between = 0 < doses.share.argmax() < len(doses.share) - 1
        if between and chooses_masses(models):  # It was taken for rounding, on purpose.
            self.notes = [note for note in self.notes if note.topic != "heap"]
        self.allows_counts = all(policy.keeps_whole for policy in asked)
        for policy in asked:
            with one_thread(), np.errstate(all="ignore"):
                here, there, kept = moves.of(policy)
            held.append(kept)
            if policy.heading and not np.any(there.dose != design.dose):
                self._check_null(policy, kept)
            new.append(there.dose)
            terms = models.terms.at_new_doses(design, there.dose, "pass limits=")
            target = NewDoses(here.here, here, there, models.treatment.discrete)
            self.problems.append(
                self._problem(target, _ONE_NODE, [np.array([0, len(kept)])], terms)
            )
        self.notes += staying_notes(design, asked, new, held, moves.recording)
        self.notes += cluster_notes(design)

    def _check_null(self, policy: Policy, held: Array) -> None:
        """A shift that moves nobody is a mistake, unless it is of nothing or a limit stops it."""
        stopped = np.isfinite([policy.at_most, policy.at_least]).any() and not held.any()
        if (policy.by, policy.factor) != (0, 1) and not stopped:
            raise DoseResponseError(
                f"The shift {policy.label} moves no unit: every new {self.design.dose_name} would "
                "be outside limits, or the range that it can have. Check its sign and its units."
            )

    def under(self, models: Models) -> Shifts:
        return Shifts(models, self._asked)

    def view(self, estimate: Estimate, checks: ModelChecks) -> tuple[Array, Array, str]:
        sizes = np.array([policy.size for policy in self._asked])
        return np.eye(1 + len(self._asked))[1:], sizes, self._asked[0].kind

    def check(self, solution: Solution, influence: TreatmentInfluence | None) -> ModelChecks:
        change, found = confounder_shape(self.design, solution.first, self.models.treatment)
        kept = np.array([0, *(kept_by_policy(fit, change) for fit in solution.predictors)])
        checks = super().check(solution, influence)
        return replace(checks, change=change, confounding=replace(found, scale=-kept))

    def record(self, estimate: Estimate, checks: ModelChecks, run: BootstrapOptions) -> ShiftRecord:
        assert checks.confounding is not None
        design, first, fits = self.design, self._asked[0], estimate.solution.predictors
        overlap, notes = shift_overlap(fits, self._asked, design.dose_name, self._coarse)
        names = ["the observed mean", *(f"the shift {policy.label}" for policy in self._asked)]
        notes += unstable_notes(estimate, run.n_boot, names, "ask for a smaller shift")
        # Where nobody moves, anything but 0 is rounding error.
        real, joint = np.append(True, overlap.moved > 0), estimate.values
        draws = None if joint.draws is None else joint.draws * real + 0.0
        joint = JointEstimate(joint.value * real + 0.0, joint.cov * np.outer(real, real), draws)
        bias = (checks.confounding.scale + estimate.response) * real
        size = design.weights if design.exposure is None else design.weights * design.exposure
        return ShiftRecord(
            **self._shared_fields(replace(estimate, values=joint), checks, run, notes),
            kind=first.kind,
            sizes=np.array([policy.size for policy in self._asked]),
            others=first.others,
            limits=first.limits,
            stay=first.stay,
            ends=tuple(end for end in first.ends if np.isfinite(end)),
            overlap=overlap,
            confounding=replace(checks.confounding, scale=bias),
            tail_df=estimate.tail_df[1:],
            population=design.mean_weight * float(size.sum()),
            population_cov=estimate.population_cov,
            population_between=None,
        )
