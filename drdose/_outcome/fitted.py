"""A regression at its solution: what the sandwich needs of it, and its own covariances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg import chunks, gram, null_space, psd_root, solve
from .._sampling import Sampling, sum_by_cluster
from .._types import Array
from .regression import Regression


@dataclass(frozen=True)
class SolvedRegression:
    regression: Regression
    coef: Array

    @property
    def row_effects(self) -> Array | None:
        """Each row's unit effects, if the model has any."""
        return None

    @property
    def shrinks(self) -> bool:
        """Whether the model has a random intercept."""
        return False

    def eta(self) -> Array:
        eta = self.regression.predictor(self.coef)
        return eta if self.row_effects is None else eta + self.row_effects

    def mean(self) -> Array:
        return self.regression.link.inverse(self.eta())

    def residual_and_slope(self) -> tuple[Array, Array]:
        """y − μ and dμ/dη."""
        eta = self.eta()
        mu = self.regression.link.inverse(eta)
        return self.regression.residual(mu), self.regression.slope(eta, mu)

    def rank(self) -> float:
        information, _ = self.regression.information(self.regression.weights)
        return len(self.coef) - null_space(information).shape[1]

    def design(self, rows: slice = slice(None)) -> Array:
        """The columns whose weighted cross-products are the information."""
        return self.regression.dense(rows)

    def working_weights(self, slope: Array) -> Array:
        weights = self.regression.weights
        return weights if self.regression.link.identity else weights * np.abs(slope)

    def bread(self, slope: Array) -> Array:
        """The inverse of Σ w (dμ/dη) z z'."""
        information, scale = self.regression.information(self.working_weights(slope))
        inverse = solve(information, np.eye(len(scale)), len(self.regression.x))
        return np.sign(slope.sum()) * inverse / scale / scale[:, None]

    def sandwich(self, variance: Array) -> Array:
        """The coefficients' covariance, if each row's weighted residual has this variance."""
        bread = self.bread(self.residual_and_slope()[1])
        parts = [gram(bread @ self.design(rows), variance[rows]) for rows in chunks(len(variance))]
        return np.sum(parts, axis=0)

    def leverage(self, slope: Array, bread: Array) -> Array:
        leverage = self.regression.weights * slope
        for rows in chunks(len(slope)):
            z = self.design(rows)
            leverage[rows] *= np.einsum("ij,ij->j", bread @ z, z)
        return leverage

    def restored(self, slope: Array, sampling: Sampling) -> Array | float:
        """The factor on each residual that makes up for fixed effects that span clusters."""
        effects = self.regression.effects
        if (
            effects is None
            or not sampling.factors
            or effects.random
            or sampling.nests(effects.codes)
        ):
            return 1.0
        return effects.shrinkage(self.working_weights(slope), sampling.factors) ** -0.5

    def implied(
        self, gradient: Array, by_effects: Array | None, bread: Array
    ) -> tuple[Array, Array, Array | None]:
        """For r quantities with this gradient by the coefficients, and by any unit effects:

        their (r, p + Q) direction in the coefficients; their (r, n) derivative by y; and any
        influence of the rows that does not pass through their residuals.
        """
        direction = gradient @ bread
        implied = self.regression.combine(direction)
        implied *= self.regression.weights
        return direction, implied, None


def corrected(residual: Array, leverage: Array, power: float) -> Array:
    """r / (1 − leverage)^power: HC2 residuals at power 1/2, HC3 at 1."""
    # A row that alone determines a coefficient, such as a factor level's, has no residual.
    free = np.maximum(1 - leverage, 1e-9)
    return np.where(free > 1e-9, residual / free**power, 0.0)


def classical_covariance(fit: SolvedRegression, variance: Array) -> Array:
    """The covariance if each row's outcome has this variance, as a family would have it.

    For a canonical link that is the inverse information.
    """
    return fit.sandwich(fit.regression.weights * variance)


def robust_covariance(fit: SolvedRegression, sampling: Sampling) -> Array:
    """HC3, or with clusters CR3: the sum of squared one-step leave-one-out changes."""
    residual, slope = fit.residual_and_slope()
    bread, weights = fit.bread(slope), fit.regression.weights
    if not sampling.factors:
        terms = weights * corrected(residual, fit.leverage(slope, bread), 1)
        if sampling.independent:
            return fit.sandwich(terms**2)
        return sampling.covariance(bread @ fit.design() * terms)
    residual = residual * fit.restored(slope, sampling)
    # In these coordinates the information is the identity, where it has any.
    spread = np.sqrt(np.abs(bread.diagonal()))
    root = psd_root(bread * np.sign(slope.sum()), spread) * (spread > 0)[:, None]
    z = root.T @ fit.design()
    scores = (root.T @ fit.regression.dense() if fit.shrinks else z) * (weights * residual)
    z *= np.sqrt(weights * np.abs(slope))

    def one_way(codes: Array) -> Array:
        return root @ _cluster_changes(z, sum_by_cluster(scores, codes).T, codes).T

    return sampling.combined(one_way)


def _cluster_changes(z: Array, scores: Array, cluster: Array) -> Array:
    """(I − z z')⁻¹ score for each cluster's columns of z; those of one size are solved together."""
    sizes, order = np.bincount(cluster), np.argsort(cluster, kind="stable")
    starts, changes = np.cumsum(sizes) - sizes, scores.copy()
    # The ridge matters only for a coefficient that one cluster alone determines, whose score is 0.
    ridge, k = 1 + 1e-9, len(z)
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        for part in chunks(len(alike), max(1, 2**18 // (size * k))):
            own = z.T[order[starts[alike[part], None] + np.arange(size)]]
            across, score = own.transpose(0, 2, 1), scores[alike[part], :, None]
            if size < k:  # Woodbury's identity leaves the smaller system.
                inner = np.linalg.solve(ridge * np.eye(size) - own @ across, own @ score)
                solved = (score + across @ inner) / ridge
            else:
                solved = np.linalg.solve(ridge * np.eye(k) - across @ own, score)
            changes[alike[part]] = solved[..., 0]
    return changes
