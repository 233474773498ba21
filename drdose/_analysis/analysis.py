"""An analysis, ready to fit; and the weights in it that wait for the treatment model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._apo.problem import EstimationProblem
from .._curve.basis import WithMasses
from .._curve.choices import AnyBasis
from .._curve.regression import CurveRegression
from .._design import Design
from .._diagnostics.data import DoseHistogram
from .._errors import DoseResponseError, Note
from .._outcome.families import OutcomeFamily
from .._outcome.links import Link
from .._outcome.regression import StratumColumns
from .._record.schema import Specification
from .._strata import Quadrature, Strata
from .._strata.observed import ObservedRule
from .._strata.scale import DoseScale
from .._treatment.pgps import ObservedDoses
from .._types import Array


@dataclass(frozen=True)
class Analysis:
    """Plain arrays and options, without patsy's state, so that a model can be pickled.

    Attributes
    ----------
    bases
        The curves to choose from, by degree from 0; or the one that was asked for.
    curve_rule
        Averages the curve over each stratum.
    symmetric
        The scale on which the doses are about symmetric.
    tied
        None if doses are untied, so that strata average uniformly.
    observed
        None for a method without a treatment model.
    """

    spec: Specification
    design: Design
    family: OutcomeFamily
    strata: Strata
    problem: EstimationProblem
    bases: list[AnyBasis]
    curve_rule: Quadrature
    symmetric: DoseScale
    tied: ObservedRule | None
    observed: ObservedDoses | None
    histogram: DoseHistogram
    notes: tuple[Note, ...]

    def at_observed_doses(self, kappa: Array) -> Analysis:
        """With each tied dose weighted by its rows' 1/π. Like the edges, that then stays fixed."""
        if self.tied is None or not kappa.size:
            return self
        rows = self.design.off_mass
        starts = np.flatnonzero(np.diff(self.design.dose[rows], prepend=-np.inf))
        rule = self.tied.weighted(np.add.reduceat((self.problem.sample.mass * kappa)[rows], starts))
        problem = replace(self.problem, nodes=replace(self.problem.nodes, rule=rule))
        return replace(self, problem=problem, curve_rule=rule)

    def regressions(self, kappa: Array) -> list[CurveRegression]:
        """For each basis, the regression of the APOs on it."""
        link = Link(self.spec.curve_link, self.spec.curve_link_parameter)
        weights, masses = self._curve_weights(kappa), self.strata.masses
        return [
            CurveRegression(WithMasses(basis, masses), link, self.curve_rule, weights)
            for basis in self.bases
        ]

    def check_identified(self) -> None:
        (regression,) = self.regressions(np.ones(0))
        if regression.identified:
            return
        count, degree = int(np.sum(self.strata.left < self.strata.right)), self.bases[0].degree
        asked, remedy = f"degree={degree}", "Lower the degree"
        if "~" in self.spec.curve_basis:
            asked, remedy = f"curve_basis={self.spec.curve_basis!r}", "Remove a term"
        raise DoseResponseError(
            f"{asked} has {degree + 1} coefficients, more than the {count} stratum APOs can "
            f"determine. {remedy}, or raise strata or slides."
        )

    def _curve_weights(self, kappa: Array) -> Array:
        """The root of each stratum's effective sample size, which heaps and slides make uneven.

        The size itself would go too far, since the outcome model informs a thin stratum too. One
        partition of untied doses is the paper's case, in which all count alike. At a point
        mass, the curve is the first partition's APO.
        """
        sample, strata = self.problem.sample, self.strata
        weights = np.ones(len(strata.slide))
        if self.tied is not None or len(strata.partitions) > 1:
            kappa, found = kappa if kappa.size else np.ones(len(sample.y)), []
            for columns in (StratumColumns(kappa, cuts) for cuts in sample.cuts):
                # A sampling weight counts as that many rows, as it does in the estimates.
                total = sample.weights[columns.span] * columns.inside
                found.append(columns.sums(total) ** 2 / columns.sums(total * columns.inside))
            weights = np.sqrt(np.concatenate(found))
        return weights * ((strata.left < strata.right) | (strata.slide == 0))
