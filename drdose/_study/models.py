"""The two models on each data set of a study, with the point masses that they allow for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._design import Design, DoseTerms
from .._design.design import DesignMatrix
from .._design.person_time import BAND
from .._errors import DoseResponseError, Note
from .._learning.learners import UsersLearner
from .._learning.scores import Learning
from .._options import Choice
from .._outcome.families import OutcomeFamily
from .._outcome.methods.base import Estimator
from .._outcome.trimming import Trimming, trimming
from .._record.records import Specification
from .._strata.doses import DoseDistribution
from .._strata.masses import MassOption
from .._treatment.families import look_up
from .._treatment.pgps import TreatmentSpec
from .._types import Array
from .._version import __version__
from .follow_up import completed
from .masses import MassFinder
from .outcome_options import Completed, FollowUpOptions
from .study import DataSet, Population, Study, in_each

Reader = Callable[..., Study[Population[DataSet]]]  # ``read_study``, from its ``masses`` on
_PANEL_LINKS = ("identity", "log", "logit", "probit", "cloglog")


@dataclass(frozen=True)
class ModelOptions:
    """The constructor's arguments that describe the models. ``formulas`` go by their roles.

    ``learners`` are the user's for a flexible fit, of which there may be none; otherwise None.
    """

    formulas: dict[str, str]
    family: OutcomeFamily
    method: str
    estimator: Estimator
    treatment_family: object
    treatment_bounds: object
    point_mass: MassOption
    trim: object
    default_cluster: bool
    follow_up: FollowUpOptions
    learners: tuple[UsersLearner, ...] | None = None

    @property
    def treatments(self) -> list[str]:
        return [text for role, text in self.formulas.items() if role.endswith("treatment")]

    def without_density(self) -> ModelOptions:
        """Those that ask nothing of the dose's distribution, which a slope does not use."""
        plain: dict[str, Any] = {"treatment_family": "normal", "treatment_bounds": None}
        plain["follow_up"] = replace(self.follow_up, straight=True)
        return replace(self, point_mass=MassOption(False, ()), **plain)

    @property
    def chooses_family(self) -> bool:
        return isinstance(self.treatment_family, str) and self.treatment_family == "auto"

    @property
    def first_family(self) -> tuple[object, object]:
        """And its bounds. Until one is chosen, the normal stands in, which takes any dose."""
        if self.chooses_family:
            return "normal", None
        return self.treatment_family, self.treatment_bounds


@dataclass(frozen=True)
class Models:
    """Checked against one data set, in which each unit stands ``copies`` times.

    ``point_mass`` names its doses as the data hold them.
    """

    spec: Specification
    design: Design
    terms: DoseTerms
    family: OutcomeFamily
    estimator: Estimator
    treatment: TreatmentSpec
    trimming: Trimming | None
    copies: int
    point_mass: MassOption
    options: ModelOptions
    outcomes: Completed
    learning: Learning | None = None
    choices: tuple[Choice, ...] = ()

    @property
    def bounds(self) -> object:
        return self.options.treatment_bounds

    def at_horizon(self, horizon: float | None = None) -> Models:
        """With the outcome transformed anew from the design as it is; by default at the last."""
        found = completed(self.design, self.options.family, self.options.follow_up, horizon)
        spec = replace(self.spec, **_of_outcome(found))
        return replace(self, spec=spec, design=found.design, family=found.family, outcomes=found)

    def with_family(self, family: object) -> Models:
        """With this treatment family, on the design as it now is."""
        bounds, to_add_masses = (
            self.bounds if family == "beta" else None,
            self.treatment.to_add_masses,
        )
        treatment = TreatmentSpec(family, bounds, self.design, self.terms.transform, to_add_masses)
        name = self.spec.treatment_family and treatment.name
        spec = replace(self.spec, treatment_family=name, discrete=treatment.discrete)
        return replace(self, treatment=treatment, spec=spec)

    @property
    def notes(self) -> list[Note]:
        remark = self.estimator.remark
        return [
            *self.design.notes,
            *self.outcomes.notes,
            *self.family.notes(),
            *([Note(remark)] if remark else []),
        ]

    def doses(self) -> DoseDistribution:
        """Those at no point mass. Imputations of a row are neither further rows nor ties."""
        design, rows = self.design, self.design.off_mass
        counted, discrete = design.counted[rows], self.spec.discrete
        n = counted.sum() // self.copies if self.copies > 1 else design.distinct[rows].sum()
        return DoseDistribution(design.dose[rows], design.weights[rows], discrete, int(n), counted)


