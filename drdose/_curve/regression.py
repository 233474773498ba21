"""The curve whose stratum means best match the stratum APOs."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import EstimationError
from .._linalg import MAX_ITERATIONS
from .._outcome.links import Link
from .._strata import Quadrature, quadrature
from .._types import Array
from .basis import WithMasses

MOST_DEGREE = 15


def uniform_rule(
    left: Array, right: Array, discrete: bool, profile: Callable[[Array], Array]
) -> Quadrature:
    """A rule that is exact for any polynomial allowed, and refined until it suits a basis."""
    return quadrature(left, right, discrete, order=(MOST_DEGREE + 1) // 2, profile=profile)


@dataclass(frozen=True)
class CurveRegression:
    """Solves Σ_s w_s b_s (APO_s − m_s) = Λθ, where b_s and m_s are the stratum means of the basis
    and of g⁻¹(curve), and Λ is any ``penalty``.

    With the identity link that is weighted least squares. With another it is the quasi-likelihood
    fit. Least squares would ignore the strata whose risk is small, and let the curve run off there.
    """

    basis: WithMasses
    link: Link
    rule: Quadrature
    weights: Array
    penalty: Array | None = None

    def on(self, strata: Array) -> CurveRegression:
        """The same regression, on the strata that a mask selects."""
        return replace(self, rule=self.rule.take(strata), weights=self.weights[strata])

    @cached_property
    def _at_nodes(self) -> Array:
        return self.basis.at(self.rule.nodes)

    @cached_property
    def design(self) -> Array:
        """The stratum means of the basis, (S, coefficients)."""
        return self.rule.mean(self._at_nodes)

    @cached_property
    def _scaled(self) -> tuple[Array, Array]:
        """A and B such that the equations are A (APO − m) = Bθ, each on the APOs' own scale."""
        root, size = np.sqrt(self.weights / self.weights.max()), self.design.shape[1]
        rows = self.design * root[:, None]
        if self.penalty is None:
            return np.linalg.pinv(rows) * root, np.zeros((size, size))
        # Under a link the penalty has the unit of dμ/dη, and its sign.
        penalty, gram = self.penalty / self.weights.max(), rows.T @ rows
        unit = 1.0 if self.link.identity else np.trace(penalty) / np.trace(gram)
        found = np.linalg.solve(gram + penalty / unit, np.hstack([rows.T * root, penalty]))
        return found[:, :-size], found[:, -size:]

    @property
    def projection(self) -> Array:
        """Under the identity link, what turns APOs into coefficients."""
        return self._scaled[0]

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

    def slopes(self, theta: Array) -> Array:
        """The stratum means of dμ/dη."""
        eta = self._at_nodes @ theta
        return self.rule.mean(self.link.slope(eta, self.link.inverse(eta)))

    def gradient(self, theta: Array) -> Array:
        """The derivative of the solution by the APOs, (coefficients, S)."""
        projection, pull = self._scaled
        return np.linalg.pinv(projection @ self.jacobian(theta) + pull) @ projection

    def flat(self, apo: Array) -> Array:
        """The coefficients of the level line through the APOs."""
        level = self.link(np.asarray(np.average(apo, weights=self.weights)))
        return np.linalg.lstsq(self._at_nodes, np.ones(len(self._at_nodes)), rcond=None)[0] * level

    def fit(self, apo: Array, start: Array | None = None) -> Array:
        if self.link.identity:
            return self.projection @ apo
        with np.errstate(all="ignore"):
            theta = None if start is None else self._newton(apo, start)
            if theta is None:
                theta = self._newton(apo, self.flat(apo))
        if theta is None:
            raise EstimationError(
                f"The {self.basis.smooth.describe('dose')} did not converge on the "
                f"{self.link.label} scale. Lower the degree, narrow the support, or pass "
                "curve_link='identity'."
            )
        return theta

    def fit_each(self, apos: Array, start: Array) -> Array:
        """For (B, S) APOs near those of ``start``, by whole Newton steps; NaN where those fail."""
        theta, target = np.tile(start, (len(apos), 1)), apos @ self.projection.T
        tolerance = 1e-9 * np.ptp(apos, axis=1) + 1e-13 * np.abs(apos).max(axis=1)
        products = (self._from_nodes.T[:, :, None] * self._at_nodes[:, None]).reshape(
            len(self._at_nodes), -1
        )
        pull = self._scaled[1]
        found, rows, last = np.full(theta.shape, np.nan), np.arange(len(apos)), np.inf
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            while rows.size:
                mu = self.link.inverse(eta := theta @ self._at_nodes.T)
                miss = target[rows] - mu @ self._from_nodes.T - theta @ pull.T
                size = np.linalg.norm(miss, axis=1)
                done = size <= tolerance[rows]
                found[rows[done]], going = theta[done], ~done & (size < last / 2)
                slopes = self.link.slope(eta[going], mu[going]) @ products
                step = np.linalg.solve(
                    slopes.reshape(-1, len(start), len(start)) + pull, miss[going, :, None]
                )
                theta, rows, last = theta[going] + step[..., 0], rows[going], size[going]
        return found

    @cached_property
    def _from_nodes(self) -> Array:
        """``projection`` of the stratum means of values at the nodes, (coefficients, nodes)."""
        return self.rule.spread(self.projection.T).T * self.rule.weights

    def _newton(self, apo: Array, theta: Array) -> Array | None:
        target, tolerance = self.projection @ apo, 1e-9 * np.ptp(apo) + 1e-13 * np.abs(apo).max()
        pull = self._scaled[1]

        def at(theta: Array) -> tuple[Array, Array, Array, float]:
            eta = self._at_nodes @ theta
            mu = self.link.inverse(eta)
            miss = target - self._from_nodes @ mu - pull @ theta
            return eta, mu, miss, math.sqrt(miss @ miss)

        eta, mu, miss, size = at(theta)
        for _ in range(MAX_ITERATIONS if math.isfinite(size) else 0):
            if size <= tolerance:
                return theta
            jacobian = (self._from_nodes * self.link.slope(eta, mu)) @ self._at_nodes + pull
            step, before = np.linalg.lstsq(jacobian, miss, rcond=None)[0], size
            for _ in range(30):
                eta, mu, miss, size = at(theta + step)
                if size < before:
                    break
                step /= 2
            else:
                break
            theta = theta + step
        return None
