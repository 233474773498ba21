"""Everything a fit reports, as plain data. Nothing here describes a single row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from .._curve.basis import PolynomialBasis, SplineBasis
from .._curve.formula import FormulaBasis
from .._curve.regression import uniform_rule
from .._design.person_time import FollowUpTotals
from .._diagnostics.balance import Balance
from .._diagnostics.calibration import TreatmentRecord
from .._diagnostics.confounding import Confounding
from .._diagnostics.data import DoseHistogram
from .._diagnostics.overlap import Allowance, Overlap
from .._diagnostics.panel import PanelRecord
from .._diagnostics.specification import SpecificationCheck
from .._errors import Note, OverlapWarning, SpecificationWarning
from .._inference.intervals import JointEstimate, ReferenceDistribution
from .._learning.scores import Learning
from .._options import Choice
from .._outcome.links import Link
from .._outcome.methods.base import Phi
from .._sampling import SurveyRecord
from .._strata import Quadrature
from .._strata.categories import Categories
from .._types import Array
from .labels import with_labels
from .modifier import Modifier

FEW_EVENTS = 10  # by a horizon, under which its estimates are erratic


@dataclass(frozen=True)
class ShiftOverlap:
    """For each policy. Without a treatment model, the weights are all 1.

    Attributes
    ----------
    moved, outside
        The shares of rows whose dose changes, and whose new dose is beyond all observed ones.
    ess, max_share
        Of the density ratio, before any trimming.
    cap_share
        The share of rows whose ratio at their new dose exceeds the largest in the fit.
    ess_at_limit
        Of the rows that stand in for the units moved to a ceiling or floor; NaN if there are none.
    """

    moved: Array
    outside: Array
    ess: Array
    max_share: Array
    cap_share: Array
    n_trimmed: Array
    ess_at_limit: Array


@dataclass(frozen=True)
class FollowUpRecord:
    """What is known of the outcomes by the ``horizon``, which is None for a missing outcome.

    ``event`` and ``time`` are names. ``formula`` is the censoring model's, if one was given.
    ``least_chance`` is the smallest that any unit has of being followed that long. Without
    ``all_terms``, as in earlier formats, the outcome formula's terms stood for those of all.
    """

    horizon: float | None
    measure: str
    event: str
    time: str
    formula: str | None
    n_events: int
    n_competing: int | None
    n_censored: int
    least_chance: float
    all_terms: bool = True

    @property
    def default_terms(self) -> str:
        """Those of the models of the events, and of censoring if it has no formula."""
        return "the terms of all formulas" if self.all_terms else "the outcome model's terms"


@dataclass(frozen=True)
class Specification:
    """What was fitted, and to how many rows.

    Attributes
    ----------
    method, method_label : str
        The option's value, and the estimator in words.
    family, link, treatment_family : str
        Display names. ``treatment_family`` is None for a method without a treatment model.
    cap : bool or None
        None for a method that has no cap.
    trim : str or None
        "auto" or the quantile; None if weights are never trimmed.
    chosen : tuple of str
        The options that came from the data, such as "strata".
    discrete : bool
        Whether the dose is a count, so that strata average over their integers.
    labels : dict
        For each of "weights", "cluster", "offset", "exposure" and "subset" in use: its name.
        One group's results have "group" too.
    outcome_range : (float, float)
        The limits of a mean in this family, such as (0, 1) or (0, inf).
    binary : bool
        Whether every outcome is 0 or 1, so that its mean is a probability.
    n_clusters, two_way, df
        As in ``Sampling``.
    follow_up, hazard
        The first for a measure at a horizon or a missing outcome, and the second for a hazard.
    covariates : dict
        Those of the "outcome" and of the "treatment" formulas; empty from an earlier format.
    display : dict
        The labels that the user gave to columns, for tables and figures.
    release : str
        The version of drdose that made the fit.
    """

    outcome_formula: str
    treatment_formula: str
    scale_formula: str | None
    outcome_name: str
    dose_name: str
    method: str
    method_label: str
    family: str
    link: str
    treatment_family: str | None
    cap: bool | None
    trim: str | None
    point_masses: tuple[float, ...]
    chosen: tuple[str, ...]
    discrete: bool
    labels: dict[str, str]
    outcome_range: tuple[float, float]
    binary: bool
    nobs: int
    n_missing: int
    n_zero_weight: int
    n_clusters: int | None
    two_way: bool
    df: int | None
    n_imputations: int
    follow_up: FollowUpRecord | None
    hazard: FollowUpTotals | None
    survey: SurveyRecord | None
    n_outside: int
    covariates: dict[str, tuple[str, ...]]
    display: dict[str, str]
    release: str

    def shown(self, term: str) -> str:
        """A column's name, or a term such as C(race)[T.2], with the user's labels in it."""
        return with_labels(term, self.display)

    @property
    def dose_label(self) -> str:
        return self.shown(self.dose_name)

    @property
    def outcome_label(self) -> str:
        if self.hazard is not None:
            return self.shown(self.hazard.event)
        if self.follow_up is not None and self.follow_up.event in self.display:
            return self.display[self.follow_up.event]
        return self.shown(self.outcome_name)

    @property
    def outcome_is_logged(self) -> bool:
        return bool(re.search(r"\blog\w*\(", self.outcome_name))

    @property
    def has_custom_treatment(self) -> bool:
        return (self.treatment_family or "").startswith("custom")

    @property
    def reference(self) -> ReferenceDistribution:
        return ReferenceDistribution(self.df, self.n_imputations)


@dataclass(frozen=True)
class StrataRecord:
    """All S strata, the first partition (``slide == 0``) first. Each array is (S,).

    ``separated`` marks strata whose outcomes all sit on a limit of the family's range.
    A point mass has its dose as both ``left`` and ``right``. ``closed`` says that some rows lie on
    the lowest edge. ``rule`` holds the doses that each stratum averages over, unless those are all
    of its own: if doses are ``tied``, or a group's stop short of an edge.
    ``information`` is what each stratum counts for, as an effective sample size; None if an earlier
    format did not keep it.
    """

    left: Array
    right: Array
    slide: Array
    n: Array
    separated: Array
    closed: bool
    tied: bool
    rule: Quadrature | None
    information: Array | None


@dataclass(frozen=True)
class GroupsRecord:
    """The groups of the column ``name``. Labels are in JSON, which keeps 1 and "1" apart.

    Attributes
    ----------
    estimates, curve
        End to end: all groups' estimates, of a curve only those of ``compared_values``; and their
        curves' coefficients.
    left_out
        For each group that could not be fitted, the reason.
    """

    name: str
    labels: tuple[str, ...]
    records: tuple[AnyRecord, ...]
    estimates: JointEstimate | None
    curve: JointEstimate | None
    left_out: dict[str, str]

    @property
    def curves(self) -> list[CurveRecord]:
        return [record for record in self.records if isinstance(record, CurveRecord)]


@dataclass(frozen=True)
class Record:
    """One fit, of any estimand. Parts that the method does not have are None.

    ``seed`` is None when ``n_boot`` is 0 and no seed was given. With several horizons this is
    the fit at the last, and ``earlier`` holds the others.
    """

    spec: Specification
    estimates: JointEstimate
    phi: Phi | None
    treatment: TreatmentRecord | None
    panel: PanelRecord | None
    groups: GroupsRecord | None
    earlier: tuple[AnyRecord, ...]
    specification: SpecificationCheck | None
    learning: Learning | None
    choices: tuple[Choice, ...]
    seed: int | None
    n_boot: int
    n_failed: int
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class CurveRecord(Record):
    """The ``estimates`` are all strata's APOs.

    Attributes
    ----------
    curve_basis, curve_link, curve_link_parameter
        The option's value; the link's name; and its power or alpha, if it has one.
    jumps
        The point masses at which the curve has a value of its own. It runs through the others.
    edf
        The effective degrees of freedom of the curve, with its intercept and without its jumps.
    curve
        The coefficients of ``basis``, then the curve at each jump, on that link's scale.
    """

    strata: StrataRecord
    support: tuple[float, float]
    jumps: tuple[float, ...]
    slides: int
    delta: float
    curve_basis: str
    curve_link: str
    curve_link_parameter: float | None
    basis: PolynomialBasis | SplineBasis | FormulaBasis
    edf: float
    curve: JointEstimate
    overlap: Overlap | None
    allowance: Allowance | None
    balance: Balance | None
    confounding: Confounding | None
    doses: DoseHistogram

    @property
    def unsupported(self) -> Array:
        """Which of all strata leave the tests for want of overlap."""
        if self.allowance is None:
            return np.zeros(len(self.strata.slide), dtype=bool)
        return self.allowance.unsupported

    @property
    def counted(self) -> bool:
        """Whether the dose is a count, whatever family describes it."""
        return self.spec.discrete or self.doses.counted

    @property
    def rule(self) -> Quadrature:
        """The doses that each stratum's APO averages over."""
        strata, discrete = self.strata, self.spec.discrete
        return strata.rule or uniform_rule(strata.left, strata.right, discrete, self.basis.at)

    def outside(self, doses: Array) -> Array:
        """At which doses the curve is extrapolated."""
        low, high = self.doses.reach
        return ((doses < low) | (doses > high)) & ~np.isin(doses, self.jumps)

    def unsupported_at(self, doses: Array) -> Array:
        """Which doses lie in an unsupported stratum, of any partition."""
        return self.in_strata(doses, self.unsupported)

    def doubtful_at(self, doses: Array) -> Array:
        """Those of them at which to warn: the fit found a reason to distrust the outcome model."""
        kinds = OverlapWarning.__name__, SpecificationWarning.__name__
        return self.unsupported_at(doses) & any(note.kind in kinds for note in self.notes)

    def in_strata(self, doses: Array, strata: Array) -> Array:
        left, right = self.strata.left[strata], self.strata.right[strata]
        at_mass = np.isin(doses, self.spec.point_masses)
        at = np.where(at_mass, doses, np.clip(doses, *self.support))[:, None]
        above = (left < at) | ((left == at) & ((left == right) | (left == self.strata.left[0])))
        inside = above & (at <= right) & (at_mass[:, None] == (left == right))
        return inside.any(axis=1) & ~self.outside(doses)


