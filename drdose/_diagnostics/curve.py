"""Whether the fitted curve follows the stratum APOs."""

from __future__ import annotations

import numpy as np

from .._curve.regression import CurveRegression
from .._errors import LackOfFitWarning, Note
from .._inference.intervals import JointEstimate, ReferenceDistribution
from .._inference.shape import goodness_of_fit
from .._types import Array


def lack_of_fit_notes(
    curve: CurveRegression,
    theta: Array,
    apo: JointEstimate,
    usable: Array,
    slide: Array,
    reference: ReferenceDistribution,
) -> list[Note]:
    test, misfit = goodness_of_fit(curve, theta, apo, usable, slide, reference)
    if not (test.pvalue < 0.001 and np.mean(misfit**2) > 2):
        return []
    text = (
        f"The polynomial of degree {curve.basis.degree} misses the stratum APOs by up to "
        f"{np.abs(misfit).max():.1f} standard errors, so the curve's intervals are too narrow. "
        "Raise degree or strata, narrow the support, use the log of a skewed dose, or report "
        "apo() instead."
    )
    return [Note.warning(LackOfFitWarning, text)]
