"""Tests of the curve's shape.

They use the stratum APOs, not the fitted polynomial, so that choosing its degree from the data
cannot inflate their size. Slid strata overlap, which makes the APOs' covariance nearly singular,
so a test is generalised least squares on the unslid partition. Only if that has no strata to
spare does it use all slides, and then only the leading direction of their residuals.
"""

from __future__ import annotations

import numpy as np

from .._curve.polynomial import Basis, Polynomial, stratum_rule
from .._errors import DoseResponseError, InferenceWarning, LackOfFitWarning, Note, warn
from .._inference.wald import WaldTest, wald
from .._options import one_of
from .._types import Array
from .curve import Curve

# Of a standardised APO's variance. Smaller directions are curvature of the link, not of the data.
_SMALLEST = 1e-4
_MANY_REPLICATES = 500


def shape_test(curve: Curve, null: str) -> WaldTest:
    spec = curve.record.spec
    degrees = {"flat": 0, "linear": 1, "quadratic": 2, "fitted": spec.degree}
    degree = degrees[one_of("null", null, degrees)]
    scale = "" if curve.link.identity else f" on the {curve.link.label} scale"
    words = {
        "flat": f"the curve is flat: the mean {spec.outcome_name} is the same at every dose",
        "linear": f"the curve is a straight line{scale}",
        "quadratic": f"the curve is a quadratic{scale}",
        "fitted": f"the polynomial of degree {degree}{scale} fits the stratum APOs",
    }[null]
    test, _ = _test(curve, degree, words)
    if test.df == 0:
        raise DoseResponseError(
            f"null={null!r} cannot be tested: this fit's APOs have that shape by construction. "
            "Use more strata or slides, or with a comparator a more flexible outcome formula."
        )
    if curve.record.overlap is not None and curve.record.overlap.flagged.any():
        warn(
            InferenceWarning,
            "Overlap is poor in some strata, where a shape test rejects too often if the outcome "
            "model is wrong, above all with n_boot=0. Distrust a borderline p-value, or narrow "
            "the support.",
        )
    return test


def lack_of_fit_notes(curve: Curve) -> list[Note]:
    degree = curve.record.spec.degree
    test, misfit = _test(curve, degree, "")
    if not (test.pvalue < 0.001 and np.mean(misfit**2) > 2):
        return []
    return [
        Note.warning(
            LackOfFitWarning,
            f"The polynomial of degree {degree} misses the stratum APOs by up to "
            f"{np.abs(misfit).max():.1f} standard errors, so the curve's intervals are too narrow. "
            "Raise degree or strata, narrow the support, use the log of a skewed dose, or report "
            "apo() instead.",
        )
    ]


def _test(curve: Curve, degree: int, words: str) -> tuple[WaldTest, Array]:
    """The test that the APOs lie on some polynomial, and its misses in standard errors."""
    record, link = curve.record, curve.link
    strata, apo = record.strata, record.apo
    std_err = np.sqrt(apo.cov.diagonal())
    with np.errstate(all="ignore"):
        eta = link(apo.value)
    used = ~strata.separated & (std_err > 0) & np.isfinite(eta)
    spare = int((used & (strata.slide == 0)).sum()) - degree - 1
    if spare > 0:
        used &= strata.slide == 0
    cov_type = "sandwich" if apo.draws is None else "bootstrap"
    if used.sum() <= degree + 1:
        return wald(np.zeros(0), np.zeros((0, 0)), words, cov_type, None), np.zeros(1)
    rule = stratum_rule(strata.left[used], strata.right[used], record.spec.discrete, strata.levels)
    polynomial = Polynomial(Basis(record.spec.support, degree), link, rule)
    value, std_err, eta = apo.value[used], std_err[used], eta[used]
    theta = polynomial.fit(value, curve.theta.value if degree == curve.basis.degree else None)
    # On the link's scale a rare outcome's estimates are nearer to normal.
    means, link_err = polynomial.means(theta), std_err / link.slope(eta, value)
    with np.errstate(all="ignore"):
        fitted = link(means)
        misfit = (eta - fitted) / link_err
        tangent = polynomial.jacobian(theta) / (link.slope(fitted, means) * link_err)[:, None]
    if not (np.isfinite(misfit).all() and np.isfinite(tangent).all()):
        misfit, tangent = (value - means) / std_err, polynomial.jacobian(theta) / std_err[:, None]
    away = np.eye(len(value)) - tangent @ np.linalg.pinv(tangent)
    correlation = apo.cov[np.ix_(used, used)] / np.outer(std_err, std_err)
    cov = away @ correlation @ away
    test = wald(away @ misfit, cov, words, cov_type, _cov_df(curve), max(spare, 1), _SMALLEST)
    return test, misfit


def _cov_df(curve: Curve) -> int | None:
    """The degrees of freedom of the covariance, if it rests on few clusters or replicates."""
    draws, clusters = curve.record.apo.draws, curve.reference.df
    replicates = None if draws is None or len(draws) >= _MANY_REPLICATES else len(draws) - 1
    sources = [df for df in (clusters, replicates) if df]
    return max(round(1 / sum(1 / df for df in sources)), 1) if sources else None
