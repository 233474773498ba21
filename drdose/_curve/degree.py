"""The polynomial's degree, chosen from the stratum APOs and their covariance."""

from __future__ import annotations

import numpy as np

from .._errors import EstimationError
from .._outcome.links import Link
from .._strata import Quadrature
from .._types import Array
from .regression import CurveRegression, LegendreBasis

_MOST_DEGREE = 8
_MOST_AMPLIFICATION = 10
_PENALTY = 3
_SPARE_DEGREES = 2


def candidates(
    support: tuple[float, float], link: Link, rule: Quadrature, n_strata: int
) -> list[CurveRegression]:
    """Polynomials of degree 0, 1, 2, ... for as long as the strata pin them down everywhere.

    A high degree through uneven strata swings wildly inside the widest of them. So stop before
    the curve, at some dose, would be ten times noisier than one stratum's APO.
    """
    doses, found = np.linspace(*support, 101), []
    for degree in range(min(n_strata, _MOST_DEGREE + 1)):
        polynomial = CurveRegression(LegendreBasis(support, degree), link, rule)
        weights = polynomial.basis.at(doses) @ polynomial.projection
        if degree > 1 and np.linalg.norm(weights, axis=1).max() > _MOST_AMPLIFICATION:
            break
        found.append(polynomial)
    return found


def choose_degree(
    candidates: list[CurveRegression], apo: Array, cov: Array
) -> tuple[CurveRegression, Array]:
    """The degree that a criterion like Mallows' Cp prefers, plus two; and its coefficients.

    The criterion is the residual sum of squares plus three times tr(HV), both in units of each
    APO's standard error, so that the noisiest strata do not decide alone. Intervals ignore the
    polynomial's bias, so the spare degrees make that bias small beside the standard error. It
    takes two, because a curve that is odd or even about its middle gains nothing from one.
    """
    std_err = np.sqrt(cov.diagonal())
    size = np.abs(apo).max() + std_err.max()
    # A stratum without events has no variance; it must not decide alone either.
    weights = 1 / np.maximum(std_err, max(np.median(std_err) / 3, 1e-9 * size))
    risks: list[float] = []
    fits = []
    for polynomial in candidates:
        try:
            theta = polynomial.fit(apo)
        except EstimationError:
            if not risks:
                raise
            break
        residual = apo - polynomial.means(theta)
        if np.abs(residual).max() < 1e-6 * std_err.max() + 1e-12 * size:
            return polynomial, theta
        fits.append((polynomial, theta))
        jacobian = polynomial.jacobian(theta) * weights[:, None]
        hat = jacobian @ np.linalg.pinv(jacobian)
        misfit = residual * weights - hat @ (residual * weights)
        risks.append(misfit @ misfit + _PENALTY * np.sum(hat * cov * np.outer(weights, weights)))
    return fits[min(int(np.argmin(risks)) + _SPARE_DEGREES, len(risks) - 1)]
