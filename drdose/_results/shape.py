"""Tests of the curve's shape, by the names and in the words that users see."""

from __future__ import annotations

from .._curve.regression import CurveRegression, LegendreBasis
from .._errors import DoseResponseError, InferenceWarning, warn
from .._inference.shape import goodness_of_fit
from .._inference.wald import WaldTest
from .._options import one_of
from .curve import FittedCurve


def shape_test(curve: FittedCurve, null: str) -> WaldTest:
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
    shape = CurveRegression(LegendreBasis(spec.support, degree), curve.link, curve.rule)
    start = curve.theta.value if degree == spec.degree else None
    strata = curve.record.strata
    test, _ = goodness_of_fit(
        shape, start, curve.record.apo, ~strata.separated, strata.slide, curve.reference, words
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
