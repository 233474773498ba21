"""What an estimator must provide.

Every estimator predicts, for row i at a dose d in stratum s of partition j::

    η = offset_i + effects_i + beta[j]' x_i(d) + coef[s]' features(d, min(1/π(d | x_i), cap[s]))

and its APO is the mean of g⁻¹(η) over rows and over the stratum.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..._sampling import Sampling
from ..._treatment.base import Distribution
from ..._types import Array
from ..fitted import SolvedRegression, corrected
from ..links import Link
from ..panel import SharedSums, SolvedPanel, fit_panel
from ..regression import Regression
from ..sample import Sample

# Beyond this the correction overshoots: without such a row the cap would fall as well.
_MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class Propensity:
    """1/π at some doses, and the treatment model that gave it, if there is one."""

    kappa: Array
    distribution: Distribution | None = None

    @property
    def index(self) -> tuple[Array, ...]:
        return () if self.distribution is None else self.distribution.index


@dataclass(frozen=True)
class OutcomeCoefficients:
    """The prediction's ingredients, and the regression behind each partition.

    Attributes
    ----------
    beta : (partitions, p)
    coef : (S, number of features)
    cap : (S,) or None
    regressions
        Or a function that gives them, since a replicate never asks.
    first_stage
        The regression that the ``parts`` build on, if there is one.
    """

    beta: Array
    coef: Array
    cap: Array | None
    regressions: Sequence[SolvedRegression] | Callable[[], Sequence[SolvedRegression]]
    first_stage: SolvedRegression | None = field(default=None, kw_only=True)

    @cached_property
    def parts(self) -> Sequence[SolvedRegression]:
        return self.regressions() if callable(self.regressions) else self.regressions

    @property
    def reported(self) -> SolvedRegression:
        """The regression that users see as ``results.glm``."""
        return self.first_stage or self.parts[0]

    @property
    def added_names(self) -> tuple[str, ...]:
        """Of the columns that the method puts between the formula's and the strata's."""
        return ()

    def effects(self, slide: int) -> Array:
        """The unit effects that a partition predicts with, if the model has any."""
        own = self.parts[slide] if isinstance(self.parts[slide], SolvedPanel) else self.reported
        assert isinstance(own, SolvedPanel)
        return own.values


@dataclass(frozen=True)
class ApoGradient:
    """For r quantities, their derivatives by one partition's beta (r, p) and coef (r, Q, F).

    ``effects`` are those by any unit effects, (r, G), or (1, G) if they are the same for all.
    """

    beta: Array
    coef: Array
    effects: Array | None = None


@dataclass(frozen=True)
class Linearisation:
    """How each row moves r quantities through the outcome fit. Arrays are (r, n).

    Attributes
    ----------
    regressions
        Those whose residuals move the quantities.
    by_kappa
        Their derivative by the row's observed log(1/π), through which the treatment model's
        error enters.
    by_index
        Their derivative by the row's indices of the treatment model, other than through 1/π.
    other
        Any influence that does not pass through a residual.
    """

    regressions: tuple[RegressionInfluence, ...]
    by_kappa: Array | None
    other: Array | None = None
    by_index: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def implied_weights(self) -> Array:
        """The derivative of the quantities by each row's outcome."""
        first, *others = (part.implied_weights for part in self.regressions)
        return sum(others, first)

    def influence(self, power: float, sampling: Sampling) -> Array:
        """With the residuals divided by (1 − leverage) to the given ``power``.

        With clusters, the residuals also make up for what fixed effects across them take.
        """
        total = self.regressions[0].influence(power, sampling)
        for regression in self.regressions[1:]:
            total += regression.influence(power, sampling)
        return total if self.other is None else total + self.other


