"""Step 5: from a curve's estimated APOs to the curve through them, smoothed or as it was given."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._curve.basis import WithMasses
from ..._curve.choices import AnyBasis, of_degree
from ..._curve.information import StratumInformation
from ..._curve.regression import CurveRegression
from ..._curve.smoothing import LEAST_EDF, fits_exactly, roughness, smoothed, unpenalised
from ..._diagnostics.models import ModelChecks
from ..._errors import EstimationError
from ..._inference.estimate import Estimate
from ..._outcome.links import Link
from ..._strata import Quadrature, Strata
from ..._strata.scale import DoseScale
from ..._strata.strata import overlaps
from ..._types import Array

_EXACT = 8  # the highest degree that APOs are tried for lying on exactly


@dataclass(frozen=True)
class CurveLayout:
    """How the strata bear on the curve.

    Attributes
    ----------
    rule, tied
        The doses that each stratum averages over, and whether those are its observed ones.
    jumps, on_curve
        The point masses at which the curve has a value of its own, and all other strata.
    even
        The scale on which the penalty is measured; None for a curve of a given form.
    """

    strata: Strata
    basis: AnyBasis
    link: Link
    rule: Quadrature
    tied: bool
    jumps: Array
    on_curve: Array
    even: DoseScale | None

    def regression(self, basis: AnyBasis, weights: Array | float = 1.0) -> CurveRegression:
        """Where it jumps, the curve is the first partition's APO."""
        weights = weights * (self.on_curve | (self.strata.slide == 0))
        return CurveRegression(WithMasses(basis, self.jumps), self.link, self.rule, weights)


@dataclass(frozen=True)
class Apos:
    """One data set's, with the checks of its models. ``limits`` are those of the outcome's mean."""

    layout: CurveLayout
    estimate: Estimate
    checks: ModelChecks
    limits: tuple[float, float]

    def exact_basis(self) -> AnyBasis | None:
        """That of the lowest degree on which the APOs lie exactly: they need no smoothing."""
        layout, found = self.layout, self.estimate
        if self.checks.separated.any():
            return None

        def exact(basis: AnyBasis) -> bool:
            return fits_exactly(layout.regression(basis), found.values.value, found.shape_cov)

        # If the highest degree with a stratum to spare does not fit, no other does.
        count = min(layout.basis.degree + 1, _EXACT + 1, layout.on_curve.sum() - 1)
        rising = [of_degree(layout.basis, degree) for degree in range(count)]
        return next(filter(exact, rising)) if rising and exact(rising[-1]) else None

    def plain(self, basis: AnyBasis) -> Estimate:
        """Without a penalty. In one partition of untied doses, which is the paper's case, all APOs
        count alike. Heaps and slides make strata uneven, and each then counts as the root of its
        effective sample size.
        """
        layout, found = self.layout, self.estimate
        weights: Array | float = 1.0
        if layout.tied or len(layout.strata.partitions) > 1:
            weights = np.sqrt(self._kish_sizes(found.solution.first.sample.weights))
        return found.with_curve(unpenalised(layout.regression(basis, weights), found.values.value))

    def smoothed(self, basis: AnyBasis) -> Estimate:
        layout, found, regression = self.layout, self.estimate, self.layout.regression(basis)
        assert layout.even is not None
        penalty = roughness(regression, layout.strata.span, layout.even)
        # Slides alone determine further terms too poorly to be held to them.
        least = min(LEAST_EDF, int(np.sum(layout.on_curve & (layout.strata.slide == 0))))
        return found.with_curve(
            smoothed(regression, found.values.value, self.information, penalty, least)
        )

    @cached_property
    def information(self) -> StratumInformation:
        strata, checks, fitted = self.layout.strata, self.checks, self.estimate.solution.first
        size = self._kish_sizes(fitted.sample.share * fitted.sample.weights.sum())
        # The weights that an APO in effect gives the outcomes say more. But under a link they
        # depend on the outcomes, and would favour the strata that are low by chance.
        if fitted.problem.link.identity and fitted.problem.estimator.corrects_strata:
            size = np.where(checks.separated, size, self.estimate.implied_size)
        bias = 0.0 if checks.allowance is None else checks.allowance.in_tests
        edges, cov = (strata.left, strata.right, strata.slide), self.estimate.shape_cov
        return StratumInformation(size, cov, *edges, checks.separated, bias, self.limits)

    def _kish_sizes(self, rows: Array) -> Array:
        """The effective sample size of each stratum's weights 1/π, for rows that count so."""
        fitted, found = self.estimate.solution.first, []
        kappa = fitted.kappa if fitted.kappa.size else np.ones(len(rows))
        for columns in fitted.sample.columns(kappa):
            total = rows[columns.span] * columns.inside
            found.append(columns.sums(total) ** 2 / columns.sums(total * columns.inside))
        return np.concatenate(found)


def floored(estimate: Estimate, strata: Strata, checks: ModelChecks) -> Estimate:
    """With no APO's variance below what its few effective rows allow."""
    short = np.sqrt(np.maximum(checks.least_variance - estimate.shape_cov.diagonal(), 0))
    return estimate.widened(np.outer(short, short) * overlaps(strata.left, strata.right))


def with_curves(imputed: Sequence[Apos]) -> list[Estimate]:
    """Each imputation has its own weights and penalty, in the basis that they share."""
    basis = imputed[0].layout.basis
    if imputed[0].layout.even is None:
        return [apos.plain(basis) for apos in imputed]
    exact = {apos.exact_basis() for apos in imputed}
    if len(exact) == 1 and (lowest := exact.pop()) is not None:
        return [apos.plain(lowest) for apos in imputed]
    # Where events are very few, a curve that can bend has no finite solution.
    for tried in basis, of_degree(basis, 2), of_degree(basis, 1):
        with contextlib.suppress(EstimationError, np.linalg.LinAlgError):
            return [apos.smoothed(tried) for apos in imputed]
    return [apos.smoothed(of_degree(basis, 0)) for apos in imputed]