@dataclass(frozen=True)
class ShiftRecord(Record):
    """The ``estimates`` are the observed mean, then each of K policies' difference from it.

    Attributes
    ----------
    kind, sizes, others
        The option that differs between the policies, such as "by" or "at_most", with its values;
        and any other such options.
    limits, stay, ends
        As in a ``Policy``, but without an end that has no mass.
    population
        The sum of the weights, times any exposure; NaN if an earlier format did not keep it.
    tail_df, population_cov
        As in an ``Estimate``, the first without the observed mean's.
    population_between
        The like of ``population_cov`` between imputations, whose mean ``population`` is.
    """

    kind: str
    sizes: Array
    others: dict[str, float]
    limits: tuple[float, float]
    stay: tuple[float, ...]
    ends: tuple[float, ...]
    overlap: ShiftOverlap
    confounding: Confounding | None
    tail_df: Array | None
    population: float
    population_cov: Array | None
    population_between: Array | None

    @property
    def reference(self) -> ReferenceDistribution:
        """Of each policy's effect."""
        if self.tail_df is None:
            return self.spec.reference
        return self.spec.reference.at_most(self.tail_df)


@dataclass(frozen=True)
class SlopeDose:
    """One treatment ``formula``, whose left side is ``left``.

    Attributes
    ----------
    per, rule
        The change in that side which the slope is for; and "sd" or "iqr" if that gave it.
    unexplained
        The share of its variance that the formula leaves.
    bend, bend_df
        The coefficients that a spline of it would have, and their covariance's degrees of freedom;
        None if it has too few values to bend.
    """

    name: str
    left: str
    formula: str
    per: float
    rule: str
    unexplained: float
    confounding: Confounding | None
    bend: JointEstimate | None
    bend_df: float


