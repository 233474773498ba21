"""The curve at one dose against the curve at another."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from .._errors import DoseResponseError, FormulaWarning, warn
from .._inference.intervals import (
    DerivedEstimate,
    ReferenceDistribution,
    band_alpha,
    check_level,
    columns,
)
from .._options import one_of
from .._outcome.links import Link
from .._record.records import Specification
from .._types import Array
from .curve import FittedCurve, is_simultaneous

_SCALES = {
    "difference": Link("identity"),
    "ratio": Link("log"),
    "odds_ratio": Link("logit"),
    "hazard_ratio": Link("cloglog"),
}
ContrastScale = Literal["difference", "ratio", "odds_ratio", "hazard_ratio"]


def contrast(
    curve: FittedCurve,
    dose: object,
    reference: object,
    scale: str,
    band: str,
    alpha: float,
    ci: str,
) -> pd.DataFrame:
    check_level(alpha, ci)
    compare = comparison(scale, curve.record.spec)
    first, second, effect, _, size = difference_on_scale(curve, dose, reference, scale)
    if is_simultaneous(band):
        alpha = _band_alpha(curve, first, second, scale, alpha)
    table = compared(effect, size, compare, alpha, ci, curve.reference)
    return pd.DataFrame({"dose": first, "reference": second, "scale": scale, **table})


def _band_alpha(
    curve: FittedCurve, doses: Array, references: Array, scale: str, alpha: float
) -> float:
    """For every dose of the support against the one reference."""
    if np.ptp(references) > 0:
        raise DoseResponseError(
            "band='simultaneous' is for all doses against one reference. Pass a single reference."
        )
    along = np.setdiff1d(np.union1d(curve.grid(201), doses), curve.jumps)
    along = np.concatenate([references[:1], along, curve.jumps])
    gradient = on_scale(curve, along, _link(scale, curve.record.spec), scale)[1]
    # A contrast changes sign at the reference, which is no turn of the band's path.
    gradient = (gradient - gradient[0]) * np.sign(along - along[0])[:, None]
    size, terms = np.abs(gradient).max(axis=1), max(curve.chosen_terms - 1, 0)
    gradient = gradient[size > 1e-9 * size.max()]
    return band_alpha(gradient, curve.theta, alpha, curve.reference, terms)


def difference_on_scale(
    curve: FittedCurve, dose: object, reference: object, scale: str
) -> tuple[Array, Array, DerivedEstimate, Array, Array]:
    """The doses in pairs; their difference on the scale's link, with its gradient and size."""
    compare = _link(scale, curve.record.spec)
    first = curve.doses("dose", dose)
    second = curve.doses("reference", curve.snapped("reference", reference))
    if len(first) != len(second) and 1 not in (len(first), len(second)):
        raise DoseResponseError(
            f"dose has {len(first)} values and reference {len(second)}. Pass one reference, "
            "or one for each dose."
        )
    first, second = np.broadcast_arrays(first, second)
    (a, gradient_a, draws_a), (b, gradient_b, draws_b) = (
        on_scale(curve, doses, compare, scale) for doses in (first, second)
    )
    draws = None if draws_a is None or draws_b is None else draws_a - draws_b
    effect = DerivedEstimate.of(a - b, gradient_a - gradient_b, curve.theta, draws)
    return first, second, effect, gradient_a - gradient_b, np.abs(a) + np.abs(b)


def _link(scale: str, spec: Specification) -> Link:
    if spec.hazard is not None and scale == "hazard_ratio":
        return _SCALES["ratio"]
    survival = spec.follow_up is not None and spec.follow_up.measure == "survival"
    return Link("log_hazard") if survival and scale == "hazard_ratio" else _SCALES[scale]


def comparison(scale: str, spec: Specification) -> Link:
    """The link on which two means are subtracted."""
    compare = _link(one_of("scale", scale, _SCALES), spec)
    if spec.hazard is not None and scale == "odds_ratio":
        raise DoseResponseError("An odds ratio needs a risk. Use scale='hazard_ratio'.")
    if spec.hazard is None and scale in ("odds_ratio", "hazard_ratio"):
        what = "An odds ratio" if scale == "odds_ratio" else "A ratio of cumulative hazards"
        if spec.follow_up and spec.follow_up.measure in ("rmst", "time_lost"):
            raise DoseResponseError(
                f"{what} needs a risk, and this is a time. Use scale='ratio', or fit with "
                "measure='risk'."
            )
        if tuple(spec.outcome_range) != (0, 1):
            raise DoseResponseError(
                f"{what} needs a risk, and this outcome's family is {spec.family}. Use "
                "scale='ratio', or fit with family='binomial'."
            )
    if scale == "ratio" and spec.outcome_is_logged:
        warn(
            FormulaWarning,
            f"This is a ratio of the means of {spec.outcome_name}, which is rarely wanted. For a "
            "ratio of geometric means, exponentiate the difference; for a ratio of means, model "
            "the outcome itself with family='gamma'.",
        )
    return compare


def compared(
    effect: DerivedEstimate,
    size: Array,
    compare: Link,
    alpha: float,
    ci: str,
    reference: ReferenceDistribution,
) -> dict[str, Array]:
    """The columns for differences on that link, between values of about this ``size``."""
    limits = effect.interval(alpha, ci, reference)
    with np.errstate(all="ignore"):
        # A dose against itself, or an exactly flat curve, differs by rounding error alone.
        differs = np.abs(effect.value) > 1e-12 * size
        pvalue = np.where(differs, effect.pvalue(reference), 1.0)
        estimate, std_err = effect.value, effect.std_err
        if not compare.identity:
            estimate, limits = np.exp(estimate), np.exp(limits)
            std_err = estimate * std_err
    return {**columns(estimate, std_err, limits), "pvalue": pvalue}


def on_scale(
    curve: FittedCurve, doses: Array, compare: Link, scale: str
) -> tuple[Array, Array, Array | None]:
    """compare(μ) at the doses, its gradient in the coefficients, and its draws."""
    design = curve.basis.at(doses)
    eta = curve.linear(design)
    if compare == curve.link:
        return eta.value, design, eta.draws
    mu, slope = curve.response(eta.value)
    with np.errstate(all="ignore"):
        value = compare(mu)
        draws = None if eta.draws is None else compare(curve.response(eta.draws)[0])
    if not np.isfinite(value).all() or (draws is not None and not np.isfinite(draws).all()):
        raise DoseResponseError(
            f"scale={scale!r} is undefined here: at these doses the curve, or some of its "
            "replicates, is 0 or less, or for a risk 1 or more. Use scale='difference', or a "
            "family whose link keeps the curve in range."
        )
    return value, (slope / compare.slope(value, mu))[:, None] * design, draws
