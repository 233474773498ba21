"""Weighted moments, effective sample sizes, and covariances from the rows' influence."""

from __future__ import annotations

from collections.abc import Callable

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

    def one_way(codes: Array) -> Array:
        totals, count = sum_by_cluster(influence, codes), codes.max() + 1
        return count / (count - 1) * (totals @ totals.T)

    return clustered(one_way, cluster)


def clustered(one_way: Callable[[Array], Array], cluster: Array) -> Array:
    """A covariance under (n,) cluster codes, or (3, n) codes of two factors and of their pairs.

    With two it is Cameron, Gelbach and Miller's, without any negative eigenvalues.
    """
    if cluster.ndim == 1:
        return one_way(cluster)
    first, second, both = map(one_way, cluster)
    root = psd_root(first + second - both, np.sqrt((first + second).diagonal()))
    return root @ root.T


def psd_root(matrix: Array, scale: Array) -> Array:
    """R such that RR' is the matrix without its negative eigenvalues, in units of ``scale``."""
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def count_clusters(cluster: Array) -> int:
    """With two-way clustering, the smaller number."""
    return int(cluster.max(axis=-1).min()) + 1
