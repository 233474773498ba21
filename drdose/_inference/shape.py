"""Tests of the curve's shape.

They use the stratum APOs and not the smoothed curve, so the choice of its smoothness cannot inflate
their size. A test of a shape fits it to all strata, and asks whether a few more terms are needed. A
test of fit asks that of every stratum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from .._curve.information import StratumInformation
from .._curve.regression import CurveRegression
from .._outcome.links import Link
from .._types import Array
from .intervals import JointEstimate, ReferenceDistribution
from .wald import WaldTest, wald

# Of a standardised APO's variance. Smaller directions are curvature of the link, not of the data.
_SMALLEST = 1e-4
_MANY_REPLICATES = 500


def variance_apart(cov: Array) -> Array:
    """The APOs' variances, less an error that they share if that dwarfs the others.

    Unit effects or a covariate can make their level far less certain than their shape.
    """
    variance = cov.diagonal()
    scale = np.sqrt(np.where(variance > 0, variance, np.inf))
    sizes, directions = np.linalg.eigh(cov / np.outer(scale, scale))
    left = np.maximum(1 - sizes[-1] * directions[:, -1] ** 2, 1e-9)[variance > 0]
    return variance * (2 * left.mean() if left.size and left.max() < 0.01 else 1)


def added_in_tests(information: StratumInformation, link: Link, fitted: Array) -> Array:
    """To the APOs' covariance: for variances that are small by chance, and for poor overlap."""
    widening = information.at(fitted, variance_function(link, fitted))[1]
    return widening + np.diag(np.square(information.bias))


def variance_function(link: Link, means: Array) -> Array:
    variances = np.abs(link.slope(link(means), means))
    return np.maximum(variances, 1e-12 * variances.max())


def further_terms(
    shape: CurveRegression,
    richer: Array,
    apo: JointEstimate,
    fitted: Array,
    information: StratumInformation,
    reference: ReferenceDistribution,
    null: str,
) -> WaldTest:
    """The score test that a curve of this ``shape`` needs no more of the ``richer`` design's terms.

    The APOs' variances are carried from the ``fitted`` curve's means to those of the null.
    """
    theta, used, link = shape.fit(apo.value), shape.weights > 0, shape.link
    carried = np.sqrt(np.abs(shape.slopes(theta)) / variance_function(link, fitted))
    cov = apo.cov + added_in_tests(information, link, fitted)
    apo = replace(apo, cov=cov * np.outer(carried, carried))
    residuals = np.eye(len(used)) - shape.jacobian(theta) @ shape.gradient(theta)
    within = np.linalg.lstsq(richer[used], shape.design[used], rcond=None)[0]
    scores = (richer @ null_space(within.T)).T * shape.weights
    gradient = (scores @ residuals)[:, used]
    # In units of the error that independent strata would give.
    root = np.linalg.qr((gradient * np.sqrt(variance_apart(apo.cov)[used])).T, mode="r")
    even = np.linalg.pinv(np.asarray(root).T)
    value = even @ scores @ (apo.value - shape.means(theta))
    return linear_test(even @ gradient, value, apo, used, reference, null)


def goodness_of_fit(
    shape: CurveRegression,
    start: Array | None,
    apo: JointEstimate,
    usable: Array,
    slide: Array,
    reference: ReferenceDistribution,
    null: str = "",
    smoothed: Array | None = None,
) -> tuple[WaldTest, Array]:
    """The test that the APOs lie on some curve of this shape, and its misses in standard errors.

    Slid strata overlap, which makes the APOs' covariance nearly singular, so this is generalised
    least squares on the first partition. Only if that has no strata to spare does it use all
    slides, and then only the leading direction of their residuals.

    To test a penalised curve, give its stratum means as ``smoothed``. The shape then only says
    which degrees of freedom that curve has used.
    """
    link, size = shape.link, shape.basis.smooth.degree + 1
    std_err = np.sqrt(variance_apart(apo.cov))
    with np.errstate(all="ignore"):
        eta = link(apo.value)
    used = usable & (std_err > 0) & np.isfinite(eta)
    spare = int((used & (slide == 0)).sum()) - size
    if spare > 0:
        used &= slide == 0
    if used.sum() <= size:
        return wald(np.zeros(0), np.zeros((0, 0)), null, cov_type(apo), None), np.zeros(1)
    shape = shape.on(used)
    value, std_err, eta = apo.value[used], std_err[used], eta[used]
    if smoothed is None:
        theta = shape.fit(value, start)
        means, jacobian = shape.means(theta), shape.jacobian(theta)
    else:
        means = smoothed[used]
        jacobian = shape.design * link.slope(link(means), means)[:, None]
    # On the link's scale a rare outcome's estimates are nearer to normal.
    link_err = std_err / link.slope(eta, value)
    with np.errstate(all="ignore"):
        fitted = link(means)
        misfit = (eta - fitted) / link_err
        tangent = jacobian / (link.slope(fitted, means) * link_err)[:, None]
    if not (np.isfinite(misfit).all() and np.isfinite(tangent).all()):
        misfit, tangent = (value - means) / std_err, jacobian / std_err[:, None]
    away = np.eye(len(value)) - tangent @ np.linalg.pinv(tangent)
    test = linear_test(away / std_err, away @ misfit, apo, used, reference, null, max(spare, 1))
    return test, misfit


def linear_test(
    gradient: Array,
    value: Array,
    joint: JointEstimate,
    used: Array,
    reference: ReferenceDistribution,
    null: str,
    most: int | None = None,
) -> WaldTest:
    """That ``value``, on an even scale and with this gradient by the ``used`` estimates, is 0."""

    def carried(cov: Array) -> Array:
        return gradient @ cov[np.ix_(used, used)] @ gradient.T

    draws = joint.draws
    pooled = None if joint.between is None else (carried(joint.between), reference.imputations)
    # The degrees of freedom of the covariance, if it rests on few clusters or replicates.
    replicates = None if draws is None or len(draws) >= _MANY_REPLICATES else len(draws) - 1
    sources = [df for df in (reference.df, replicates) if df]
    cov_df = max(round(1 / sum(1 / df for df in sources)), 1) if sources else None
    return wald(value, carried(joint.cov), null, cov_type(joint), cov_df, most, _SMALLEST, pooled)


def zero_test(
    joint: JointEstimate, reference: ReferenceDistribution, null: str, rows: Array | None = None
) -> WaldTest:
    """That all the estimates are 0, or these combinations of them, whatever their scales."""
    rows = np.eye(len(joint.value)) if rows is None else rows
    cov = rows @ joint.cov @ rows.T
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    variances, directions = np.linalg.eigh(cov / scale / scale[:, None])
    even = (directions / np.sqrt(np.where(variances > 1e-12, variances, np.inf))).T / scale @ rows
    return linear_test(
        even, even @ joint.value, joint, np.ones(len(joint.value), bool), reference, null
    )


def cov_type(joint: JointEstimate) -> str:
    if joint.between is not None:
        return "pooled"
    return "sandwich" if joint.draws is None else "bootstrap"
