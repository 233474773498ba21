"""The augmented regression, with a spline of the treatment model's linear predictor added.

If the treatment model is correctly specified, that predictor carries all the confounding (Imai and
van Dyk; Little and An), so the weights have less left to correct.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..._effects.solver import without_effects
from ..._linalg import independent
from ..._moments import moments
from ..._splines import COVARIATE_KNOTS, DOSE_KNOTS, NaturalSpline
from ..._treatment.base import STEP
from ..._types import Array
from ..links import Link
from ..sample import Sample
from ..target import DensityTarget
from .augmented import AugmentedRegression
from .base import ApoGradient, Linearisation, OutcomeCoefficients, Propensity

# A column of unit variance with less than this left, after those before it, repeats them.
_ALIASED = 1e-8
# An index needs a spread of this many standard errors of its mean. With less, its error would carry
# it past its knots; and it confounds so little that the weights can deal with it.
_LEAST_SPREAD = 4


@dataclass(frozen=True)
class SplineTerms:
    """The added columns. Their knots, and which are ``kept``, stay fixed in replicates.

    The dose has a spline too, and each point mass an indicator. Otherwise the terms in the
    predictor would stand in for the curve's bend, and extrapolate it wrongly.

    Attributes
    ----------
    indices
        A spline for each index of the treatment model that varies, by its place among them.
    """

    dose: NaturalSpline
    masses: Array
    indices: dict[int, NaturalSpline]
    kept: tuple[str, ...] | None = None

    def columns(self, doses: Array, index: tuple[Array, ...]) -> dict[str, Array]:
        of_dose = self.dose.columns(doses)
        found = {f"spline(dose)[{j}]": own for j, own in enumerate(of_dose)}
        found |= {f"dose == {mass:.12g}": 1.0 * (doses == mass) for mass in self.masses}
        for which, spline in self.indices.items():
            m, columns = f"m{which or ''}", spline.columns(index[which])
            found |= {f"spline({m})[{j}]": own for j, own in enumerate(columns)}
            found[f"dose:{m}"] = of_dose[0] * columns[0]
        return found if self.kept is None else {name: found[name] for name in self.kept}


@dataclass(frozen=True)
class SplineCoefficients(OutcomeCoefficients):
    """``coef`` holds each stratum's φ, then its partition's coefficients of the added terms."""

    terms: SplineTerms
    index: tuple[Array, ...]

    @property
    def added_names(self) -> tuple[str, ...]:
        return self.terms.kept or ()


class PropensitySpline(AugmentedRegression):
    label = "doubly robust, augmented regression with a propensity spline"
    needs_index = True
    effective_share = 0.75  # The weights have little to correct, so trimming costs little.

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeCoefficients | None
    ) -> OutcomeCoefficients:
        index, p = propensity.index, len(sample.x)
        terms = (
            start.terms if isinstance(start, SplineCoefficients) else _choose(sample, propensity)
        )
        wider = replace(
            sample, x=np.vstack([sample.x, *terms.columns(sample.dose, index).values()])
        )
        fit = super().fit(wider, link, propensity, start)
        added = fit.beta[sample.partitions.slide, p:]
        coef = np.hstack([fit.coef, added])
        return SplineCoefficients(fit.beta[:, :p], coef, fit.cap, fit.regressions, terms, index)

    def features(
        self, fit: OutcomeCoefficients, doses: Array, propensity: Propensity
    ) -> list[Array]:
        assert isinstance(fit, SplineCoefficients)
        added = fit.terms.columns(doses, propensity.index).values()
        return [propensity.kappa, *map(np.atleast_2d, added)]

    def linearise(
        self, sample: Sample, fit: OutcomeCoefficients, slide: int, gradient: ApoGradient
    ) -> Linearisation:
        assert isinstance(fit, SplineCoefficients)
        by_x = np.hstack([gradient.beta, gradient.coef[..., 1:].sum(axis=1)])
        found = super().linearise(sample, fit, slide, replace(gradient, beta=by_x))
        (influence,), part, own = (
            found.regressions,
            fit.parts[slide],
            slice(len(sample.x), by_x.shape[1]),
        )
        for which, spline in fit.terms.indices.items() if fit.added_names else ():
            step = STEP * spline.spread
            index = tuple(values + step * (j == which) for j, values in enumerate(fit.index))
            moved = np.array([*fit.terms.columns(sample.dose, index).values()])
            moved = (moved - part.regression.x[own]) / step
            # As with κ, the index enters a row's score as a regressor and through the mean.
            by_index = (influence.direction[:, own] @ moved) * (sample.weights * influence.residual)
            by_index -= influence.implied_weights * (influence.slope * (part.coef[own] @ moved))
            found.by_index[which] = by_index
        return found


def _varying(sample: Sample, propensity: Propensity) -> list[int]:
    """Which indices differ between rows by more than their sampling error."""
    found, distribution = [], propensity.distribution
    assert distribution is not None and isinstance(sample.target, DensityTarget)
    kappa = distribution.kappa(sample.target.window)
    for which, (moved, step) in enumerate(distribution.nudged(STEP)):
        if (values := distribution.index[which]).ndim:
            score = np.log(moved.kappa(sample.target.window) / kappa) / step
            information = len(kappa) * (sample.share @ score**2)
            if moments(values, sample.weights)[1] * information > _LEAST_SPREAD**2:
                found.append(which)
    return found


def _choose(sample: Sample, propensity: Propensity) -> SplineTerms:
    """The terms, without those that add nothing to the outcome formula or its fixed effects."""
    part, index = sample.treatment.part, propensity.index
    rest = slice(None) if part is None else part == 0
    terms = SplineTerms(
        NaturalSpline.of(sample.dose[rest], sample.weights[rest], DOSE_KNOTS),
        np.empty(0) if part is None else np.unique(sample.dose[part > 0]),
        {
            which: NaturalSpline.of(index[which], sample.weights, COVARIATE_KNOTS)
            for which in _varying(sample, propensity)
        },
    )
    added = terms.columns(sample.dose, index)
    columns = np.vstack([sample.x, *added.values()])
    if sample.effects is not None and not sample.effects.random:
        columns = without_effects(sample.effects, columns)
    useful = independent(columns @ columns.T / len(sample.y), _ALIASED)[len(sample.x) :]
    return replace(terms, kept=tuple(compress(added, useful)))