def read_without_lost_units(options: ModelOptions, read: Reader) -> Study[Population[DataSet]]:
    """Fixed effects lose some units to the point masses that were named."""
    study = read(None)
    if options.point_mass.named and (finder := _finder(study.whole, options)).drops_rows:
        return read(_masses(finder, options)[0])
    return study


def specify(
    study: Study[Population[DataSet]], options: ModelOptions, read: Reader | None = None
) -> Study[Population[Models]]:
    """Automatic point masses are sought only with ``read``, which shows what rows they cost."""
    try:
        return _with_masses(study, options, read)
    except DoseResponseError as error:
        if read is None or not options.point_mass.automatic:
            raise
        try:  # The treatment model may need the rows that a mass would take.
            return _with_masses(study, options, None)
        except DoseResponseError:
            raise error from None


def _with_masses(
    study: Study[Population[DataSet]], options: ModelOptions, read: Reader | None
) -> Study[Population[Models]]:
    """Groups take the whole population's point masses."""
    finder = _finder(study.whole, options)
    named, masses = _masses(finder, options)
    automatic = options.point_mass.automatic and read is not None
    options = replace(options, point_mass=MassOption(automatic, (*named.tolist(),)))
    # A mass that the user did not ask for may not change whom the estimates are for.
    may_drop = len(masses) > len(named) and finder.drops_rows
    if read is None or (
        may_drop and len(read(masses).whole.stacked.design.y) < len(finder.design.y)
    ):
        masses = named

    def step(data: Population[DataSet], whole: Population[Models] | None) -> Population[Models]:
        if whole is not None:
            _finder(data, options).check_group(masses)
        return _specified(data, options, masses)

    return study.then(step)


def _specified(
    data: Population[DataSet], options: ModelOptions, masses: Array
) -> Population[Models]:
    stacked = _models(data.stacked, options, masses, len(data.each))
    if len(data.each) == 1:
        return Population(stacked, [stacked])
    return Population(stacked, in_each(data.each, lambda part: _models(part, options, masses, 1)))


def _finder(data: Population[DataSet], options: ModelOptions) -> MassFinder:
    return MassFinder(data.stacked.design, len(data.each), options.point_mass, options.estimator)


def _masses(finder: MassFinder, options: ModelOptions) -> tuple[Array, Array]:
    return finder.find(look_up(options.first_family[0])[1].discrete, options.method)


