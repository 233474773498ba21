"""Tests of the curve's shape, by the names and in the words that users see."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._curve.basis import CurveBasis, WithMasses
from .._curve.choices import of_degree
from .._curve.polynomial import PolynomialBasis
from .._curve.regression import CurveRegression
from .._curve.spline import SplineBasis
from .._errors import DoseResponseError, EstimationError, InferenceWarning, warn
from .._inference.shape import cov_type, further_terms, goodness_of_fit
from .._inference.wald import WaldTest, wald
from .._options import one_of
from .._report.describe import quantity
from .._strata.scale import DoseScale
from .._types import Array
from .curve import FittedCurve
from .phi import among_supported, declined, explained, in_design

_MORE_TERMS = 3
_VANISHED = 1e-4


def shape_test(curve: FittedCurve, null: str) -> WaldTest:
    record, spec, strata = curve.record, curve.record.spec, curve.record.strata
    degrees = {"flat": 0, "linear": 1, "quadratic": 2, "fitted": curve.smooth.degree}
    degree = degrees[one_of("null", null, degrees)]
    scale = "" if curve.link.identity else f" on the {curve.link.label} scale"
    apart = ", apart from any point mass at which it jumps" if record.jumps else ""
    what = f"mean {spec.outcome_label}"
    if spec.follow_up is not None:
        what = quantity(spec)[0].lower() + quantity(spec)[1:]
    dose = "" if record.curve_basis == "polynomial" else f" in {spec.dose_label}"
    words = {
        "flat": f"the curve is flat: the {what} is the same at every dose",
        "linear": f"the curve is a straight line{dose}{scale}{apart}",
        "quadratic": f"the curve is a quadratic{dose}{scale}{apart}",
        "fitted": f"the {curve.smooth.describe(spec.dose_label)}{scale} fits the stratum APOs",
    }[null]
    jumps = (strata.left == strata.right) & np.isin(strata.left, record.jumps)
    few_terms = null != "fitted" and strata.information is not None
    # A stratum without events says much about a curve of few terms, and nothing by itself. One
    # whose events a covariate predicts perfectly says nothing at all.
    inside = np.abs(record.estimates.value[:, None] - spec.outcome_range).min(axis=1)
    empty = few_terms & ~jumps & (inside < _VANISHED * inside.max())
    usable = (~strata.separated | empty) & (~jumps | (null == "flat"))
    left_out = (usable & record.unsupported).any()
    if left_out:
        usable = usable & ~record.unsupported
        words += ", in the strata that the data support"
    if few_terms and strata.separated[strata.left < strata.right].all():
        nothing = wald(np.zeros(0), np.zeros((0, 0)), words, cov_type(record.estimates), None)
        return declined(nothing, "the outcome is predicted perfectly in every stratum.", False)
    try:
        if few_terms:
            test = _with_few_terms(curve, degree, usable & (~jumps | (strata.slide == 0)), words)
        else:
            test = _in_every_stratum(curve, None if null == "fitted" else degree, usable, words)
    except EstimationError:
        raise DoseResponseError(
            f"null={null!r} cannot be tested: so many strata lack events that a curve of that "
            "shape has no finite solution. Test null='flat' instead."
        ) from None
    test = in_design(test, spec)
    if left_out:
        if test.df:
            warn(
                InferenceWarning,
                "Overlap is poor in some strata, so this test leaves them out and says nothing "
                "about their doses. See overlap().",
            )
        return explained(among_supported(test))
    if test.df == 0:
        raise DoseResponseError(
            f"null={null!r} cannot be tested: this fit's APOs have that shape by construction. "
            "Use more strata or slides, or with a comparator a more flexible outcome formula. If "
            "units' levels are a million times the dose's effect, subtract their means first."
        )
    if record.allowance is None and record.overlap is not None and record.overlap.flagged.any():
        warn(
            InferenceWarning,
            "Overlap is poor in some strata, where this fit's shape tests reject too often if the "
            "outcome model is misspecified. Distrust a borderline p-value, or narrow the support.",
        )
    return explained(test)


def _regression(
    curve: FittedCurve, basis: CurveBasis, weights: Array, jumps: Array | None = None
) -> CurveRegression:
    masses = np.empty(0) if jumps is None else jumps
    return CurveRegression(WithMasses(basis, masses), curve.link, curve.rule, weights)


def _spline(curve: FittedCurve) -> SplineBasis:
    """What a flat curve is tested against: four knots, from the 5th to the 95th percentile."""
    strata = curve.record.strata
    first = (strata.slide == 0) & (strata.left < strata.right)
    shares = np.cumsum([0, *strata.n[first]]) / strata.n[first].sum()
    low, median, high = np.interp([0.05, 0.5, 0.95], shares, [strata.left[0], *strata.right[first]])
    return SplineBasis((low, high), _MORE_TERMS, DoseScale.centring((low, high), median))


def shape_contrasts(curve: FittedCurve, strata: Array, weights: Array) -> Array:
    """Contrasts of these strata's APOs that estimate that spline's terms, and any jumps."""
    root = np.sqrt(weights)[:, None]
    design = _regression(curve, _spline(curve), np.ones(1), curve.jumps).design[strata]
    centred = root * (design - weights @ design / weights.sum())
    directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return (root * directions[:, sizes > 1e-8 * np.linalg.norm(root * design)]).T


def _with_few_terms(curve: FittedCurve, degree: int, usable: Array, words: str) -> WaldTest:
    """Against a curve with three more terms, or as many as the strata can determine."""
    apo, strata, information = curve.record.estimates, curve.record.strata, curve.information
    assert information is not None
    weights, masses = usable * information.size, usable & (strata.left == strata.right)
    jumps = np.intersect1d(curve.jumps, strata.left[masses])
    spline = _spline(curve)
    shape = _regression(curve, PolynomialBasis(spline.support, degree, DoseScale()), weights)
    # Slides add little to what the first partition can tell apart.
    count = int(np.sum(usable & (strata.slide == 0))) - len(jumps)
    most = int(np.clip(count - 1, degree + 1, degree + _MORE_TERMS))
    for terms in range(most, degree - bool(jumps.size), -1) if usable.any() else ():
        basis: CurveBasis = PolynomialBasis(spline.support, terms, DoseScale())
        if degree < 2:  # a natural spline holds every line, and no parabola
            basis = replace(spline, degree=terms)
        if (richer := _regression(curve, basis, weights, jumps)).on(usable).identified:
            return further_terms(
                shape, richer.design, apo, curve.stratum_means, information, curve.reference, words
            )
    return wald(np.zeros(0), np.zeros((0, 0)), words, cov_type(apo), None)


def _in_every_stratum(
    curve: FittedCurve, degree: int | None, usable: Array, words: str
) -> WaldTest:
    """That a polynomial of this degree fits; or with None, the curve that was fitted."""
    record, start, smoothed = curve.record, None, None
    if degree is not None:
        basis: CurveBasis = PolynomialBasis(record.support, degree, DoseScale())
    elif "smoothness" not in record.spec.chosen:
        basis, start = curve.smooth, curve.theta.value[: curve.smooth.degree + 1]
    else:
        basis = of_degree(curve.smooth, round(record.edf) - 1)
        smoothed = curve.stratum_means
    apo = replace(record.estimates, cov=record.estimates.cov + np.diag(curve.bias**2))
    shape = _regression(curve, basis, 1.0 * usable)
    return goodness_of_fit(
        shape, start, apo, usable, record.strata.slide, curve.reference, words, smoothed
    )[0]
