"""One degree for the curve in every imputation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._curve.degree import CurveFit, choose_degree
from .._inference.intervals import JointEstimate
from .._strata import Quadrature
from .assemble import CheckedFit


def fit_curves(fits: list[CheckedFit]) -> list[CurveFit]:
    """Each imputation's curve, at the degree that their pooled APOs call for."""
    candidates = [own.analysis.regressions(own.fitted.kappa) for own in fits]
    apos = [
        JointEstimate(own.fitted.apo, own.checks.for_degree(own.variance.cov), None) for own in fits
    ]
    alone = [
        choose_degree(own, apo.value, apo.cov) for own, apo in zip(candidates, apos, strict=True)
    ]
    if len(fits) == 1:
        return alone
    rule = Quadrature.mixture([own[0].rule for own in candidates])
    weights = np.mean([own[0].weights for own in candidates], axis=0)
    together = [replace(regression, rule=rule, weights=weights) for regression in candidates[0]]
    apo = JointEstimate.pooled(apos)
    chosen = choose_degree(together, apo.value, apo.cov)
    place = [regression is chosen.regression for regression in together].index(True)
    return [
        CurveFit(own[place], own[place].fit(part.value, chosen.theta), best.criterion)
        for own, part, best in zip(candidates, apos, alone, strict=True)
    ]