@dataclass(frozen=True)
class SlopeRecord(Record):
    """The ``estimates`` are the K average slopes, then each dose's coefficients of any modifier.

    They are on the scale of ``spec.link``, so those of a ratio are its logarithm.

    Attributes
    ----------
    dose_link, family_link
        Of the doses' means; and the outcome family's own, if its predictions were a covariate.
    tail_df, joint_df
        The degrees of freedom of each average; and of all averages, and all coefficients, together.
    modifier_df
        For each dose, those of its slope at the modifier's points.
    """

    doses: tuple[SlopeDose, ...]
    dose_link: str
    family_link: str | None
    modifier: Modifier | None
    tail_df: Array
    joint_df: Array
    modifier_df: Array

    @property
    def scale(self) -> str:
        return "ratio" if self.spec.link == "log" else "difference"

    @property
    def reference(self) -> ReferenceDistribution:
        """Of each average."""
        return self.spec.reference.at_most(self.tail_df)

    @property
    def confounding(self) -> Confounding | None:
        """That of the first dose."""
        return self.doses[0].confounding


@dataclass(frozen=True)
class CategoryCounts:
    """For each category. ``events`` and ``time`` are empty if the outcome has none.

    Only the ``median`` dose is weighted.
    """

    n: Array
    events: Array
    time: Array
    median: Array


@dataclass(frozen=True)
class CategoryRecord(Record):
    """The ``estimates`` are the categories' adjusted means, and ``base`` the reference's place.

    ``tail_df`` is as in an ``Estimate``, and ``unsupported`` as in an ``Allowance``, or empty.
    """

    categories: Categories
    base: int
    counts: CategoryCounts
    link: Link
    crude: JointEstimate
    tail_df: Array
    overlap: Overlap | None
    unsupported: Array
    balance: Balance | None

    @property
    def unsupported_names(self) -> list[str]:
        return list(compress(self.categories.names, self.unsupported))

    @property
    def reference(self) -> ReferenceDistribution:
        """Of each adjusted mean."""
        return self.spec.reference.at_most(self.tail_df)


WithSensitivity = CurveRecord | ShiftRecord | SlopeRecord
AnyRecord = CurveRecord | ShiftRecord | SlopeRecord | CategoryRecord


def compared_values(records: Sequence[AnyRecord]) -> list[Array]:
    """For each group, the places of the estimates that have the same meaning in all of them.

    Of a curve, those are the strata of the first partition that no group has had to merge. Of
    slopes, they are the averages.
    """
    keys = [
        list(zip(r.strata.left[r.strata.slide == 0], r.strata.right, strict=False))
        if isinstance(r, CurveRecord)
        else list(range(len(r.doses if isinstance(r, SlopeRecord) else r.estimates.value)))
        for r in records
    ]
    return [np.flatnonzero([all(key in other for other in keys) for key in own]) for own in keys]
