"""Tests of the curve's shape, by the names and in the words that users see."""

from __future__ import annotations

import numpy as np

from .._curve.basis import WithMasses
from .._curve.polynomial import PolynomialBasis
from .._curve.regression import CurveRegression
from .._errors import DoseResponseError, InferenceWarning, warn
from .._inference.shape import goodness_of_fit
from .._inference.wald import WaldTest
from .._options import one_of
from .._strata.scale import DoseScale
from .curve import FittedCurve


def shape_test(curve: FittedCurve, null: str) -> WaldTest:
    spec, strata = curve.record.spec, curve.record.strata
    degrees = {"flat": 0, "linear": 1, "quadratic": 2, "fitted": curve.smooth.degree}
    degree = degrees[one_of("null", null, degrees)]
    scale = "" if curve.link.identity else f" on the {curve.link.label} scale"
    apart = ", apart from any point mass" if spec.point_masses else ""
    dose = "" if spec.curve_basis == "polynomial" else f" in {spec.dose_name}"
    words = {
        "flat": f"the curve is flat: the mean {spec.outcome_name} is the same at every dose",
        "linear": f"the curve is a straight line{dose}{scale}{apart}",
        "quadratic": f"the curve is a quadratic{dose}{scale}{apart}",
        "fitted": f"the {curve.smooth.describe(spec.dose_name)}{scale} fits the stratum APOs",
    }[null]
    basis = curve.smooth if null == "fitted" else PolynomialBasis(spec.support, degree, DoseScale())
    start = curve.theta.value[: degree + 1] if basis is curve.smooth else None
    usable = ~strata.separated & ((strata.left < strata.right) | (null == "flat"))
    shape = CurveRegression(WithMasses(basis, np.empty(0)), curve.link, curve.rule, 1.0 * usable)
    test, _ = goodness_of_fit(
        shape, start, curve.record.apo, usable, strata.slide, curve.reference, words
    )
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