@dataclass(frozen=True)
class Estimator:
    """The options that an estimator may use; subclasses say how it fits and predicts."""

    cap: bool

    label: ClassVar[str]
    remark: ClassVar[str] = ""
    uses_treatment: ClassVar[bool] = True
    predicts_with_kappa: ClassVar[bool] = False
    has_cap: ClassVar[bool] = False
    doubly_robust: ClassVar[bool] = False
    effective_share: ClassVar[float] = 0.25  # of a stratum's rows, which trimming aims for
    needs_index: ClassVar[bool] = False
    corrects_strata: ClassVar[bool] = False  # each stratum has a coefficient of its own
    allows_random_intercept: ClassVar[bool] = True
    allows_point_mass: ClassVar[bool] = True
    column_names: ClassVar[tuple[str, ...] | None] = None  # if not the outcome formula's
    stratum_prefix: ClassVar[str] = "stratum"

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeCoefficients | None
    ) -> OutcomeCoefficients:
        """Fit every partition. ``start`` is the fit to the full sample, in a replicate."""
        raise NotImplementedError

    def features(
        self, fit: OutcomeCoefficients, doses: Array, propensity: Propensity
    ) -> list[Array]:
        """Arrays that broadcast to the shape of 1/π; ``doses`` is (K, 1) or (1, n).

        By default a stratum's correction, if it has one, is the same for all.
        """
        return [np.ones((len(doses), 1))] if self.corrects_strata else []

    def linearise(
        self, sample: Sample, fit: OutcomeCoefficients, slide: int, gradient: ApoGradient
    ) -> Linearisation:
        """How the rows move quantities that have this gradient by partition ``slide``'s fit."""
        raise NotImplementedError

    def phi(
        self, sample: Sample, fit: OutcomeCoefficients, sampling: Sampling, variance: Array
    ) -> Phi | None:
        """The first partition's corrections, if a test of them has a meaning.

        ``variance`` is each row's under the outcome's family, for the classical test.
        """
        return None

    def phi_influence(
        self, sample: Sample, fit: OutcomeCoefficients, power: float, sampling: Sampling
    ) -> Array:
        """Each row's on those corrections, (Q, n), as ``Linearisation.influence`` has it."""
        count = len(sample.cuts[0]) - 1
        by_coef = np.eye(count)[..., None] * (np.arange(fit.coef.shape[1]) == 0)
        gradient = ApoGradient(np.zeros((count, fit.beta.shape[1])), by_coef)
        return self.linearise(sample, fit, 0, gradient).influence(power, sampling)

    def single(self, sample: Sample, part: SolvedRegression) -> OutcomeCoefficients:
        """The fit of an estimator whose one regression serves every stratum."""
        slides, strata = sample.partitions.members.shape
        beta = np.tile(part.coef, (slides, 1))
        return OutcomeCoefficients(beta, np.empty((strata, 0)), None, (part,) * slides)


@dataclass(frozen=True)
class Phi:
    """The first partition's Q corrections, and their covariance by ``cov_type``, default first.

    ``between`` is the part of each covariance that lies between imputations. ``df`` are the default
    covariance's degrees of freedom, if they are taken from the rows and not from the design alone.
    """

    value: Array
    cov: dict[str, Array]
    between: Array | None = None
    df: int | None = None


def solved(
    regression: Regression, start: SolvedRegression | None, shared: SharedSums | None = None
) -> SolvedRegression:
    if regression.effects is not None:
        return fit_panel(regression, start, shared)
    return SolvedRegression(regression, regression.fit(None if start is None else start.coef))


def solved_by_partition(
    regressions: list[Regression], start: OutcomeCoefficients | None
) -> tuple[SolvedRegression, ...]:
    """The regressions differ in their strata alone."""
    first, shared = regressions[0], None
    if first.effects is not None and first.link.identity:
        shared = SharedSums.of(first, first.weights)
    return tuple(
        solved(regression, start.parts[j] if start else None, shared)
        for j, regression in enumerate(regressions)
    )


def by_stratum(parts: Sequence[SolvedRegression], cap: Array | None = None) -> OutcomeCoefficients:
    """From each partition's regression on the formula's columns and its strata's."""
    p = len(parts[0].regression.x)
    coef = np.concatenate([part.coef[p:] for part in parts])[:, None]
    return OutcomeCoefficients(np.array([part.coef[:p] for part in parts]), coef, cap, parts)


class RegressionInfluence:
    """One regression's part in the error of r quantities with the given gradient (r, p + Q).

    Attributes
    ----------
    direction : (r, p + Q)
        The gradient times the inverse information.
    implied_weights : (r, n)
        w_i direction' z_i, the derivative of the quantities by y_i.
    """

    def __init__(self, part: SolvedRegression, gradient: Array, by_effects: Array | None) -> None:
        self.residual, self.slope = part.residual_and_slope()
        self._part, self._bread = part, part.bread(self.slope)
        found = part.implied(gradient, by_effects, self._bread)
        self.direction, self.implied_weights, self._other = found

    def residuals(self, power: float, sampling: Sampling) -> Array:
        """Restored as ``Linearisation.influence`` has it."""
        residual = self.residual * self._part.restored(self.slope, sampling)
        if not power:
            return residual
        leverage = np.minimum(self._part.leverage(self.slope, self._bread), _MOST_LEVERAGE)
        return corrected(residual, leverage, power)

    def influence(self, power: float, sampling: Sampling) -> Array:
        influence = self.implied_weights * self.residuals(power, sampling)
        return influence if self._other is None else influence + self._other

    def by_log_weight(self) -> Array:
        return self.implied_weights * self.residual
