"""Weighted moments, effective sample sizes, and covariances from the rows' influence."""

from __future__ import annotations

import numpy as np

from ._types import Array


def moments(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and variance."""
    mean = weights @ values / weights.sum()
    return float(mean), float(weights @ (values - mean) ** 2 / weights.sum())


def effective_size(weights: Array) -> float:
    """Kish's effective sample size; 0 without any weight."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def sum_by_cluster(values: Array, cluster: Array) -> Array:
    """(r, n) values summed to (r, G)."""
    return np.array([np.bincount(cluster, row) for row in values])


def covariance(influence: Array, cluster: Array | None) -> Array:
    """The covariance of r estimates, from each row's (r, n) contribution to their error."""
    if cluster is None:
        return influence @ influence.T
    totals = sum_by_cluster(influence, cluster)
    count = cluster.max() + 1
    return count / (count - 1) * (totals @ totals.T)
