"""The paper's comparators, which are not doubly robust: OR, Hirano and Imbens', WR1 and WR2."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._moments import moments
from ..._types import Array
from ..links import Link
from ..regression import Regression, StratumColumns
from ..sample import Sample
from .base import (
    ApoGradient,
    Estimator,
    Linearisation,
    OutcomeCoefficients,
    Propensity,
    RegressionInfluence,
    by_stratum,
    solved,
    solved_by_partition,
)


class OutcomeRegression(Estimator):
    label = "outcome regression alone"
    remark = "This comparator is not doubly robust: it needs a correctly specified outcome model."
    uses_treatment = False

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeCoefficients | None
    ) -> OutcomeCoefficients:
        return self.single(
            sample, solved(sample.regression(link), start.reported if start else None)
        )

    def linearise(
        self, sample: Sample, fit: OutcomeCoefficients, slide: int, gradient: ApoGradient
    ) -> Linearisation:
        return Linearisation(
            (RegressionInfluence(fit.reported, gradient.beta, gradient.effects),), None
        )


@dataclass(frozen=True)
class _GpsCoefficients(OutcomeCoefficients):
    """``units`` are the dose's mean and SD and the mean of π, which condition the design."""

    units: tuple[float, float, float]


class HiranoImbens(Estimator):
    """The outcome on D, D², R, R² and DR. R is π, which is proportional to the density."""

    label = "GPS regression of Hirano and Imbens"
    remark = (
        "This comparator regresses the outcome on the dose, the propensity score, their squares "
        "and their product. It ignores the right side of the outcome formula, and is not doubly "
        "robust."
    )
    predicts_with_kappa = True
    allows_point_mass = False
    column_names = ("Intercept", "z(dose)", "z(dose)^2", "gps", "gps^2", "z(dose):gps")

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeCoefficients | None
    ) -> OutcomeCoefficients:
        kappa = propensity.kappa
        mean, variance = moments(sample.dose, sample.weights)
        units = (mean, variance**0.5, moments(1 / kappa, sample.weights)[0])
        x = np.array(_columns(units, sample.dose, kappa))
        regression = Regression(x, sample.y, sample.weights, sample.fit_offset, link)
        part = solved(regression, start.reported if start else None)
        return _GpsCoefficients(
            beta=np.zeros((len(sample.cuts), len(sample.x))),
            coef=np.tile(part.coef, (len(sample.partitions.slide), 1)),
            cap=None,
            regressions=(part,),
            units=units,
        )

    def features(
        self, fit: OutcomeCoefficients, doses: Array, propensity: Propensity
    ) -> list[Array]:
        assert isinstance(fit, _GpsCoefficients)
        return _columns(fit.units, doses, propensity.kappa)

    def linearise(
        self, sample: Sample, fit: OutcomeCoefficients, slide: int, gradient: ApoGradient
    ) -> Linearisation:
        part = fit.reported
        influence = RegressionInfluence(part, gradient.coef.sum(axis=1), None)
        # Each column is R to some power, and R = 1/κ.
        moved = -np.array([0, 0, 0, 1, 2, 1])[:, None] * part.regression.x
        by_kappa = (influence.direction @ moved) * (part.regression.weights * influence.residual)
        by_kappa -= influence.implied_weights * (influence.slope * (part.coef @ moved))
        return Linearisation((influence,), by_kappa)


def _columns(units: tuple[float, float, float], dose: Array, kappa: Array) -> list[Array]:
    z, score = (dose - units[0]) / units[1], 1 / (kappa * units[2])
    return [np.ones_like(z), z, z * z, score, score * score, z * score]


class FloresMitnik(Estimator):
    """Stratum dummies beside the outcome formula, fitted with weights √(1/π).

    The paper's equation also weights the average over rows. Its Table 2 has the variance of the
    plain average, which is also consistent whenever the outcome model is correct.
    """

    label = "weighted regression of Flores and Mitnik (WR1)"
    remark = (
        "This comparator weights by the square root of 1/pi, as the paper describes it, so it "
        "removes only part of the bias of a misspecified outcome model."
    )
    corrects_strata = True
    allows_random_intercept = False

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeCoefficients | None
    ) -> OutcomeCoefficients:
        ones, tilt = np.ones(len(sample.y)), np.sqrt(propensity.kappa)
        dummies = [sample.regression(link, StratumColumns(ones, c), tilt) for c in sample.cuts]
        return by_stratum(solved_by_partition(dummies, start))

    def linearise(
        self, sample: Sample, fit: OutcomeCoefficients, slide: int, gradient: ApoGradient
    ) -> Linearisation:
        joint = np.hstack([gradient.beta, gradient.coef[..., 0]])
        influence = RegressionInfluence(fit.parts[slide], joint, gradient.effects)
        return Linearisation((influence,), influence.by_log_weight() / 2)


class Zhang(Estimator):
    """Weights W(D)/π, where W is the normal density with the dose's own mean and variance."""

    label = "weighted regression of Zhang et al. (WR2)"
    remark = (
        "This comparator corrects for confounding but not for the curve's shape, which the "
        "outcome formula must specify correctly."
    )
    allows_point_mass = allows_random_intercept = False

    def fit(
        self, sample: Sample, link: Link, propensity: Propensity, start: OutcomeCoefficients | None
    ) -> OutcomeCoefficients:
        tilt = propensity.kappa * np.exp(-0.5 * _standardise(sample) ** 2)
        part = solved(sample.regression(link, tilt=tilt), start.reported if start else None)
        return self.single(sample, part)

    def linearise(
        self, sample: Sample, fit: OutcomeCoefficients, slide: int, gradient: ApoGradient
    ) -> Linearisation:
        influence = RegressionInfluence(fit.reported, gradient.beta, gradient.effects)
        by_weight = influence.by_log_weight()
        # W's mean and standard deviation are estimated too.
        z = _standardise(sample)
        by_moments = by_weight @ np.array([z, z * z]).T
        moved = np.array([z, (z * z - 1) / 2]) * (sample.weights / sample.weights.sum())
        return Linearisation((influence,), by_weight, by_moments @ moved)


def _standardise(sample: Sample) -> Array:
    mean, variance = moments(sample.dose, sample.weights)
    return (sample.dose - mean) / np.sqrt(variance)
