"""What the formulas and the data become: arrays, with rows sorted by dose along the last axis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Variable
from .._effects import UnitEffects
from .._errors import Note
from .._formula.bars import EffectTerms
from .._sampling import Sampling, SurveyRecord
from .._types import Array
from .follow_up import FollowUp
from .order import inverted
from .person_time import PersonTime


@dataclass(frozen=True)
class Covariate:
    """Numbers; or if it is ``labelled``, each row's place among its labels.

    Dates are places in their order, which no formula can name, so they are not ``plain``.
    """

    values: Array
    labelled: bool
    plain: bool = True

    def take(self, rows: Array) -> Covariate:
        return replace(self, values=self.values[rows])


def covariates(
    columns: Mapping[str, Variable], valued: set[str], order: Array
) -> dict[str, Covariate]:
    """By name, so that the order of the formulas' terms has no part in what is learned.

    Those that are not ``valued`` serve the formulas as labels alone, as in ``C(region)``.
    """
    found = {}
    for name in sorted(columns):
        column, values = columns[name], columns[name].values[order]
        if column.holds_times and column.levels is not None:
            found[name] = Covariate(np.argsort(column.levels.argsort())[values] * 1.0, False, False)
        elif column.levels is not None:
            found[name] = Covariate(values, True)
        elif name not in valued:
            found[name] = Covariate(np.unique(values, return_inverse=True)[1], True)
        else:
            found[name] = Covariate(np.asarray(values, float), False)
    return found


@dataclass(frozen=True)
class DesignMatrix:
    """A design matrix in well-conditioned form, without its aliased columns.

    Attributes
    ----------
    rows : (p, n), C-contiguous
        Spans the design's columns, with ``rows @ rows.T / n`` the identity. The first
        ``n_fixed`` of them span exactly the columns that do not involve the dose.
    names : p strings
        The kept columns, in patsy's order.
    to_raw : (p, p)
        ``to_raw @ coef`` are the coefficients of the named columns.
    from_raw : (p, p)
        The inverse of ``to_raw``: ``from_raw.T @ rows`` are the named columns.
    moves : (p,) of bool
        Which named columns involve the dose.
    whole : (p,) of bool
        Which named columns hold whole numbers only, such as the intercept and dummies.
    variables
        For each named column, the variables that it is computed from; none for a learned score.
    """

    rows: Array
    names: tuple[str, ...]
    to_raw: Array
    from_raw: Array
    moves: Array
    whole: Array
    variables: tuple[frozenset[str], ...] = ()

    @property
    def n_fixed(self) -> int:
        return int((~self.moves).sum())

    def take(self, order: Array) -> DesignMatrix:
        return replace(self, rows=self.rows.take(order, axis=1))

    def without(self, variables: set[str]) -> DesignMatrix:
        """The columns that use none of these."""
        return self.among(np.flatnonzero([variables.isdisjoint(own) for own in self.variables]))

    def among(self, kept: Array) -> DesignMatrix:
        """The columns with these places."""
        turn, r = np.linalg.qr(self.from_raw[:, kept])
        names, used = tuple(self.names[j] for j in kept), tuple(self.variables[j] for j in kept)
        flags = self.moves[kept], self.whole[kept]
        return DesignMatrix(turn.T @ self.rows, names, np.linalg.inv(r), r, *flags, used)

    def raw(self) -> Array:
        """The named columns, (p, n). They are rebuilt, so that a large fit holds one copy."""
        columns = self.from_raw.T @ self.rows
        for column, whole in zip(columns, self.whole, strict=True):
            if whole:
                column.round(out=column)
        return columns


@dataclass(frozen=True)
class Dose:
    """A treatment formula: the dose's ``values``, and the two sides. ``left`` is code."""

    name: str
    left: str
    values: Array
    matrix: DesignMatrix
    effects: UnitEffects | None

    def take(self, order: Array) -> Dose:
        effects = self.effects and self.effects.take(order)
        return Dose(self.name, self.left, self.values[order], self.matrix.take(order), effects)


@dataclass(frozen=True)
class PanelDesign:
    """The units are the levels of the first factor named, in the outcome formula if it has one.

    Attributes
    ----------
    terms, absorbed
        By formula: its effects, and the columns that those absorb.
    n_singletons, n_unchanging, n_unchanging_rows
        What fixed effects dropped: rows alone in a level, and units whose dose is constant.
    baseline
        A dose that every unit has in some row, if each has at most one other.
    """

    terms: dict[str, EffectTerms]
    absorbed: dict[str, tuple[str, ...]]
    n_singletons: int
    n_unchanging: int
    n_unchanging_rows: int
    baseline: float | None

    @property
    def first_differences(self) -> str:
        """The remedy for a panel that has a ``baseline``."""
        return (
            f"Every unit has a dose of {self.baseline:g} in some row and at most one other dose, "
            "as in a difference-in-differences. Take first differences instead: make one row for "
            "each unit, with the change in its outcome and its later dose, and leave the fixed "
            f"effects out. The effect of a dose is then its contrast() with {self.baseline:g}."
        )

    @property
    def unit(self) -> str:
        return next(iter(self.terms.values())).names[0]


