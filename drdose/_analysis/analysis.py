"""An analysis, ready to fit; and the weights in it that wait for the treatment model."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import wrap_non_picklable_objects

from .._apo.problem import EstimationProblem
from .._curve.basis import WithMasses
from .._curve.choices import AnyBasis
from .._curve.regression import CurveRegression
from .._design import Design
from .._design.moving import DoseFunctions
from .._diagnostics.data import DoseHistogram
from .._errors import DoseResponseError, Note
from .._outcome.families import OutcomeFamily
from .._outcome.links import Link
from .._outcome.trimming import Trimming
from .._record.schema import Specification
from .._strata import Quadrature, Strata
from .._strata.observed import ObservedRule
from .._strata.scale import DoseScale
from .._treatment.pgps import ObservedDoses, TreatmentSpec
from .._types import Array


@dataclass(frozen=True)
class LiveFormulas:
    """What can still run the formulas' code, as a shift must.

    Plain pickle cannot take compiled code, so this goes through joblib's cloudpickle. If that
    fails too, it is left behind as None, and the model can still be fitted.
    """

    functions: DoseFunctions
    dosing: TreatmentSpec

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            parts = wrap_non_picklable_objects((self.functions, self.dosing), keep_wrapper=False)
            return _restore, (pickle.dumps(parts),)
        except Exception:  # whatever a user's function may hold
            return _restore, (None,)


def _restore(pickled: bytes | None) -> LiveFormulas | None:
    return None if pickled is None else LiveFormulas(*pickle.loads(pickled))


@dataclass(frozen=True)
class Analysis:
    """Plain arrays and options, so that a model can be pickled.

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
    model_notes, notes
        Those on the formulas and families alone, and those of a curve.
    """

    spec: Specification
    design: Design
    family: OutcomeFamily
    strata: Strata
    problem: EstimationProblem
    bases: list[AnyBasis]
    curve_rule: Quadrature
    symmetric: DoseScale
    trimming: Trimming | None
    tied: ObservedRule | None
    observed: ObservedDoses | None
    histogram: DoseHistogram
    live: LiveFormulas | None
    model_notes: tuple[Note, ...]
    notes: tuple[Note, ...]

    def weighted_by(self, kappa: Array) -> Analysis:
        """With what waits for the weights 1/π. Like the edges, it then stays fixed.

        That is their ceilings, if any are trimmed, and the weight of each tied dose.
        """
        problem, sample = self.problem, self.problem.sample
        if self.trimming is not None:
            ceilings = self.trimming.ceilings(kappa, sample.weights, sample.cuts)
            if np.isfinite(ceilings).any():
                problem = replace(problem, sample=replace(sample, ceilings=ceilings))
        if self.tied is None or not kappa.size:
            return replace(self, problem=problem)
        rows = self.design.off_mass
        starts = np.flatnonzero(np.diff(self.design.dose[rows], prepend=-np.inf))
        totals = (sample.mass * own.values for own in problem.sample.columns(kappa))
        by_dose = [np.add.reduceat(total[rows], starts) for total in totals]
        rule = self.tied.weighted([by_dose[slide] for slide in self.strata.slide])
        problem = replace(problem, nodes=replace(problem.nodes, rule=rule))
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
            for columns in sample.columns(kappa):
                # A sampling weight counts as that many rows, as it does in the estimates.
                total = sample.weights[columns.span] * columns.inside
                found.append(columns.sums(total) ** 2 / columns.sums(total * columns.inside))
            weights = np.sqrt(np.concatenate(found))
        return weights * ((strata.left < strata.right) | (strata.slide == 0))
