"""The curve whose stratum means best match the stratum APOs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import EstimationError
from .._outcome.links import Link
from .._strata import Quadrature, quadrature
from .._types import Array
from .basis import CurveBasis, WithMasses

MOST_DEGREE = 15
_MAX_ITERATIONS = 100


def uniform_rule(left: Array, right: Array, discrete: bool, basis: CurveBasis) -> Quadrature:
    """A rule that is exact for any polynomial allowed, and refined until it suits the basis."""
    return quadrature(left, right, discrete, order=(MOST_DEGREE + 1) // 2, profile=basis.at)


@dataclass(frozen=True)
class CurveRegression:
    """Solves Σ_s w_s b_s (APO_s − m_s) = 0, where b_s and m_s are the stratum means of the basis
    and of g⁻¹(curve).

    With the identity link that is weighted least squares. With another it is the quasi-likelihood
    fit. Least squares would ignore the strata whose risk is small, and let the curve run off there.
    """

    basis: WithMasses
    link: Link
    rule: Quadrature
    weights: Array

    def on(self, strata: Array) -> CurveRegression:
        """The same regression, on the strata that a mask selects."""
        return CurveRegression(self.basis, self.link, self.rule.take(strata), self.weights[strata])

    @cached_property
    def _at_nodes(self) -> Array:
        return self.basis.at(self.rule.nodes)

    @cached_property
    def design(self) -> Array:
        """The stratum means of the basis, (S, coefficients)."""
        return self.rule.mean(self._at_nodes)

    @cached_property
    def projection(self) -> Array:
        root = np.sqrt(self.weights / self.weights.max())
        return np.linalg.pinv(self.design * root[:, None]) * root

    @property
    def identified(self) -> bool:
        return bool(np.linalg.matrix_rank(self.design, tol=1e-7) == self.design.shape[1])

    def means(self, theta: Array) -> Array:
        return self.rule.mean(self.link.inverse(self._at_nodes @ theta))

    def jacobian(self, theta: Array) -> Array:
        """The derivative of ``means``, (S, coefficients)."""
        eta = self._at_nodes @ theta
        slope = self.link.slope(eta, self.link.inverse(eta))
        return self.rule.mean(slope[:, None] * self._at_nodes)

    def sensitivity(self, theta: Array) -> Array:
        """The derivative of the coefficients by the APOs, (coefficients, S)."""
        return np.linalg.pinv(self.projection @ self.jacobian(theta)) @ self.projection

    def fit(self, apo: Array, start: Array | None = None) -> Array:
        if self.link.identity:
            return self.projection @ apo
        with np.errstate(all="ignore"):
            theta = None if start is None else self._newton(apo, start)
            if theta is None:
                flat = self.projection.sum(axis=1) * self.link(np.asarray(apo.mean()))
                theta = self._newton(apo, flat)
        if theta is None:
            raise EstimationError(
                f"The {self.basis.smooth.describe('dose')} did not converge on the "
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