@dataclass(frozen=True)
class Design:
    """The rows of a fit, sorted by dose, with ties in an order that ignores the input's order.

    Attributes
    ----------
    y, dose : (n,) floats
        ``dose`` is on its own scale, whatever the treatment formula's left side does to it.
    masses : (M,)
        The doses that are point masses, in order; none until they have been chosen.
    weights : (n,)
        Positive sampling weights, divided by their ``mean_weight``; all ones if none were given.
    offset, exposure : (n,) or None
    sampling, units
        Clusters and a panel's units are numbered as they first appear among the sorted rows.
    outcome, treatment, scale : DesignMatrix
        The right sides of the formulas; ``scale`` is None without ``treatment_scale``.
    other_doses, modifier
        Of slopes: any treatment formulas after the first, and the modifier's columns.
    follow_up, censoring, recorded
        If some outcomes may be unknown: what is known of each row; the right side of ``censoring``,
        if one was given; and the outcomes as recorded, with NaN for the unknown. ``y`` then
        becomes their doubly robust transformation.
    person_time
        For a hazard, each row is a piece of one of the caller's. ``y`` then becomes its rate, and
        its weight is multiplied by its time at risk.
    covariates, dropout, scores : dict
        The confounders; the variables that only predict censoring; and any learned scores.
    outcome_name, dose_name : str
        Without ``Q("...")`` quoting.
    dose_expression : str or None
        The treatment formula's left side, if it is more than the dose itself.
    labels : dict
        For each of weights, cluster, offset, exposure and subset that was given: its name.
    position : (n,) of int
        ``array[..., position]`` puts the rows back in the caller's order.
    index : pandas.Index
        The caller's labels for the rows used, in the caller's order.
    source : (n,) of int
        Each row's place in the caller's table.
    distinct : (n,) of bool
        Marks one of each set of rows that are equal in dose, outcome and every design column.
    n_independent : int
        The number of distinct rows if equal ones must be copies, because a single column tells
        them apart. Otherwise rows are equal by chance, and all count.
    survey
        What the summary says of a survey's design.
    n_outside, n_missing, n_zero_weight : int
        Rows dropped for each reason.
    """

    y: Array
    dose: Array
    masses: Array
    weights: Array
    mean_weight: float
    offset: Array | None
    exposure: Array | None
    sampling: Sampling
    units: Array | None
    panel: PanelDesign | None
    outcome_effects: UnitEffects | None
    treatment_effects: UnitEffects | None
    outcome: DesignMatrix
    treatment: DesignMatrix
    scale: DesignMatrix | None
    other_doses: tuple[Dose, ...]
    modifier: DesignMatrix | None
    follow_up: FollowUp | None
    censoring: DesignMatrix | None
    recorded: Array | None
    person_time: PersonTime | None
    covariates: dict[str, Covariate]
    dropout: dict[str, Covariate]
    scores: dict[str, Array]
    outcome_name: str
    dose_name: str
    dose_expression: str | None
    labels: dict[str, str]
    position: Array
    index: pd.Index
    source: Array
    distinct: Array
    n_independent: int
    survey: SurveyRecord | None
    n_outside: int
    n_missing: int
    n_zero_weight: int
    notes: tuple[Note, ...]

    @property
    def off_mass(self) -> Array | slice:
        """Selects the rows that are at no point mass."""
        return ~np.isin(self.dose, self.masses) if self.masses.size else slice(None)

    @property
    def counted(self) -> Array:
        """Marks the rows that count towards a number of units: of pieces, one for each spell."""
        return self.person_time.counted if self.person_time else np.ones(len(self.y), dtype=bool)

    @property
    def keys(self) -> Array:
        """By which a group's rows are found among the whole population's."""
        return self.person_time.key if self.person_time else self.source

    @property
    def has_clusters(self) -> bool:
        """Whether the user gave any, besides those that keep a row's pieces together."""
        return "cluster" in self.labels or bool(self.survey and "psu" in self.survey.names)

    @property
    def doses(self) -> tuple[Dose, ...]:
        left = self.dose_expression or self.dose_name
        first = Dose(self.dose_name, left, self.dose, self.treatment, self.treatment_effects)
        return first, *self.other_doses

    @property
    def cluster_name(self) -> str:
        """With the option that gave the clusters."""
        if self.survey is not None:
            return f"psu ({self.survey.names.get('psu')})"
        return f"cluster ({self.labels.get('cluster')})"

    @property
    def known_y(self) -> Array:
        """The outcomes that were recorded, in no row's place."""
        return self.y if self.recorded is None else self.recorded[~np.isnan(self.recorded)]

    def take(self, order: Array | slice) -> Design:
        """The same rows in another order."""
        if isinstance(order, slice):
            return self
        changes: dict[str, Any] = {"position": inverted(order)[self.position]}
        by_row = "y recorded dose weights offset exposure distinct source units"
        for name in by_row.split():
            values = getattr(self, name)
            changes[name] = None if values is None else values[order]
        matrices = "outcome treatment scale modifier censoring"
        effects = "outcome_effects treatment_effects"
        for name in f"{matrices} {effects} sampling follow_up person_time".split():
            changes[name] = getattr(self, name) and getattr(self, name).take(order)
        changes["other_doses"] = tuple(dose.take(order) for dose in self.other_doses)
        for role in ("covariates", "dropout"):
            changes[role] = {name: x.take(order) for name, x in getattr(self, role).items()}
        changes["scores"] = {name: score[order] for name, score in self.scores.items()}
        return replace(self, **changes)
