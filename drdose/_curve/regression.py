"""The polynomial whose stratum means best match the stratum APOs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Legendre, legendre
from numpy.polynomial import Polynomial as Powers

from .._errors import EstimationError
from .._outcome.links import Link
from .._strata import Quadrature, quadrature
from .._types import Array

MOST_DEGREE = 15
_MAX_ITERATIONS = 100


@dataclass(frozen=True)
class LegendreBasis:
    """Legendre polynomials of the dose, with the support mapped to [−1, 1]."""

    support: tuple[float, float]
    degree: int

    def _unit(self, doses: Array) -> Array:
        low, high = self.support
        return 2 * (doses - low) / (high - low) - 1

    def at(self, doses: Array) -> Array:
        return legendre.legvander(self._unit(doses), self.degree)

    def slope_at(self, doses: Array) -> Array:
        derivative = legendre.legder(np.eye(self.degree + 1), scl=2 / np.ptp(self.support))
        return legendre.legval(self._unit(doses), derivative).T

    def to_powers(self) -> Array:
        """The matrix that turns coefficients in this basis into those of 1, d, d², ..."""
        matrix = np.zeros((self.degree + 1, self.degree + 1))
        for k in range(self.degree + 1):
            coef = Legendre.basis(k, self.support).convert(kind=Powers).coef
            matrix[: len(coef), k] = coef
        return matrix


def stratum_rule(left: Array, right: Array, discrete: bool, levels: Array | None) -> Quadrature:
    """A rule that is exact for every degree allowed."""
    return quadrature(left, right, discrete, levels, order=(MOST_DEGREE + 1) // 2)


@dataclass(frozen=True)
class CurveRegression:
    """Solves Σ_s b_s (APO_s − m_s) = 0, where b_s and m_s are the stratum means of the basis and
    of g⁻¹(polynomial).

    With the identity link that is least squares. With another it is the quasi-likelihood fit.
    Least squares would ignore the strata whose risk is small, and let the curve run off there.
    """

    basis: LegendreBasis
    link: Link
    rule: Quadrature

    @cached_property
    def _at_nodes(self) -> Array:
        return self.basis.at(self.rule.nodes)

    @cached_property
    def design(self) -> Array:
        """The stratum means of the basis, (S, degree + 1)."""
        return self.rule.mean(self._at_nodes)

    @cached_property
    def projection(self) -> Array:
        return np.linalg.pinv(self.design)

    @property
    def identified(self) -> bool:
        return bool(np.linalg.matrix_rank(self.design, tol=1e-7) > self.basis.degree)

    def means(self, theta: Array) -> Array:
        return self.rule.mean(self.link.inverse(self._at_nodes @ theta))

    def jacobian(self, theta: Array) -> Array:
        """The derivative of ``means``, (S, degree + 1)."""
        eta = self._at_nodes @ theta
        slope = self.link.slope(eta, self.link.inverse(eta))
        return self.rule.mean(slope[:, None] * self._at_nodes)

    def sensitivity(self, theta: Array) -> Array:
        """The derivative of the coefficients by the APOs, (degree + 1, S)."""
        return np.linalg.pinv(self.projection @ self.jacobian(theta)) @ self.projection

    def fit(self, apo: Array, start: Array | None = None) -> Array:
        if self.link.identity:
            return self.projection @ apo
        with np.errstate(all="ignore"):
            theta = None if start is None else self._newton(apo, start)
            if theta is None:
                flat = np.zeros(self.basis.degree + 1)
                flat[0] = self.link(np.asarray(apo.mean()))
                theta = self._newton(apo, flat)
        if theta is None:
            raise EstimationError(
                f"The degree {self.basis.degree} polynomial did not converge on the "
                f"{self.link.label} scale. Lower the degree, narrow the support, or pass "
                "curve_link='identity'."
            )
        return theta

    def _newton(self, apo: Array, theta: Array) -> Array | None:
        miss = self.projection @ (apo - self.means(theta))
        tolerance = 1e-9 * np.ptp(apo) + 1e-13 * np.abs(apo).max()
        for _ in range(_MAX_ITERATIONS if np.isfinite(miss).all() else 0):
            size = np.linalg.norm(miss)
            if size <= tolerance:
                return theta
            step = np.linalg.lstsq(self.projection @ self.jacobian(theta), miss, rcond=None)[0]
            for _ in range(30):
                miss = self.projection @ (apo - self.means(theta + step))
                if np.linalg.norm(miss) < size:
                    break
                step /= 2
            else:
                break
            theta = theta + step
        return None