def _models(data: DataSet, options: ModelOptions, masses: Array, copies: int) -> Models:
    design, family, estimator = (
        replace(data.design, masses=masses),
        options.family,
        options.estimator,
    )
    terms, point_mass = data.terms.beside_masses(design), options.point_mass
    if options.learners is not None and estimator.column_names is not None:
        raise DoseResponseError(
            f"method={options.method!r} ignores the outcome formula's covariates, so flexible and "
            "learner cannot apply. Leave them out, or use method='augmented'."
        )
    outcomes = completed(design, family, options.follow_up)
    design, family = outcomes.design, outcomes.family
    design = _with_usable_effects(design, estimator, family, options.method)
    to_add_masses = MassFinder(design, copies, point_mass, estimator).to_add
    treatment = TreatmentSpec(*options.first_family, design, terms.transform, to_add_masses)
    if estimator.needs_index and treatment.custom:
        raise DoseResponseError(
            f"method={options.method!r} needs the treatment model's linear predictor, which a "
            "model of your own does not give. Choose a built-in treatment_family; or use "
            "method='augmented', with a spline of its predictions in the outcome formula."
        )
    trim = trimming(options.trim, estimator, options.method, design.n_independent / len(design.y))
    chosen = {
        "cluster": options.default_cluster and "cluster" in design.labels,
        "point_mass": len(masses) > len(point_mass.named),
    }
    totals = design.person_time.totals if design.person_time else None
    spec = Specification(
        outcome_formula=options.formulas["outcome"],
        treatment_formula="; ".join(options.treatments),
        scale_formula=options.formulas.get("treatment_scale"),
        outcome_name=design.outcome_name,
        dose_name=design.dose_name,
        method=options.method,
        method_label=estimator.label,
        treatment_family=treatment.name if estimator.uses_treatment else None,
        cap=estimator.cap if estimator.has_cap else None,
        trim=None if trim is None else "auto" if trim.quantile is None else f"{trim.quantile:g}",
        point_masses=tuple(masses.tolist()),
        chosen=tuple(option for option, found in chosen.items() if found),
        discrete=treatment.discrete,
        labels=design.labels,
        nobs=totals.n_rows if totals else len(design.y),
        n_missing=design.n_missing,
        n_zero_weight=design.n_zero_weight,
        n_clusters=design.sampling.n_clusters if design.has_clusters else None,
        two_way=design.sampling.two_way,
        df=design.sampling.df if design.has_clusters or design.survey else None,
        n_imputations=1,
        hazard=totals,
        survey=design.survey,
        n_outside=design.n_outside,
        covariates=_covariates(design),
        display={},
        release=__version__,
        **_of_outcome(outcomes),
    )
    parts = spec, design, terms, family, estimator, treatment, trim
    return Models(*parts, copies, point_mass, options, outcomes)


def _covariates(design: Design) -> dict[str, tuple[str, ...]]:
    of_doses = [*(dose.matrix for dose in design.doses), design.scale]
    others = {BAND, *(dose.name for dose in design.doses)}

    def used(matrices: list[DesignMatrix | None]) -> tuple[str, ...]:
        columns = (own for matrix in matrices if matrix for own in matrix.variables)
        return tuple(dict.fromkeys(name for own in columns for name in sorted(own - others)))

    both = [design.modifier]
    return {"outcome": used([design.outcome, *both]), "treatment": used([*of_doses, *both])}


def _of_outcome(outcomes: Completed) -> dict[str, Any]:
    """The fields of a ``Specification`` that can change with the horizon."""
    family, y = outcomes.family, outcomes.design.known_y
    found = {"family": family.name, "link": family.link.label, "outcome_range": family.limits}
    return found | {"binary": bool(((y == 0) | (y == 1)).all()), "follow_up": outcomes.record}


def _with_usable_effects(
    design: Design, estimator: Estimator, family: OutcomeFamily, method: str
) -> Design:
    """Without the unit effects of a formula that the method ignores; the others are checked."""
    outcome = design.outcome_effects if estimator.column_names is None else None
    treatment = design.treatment_effects if estimator.uses_treatment else None
    if outcome is not None and family.link.name not in _PANEL_LINKS:
        raise DoseResponseError(
            f"Unit effects in the outcome formula need one of the links {', '.join(_PANEL_LINKS)}, "
            f"not {family.link.label}. Choose one of those, or take the effects out of it."
        )
    if outcome is not None and outcome.random and not estimator.allows_random_intercept:
        raise DoseResponseError(
            f"method={method!r} weights each row by its dose, which a random intercept in the "
            "outcome formula cannot take. Absorb the units with '| unit', or use "
            "method='augmented'."
        )
    for effects in (outcome, treatment):
        if (
            effects is not None
            and effects.random
            and not design.sampling.resampled.nests(effects.codes)
        ):
            raise DoseResponseError(
                f"The units of a random intercept must each lie in one cluster, and those of "
                f"{design.cluster_name} split them. Cluster by the units or by "
                "something coarser; with two-way clustering, name that first."
            )
        if effects is not None and effects.random and effects.periods.max() < 2:
            raise DoseResponseError(
                "Every unit of the random intercept has one row, so its variance cannot be told "
                "from the residual's. Leave the random intercept out."
            )
    return replace(design, outcome_effects=outcome, treatment_effects=treatment)
