"""The penalised fit through the APOs: their weights, the penalty's size, and the intervals' part.

The penalty is on changes in the curve's second derivative, and restricted maximum likelihood sets
its size (Wood, 2011). Intervals are the Bayesian ones of Wahba (1983) and Nychka (1988).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from .._errors import EstimationError
from .._strata.scale import DoseScale
from .._types import Array
from .information import StratumInformation
from .regression import CurveRegression

# With the intercept: those of a spline with five knots. A curve that chance has smoothed further
# has intervals that show too little doubt of its shape.
LEAST_EDF = 5
_CALIBRATING = 4  # the smoothest bends, whose variance sets the weights' scale
_FREE = 3  # the level, the slope and an even bend, which the penalty leaves alone
_GRID = 401
_ROUNDS = 4


@dataclass(frozen=True)
class SolvedCurve:
    """A regression at its solution.

    Attributes
    ----------
    edf
        The effective degrees of freedom, with the intercept and without any jumps.
    unresampled_cov
        The part of the coefficients' covariance that the APOs' own does not give.
    """

    regression: CurveRegression
    theta: Array
    edf: float
    unresampled_cov: Array | float = 0.0

    @cached_property
    def gradient(self) -> Array:
        """The derivative of the coefficients by the APOs, (coefficients, S)."""
        return self.regression.gradient(self.theta)


def unpenalised(regression: CurveRegression, apo: Array) -> SolvedCurve:
    return SolvedCurve(regression, regression.fit(apo), regression.basis.smooth.degree + 1.0)


def fits_exactly(regression: CurveRegression, apo: Array, cov: Array) -> bool:
    """As the APOs of an outcome model alone may. With none to spare, a fit says nothing."""
    if np.linalg.matrix_rank(regression.design) >= np.count_nonzero(regression.weights):
        return False
    try:
        miss = np.abs(apo - regression.means(regression.fit(apo)))[regression.weights > 0].max()
    except EstimationError:
        return False
    return bool(miss < 1e-6 * np.sqrt(cov.diagonal().max()) + 1e-12 * np.abs(apo).max())


def smoothed(
    regression: CurveRegression,
    apo: Array,
    information: StratumInformation,
    roughness: Array,
    least_edf: int,
) -> SolvedCurve:
    """Weighted by information, and penalised if the basis has terms to spare.

    Under a link the weights and the penalty depend on the fitted means, so they are found in a few
    rounds. They then stay fixed, in replicates too.
    """
    counted, size = regression.weights > 0, regression.basis.smooth.degree + 1
    regression = replace(regression, weights=counted * information.size)
    theta, edf, unresampled_cov = regression.flat(apo), float(size), np.zeros((1, 1))
    for _ in range(1 if regression.link.identity else _ROUNDS):
        means, slopes = regression.means(theta), regression.slopes(theta)
        weights, widening = information.at(means, np.abs(slopes))
        if not (np.isfinite(widening).all() and (weights > 0).all()):
            raise EstimationError("The curve reaches a limit of the outcome. Narrow the support.")
        regression = replace(regression, weights=counted * weights, penalty=None)
        if size > max(least_edf, _FREE):
            cov = information.cov + widening
            penalty, edf, unresampled_cov = _smoothness(
                regression, theta, apo, cov, roughness, least_edf
            )
            regression = replace(regression, penalty=penalty)
        theta = regression.fit(apo, theta)
    gradient = regression.gradient(theta)
    return SolvedCurve(regression, theta, edf, unresampled_cov + gradient @ widening @ gradient.T)


def roughness(regression: CurveRegression, span: tuple[float, float], even: DoseScale) -> Array:
    """θ'Pθ sums the squares of the curve's second differences, about their mean, over the ``span``.

    Their steps are equal on the scale ``even``, so a long tail may bend no more in all than a short
    stretch with as many rows. Leaving their mean free keeps the penalty from straightening the ends
    of a U or a J. So a parabola costs nothing, or with a log scale a line plus that logarithm.
    """
    basis = regression.basis
    grid = even.spaced(span, _GRID)
    steps = np.diff(grid)[:, None]
    bends = np.diff(np.diff(basis.smooth.at(grid), axis=0) / steps, axis=0)
    bends = basis.padded(bends * (steps[:-1] + steps[1:]))
    bends -= bends.mean(axis=0)
    return bends.T @ bends


def _smoothness(
    regression: CurveRegression,
    theta: Array,
    apo: Array,
    cov: Array,
    roughness: Array,
    least_edf: int,
) -> tuple[Array, float, Array]:
    """For the regression linearised at ``theta``: the penalty, the effective degrees of freedom,
    and the covariance that the smoothing adds.
    """
    slopes, n_jumps = regression.slopes(theta), len(regression.basis.masses)
    sign, by_apo = np.sign(slopes.sum()), regression.design.T * regression.weights
    information = (by_apo * np.abs(slopes)) @ regression.design
    score = sign * by_apo @ (apo - regression.means(theta)) + information @ theta
    n_free, smooth = _FREE + n_jumps, len(theta) - n_jumps
    roughness = roughness * np.trace(information[:smooth, :smooth]) / np.trace(roughness)

    # Demmler and Reinsch's directions, smoothest first, in each of which the penalty is a factor.
    both = information + roughness
    shares, directions = eigh(
        information, both + 1e-13 * np.diag(both.diagonal()), check_finite=False
    )
    shares, bends = (
        np.clip(shares[::-1][n_free:], 1e-14, 1 - 1e-14),
        directions[:, ::-1][:, n_free:],
    )
    bends, stiffness = bends / np.sqrt(shares), (1 - shares) / shares

    # Slides and clusters make the strata share information. The variance that the bends really
    # have says how much there is, as a design effect does (Rao and Scott, 1981).
    loadings = bends.T[:_CALIBRATING] @ by_apo
    scale = np.average(
        ((loadings @ cov) * loadings).sum(axis=1), weights=shares[:_CALIBRATING] > 1e-9
    )
    squares = (bends.T @ score) ** 2
    scale = max(float(scale), 1e-14 * squares.max(), 1e-300)
    size = _reml(squares / scale, stiffness, least_edf)
    kept = 1 / (1 + size * stiffness)
    unresampled_cov = (bends * (scale * kept * (1 - kept))) @ bends.T
    return sign * size * roughness, float(_FREE + kept.sum()), unresampled_cov


def _reml(squares: Array, stiffness: Array, least_edf: int) -> float:
    """The best λ, if each bend's estimate has the variance 1 + 1 / (λ stiffness)."""

    def shrunk(log_size: Array | float) -> Array:
        return 1 / (1 + np.exp(-np.asarray(log_size))[..., None] / stiffness)

    def rise(log_size: float) -> float:
        share = shrunk(log_size)
        return float(np.sum((1 - share) * (squares * share - 1)))

    def spare(log_size: float) -> float:
        return float(_FREE + np.sum(1 - shrunk(log_size)) - least_edf)

    least, most = -np.log(stiffness[:_CALIBRATING].max()) - 20, 20 - np.log(stiffness.min())
    if least_edf > _FREE:
        most = brentq(spare, least, most, xtol=1e-12)
    grid = np.linspace(least, most, 200)
    shares = shrunk(grid)
    best = int(np.argmin(shares @ squares - np.log(shares).sum(axis=1)))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    turns = rise(low) < 0 < rise(high)
    return float(np.exp(brentq(rise, low, high, xtol=1e-12) if turns else grid[best]))
