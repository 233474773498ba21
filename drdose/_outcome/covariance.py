"""Covariances of a regression's coefficients, taking its regressors as given."""

from __future__ import annotations

import numpy as np

from .._linalg import chunks, gram, solve
from .._moments import sum_by_cluster
from .._types import Array
from .regression import RegressionFit, corrected


def classical_covariance(fit: RegressionFit, variance: Array) -> Array:
    """The covariance if each row's outcome has this variance, as a family would have it.

    For a canonical link that is the inverse information.
    """
    bread = fit.bread(fit.residual_and_slope()[1])
    meat, scale = fit.regression.information(fit.regression.weights * variance)
    return (bread * scale) @ meat @ (bread * scale).T


def robust_covariance(fit: RegressionFit, cluster: Array | None) -> Array:
    """HC3, or with clusters CR3: the sum of squared one-step leave-one-out changes."""
    regression = fit.regression
    residual, slope = fit.residual_and_slope()
    bread = fit.bread(slope)
    if cluster is not None:
        changes = _cluster_changes(fit, cluster, residual, slope)
        return changes.T @ changes
    score = regression.weights * corrected(residual, fit.leverage(slope, bread), power=1)
    total = np.zeros_like(bread)
    for rows in chunks(len(score)):
        change = bread @ (regression.dense(rows) * score[rows])
        total += change @ change.T
    return total


def _cluster_changes(fit: RegressionFit, cluster: Array, residual: Array, slope: Array) -> Array:
    """The change in the coefficients from leaving out each cluster, (G, p + Q)."""
    regression = fit.regression
    weights = regression.weights * np.abs(slope)
    information, scale = regression.information(weights)
    inverse = solve(information, np.eye(len(scale)), len(regression.x))
    values, vectors = np.linalg.eigh(inverse)
    root = vectors * np.sqrt(np.maximum(values, 0)) / scale[:, None]
    root[inverse.diagonal() == 0] = 0
    # In these coordinates the information is the identity, where it has any. The ridge matters
    # only for a coefficient that one cluster alone determines, whose score is zero.
    z = root.T @ regression.dense()
    whole = (1 + 1e-9) * np.eye(len(z))
    scores = sum_by_cluster(z * (regression.weights * residual), cluster).T
    members = np.split(np.argsort(cluster, kind="stable"), np.cumsum(np.bincount(cluster))[:-1])
    changes = [
        np.linalg.solve(whole - gram(z[:, rows], weights[rows]), score)
        for rows, score in zip(members, scores, strict=True)
    ]
    return np.array(changes) @ root.T
