"""The curve's shape: tests of it, and the dose at which it is highest or lowest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._curve.basis import CurveBasis, PolynomialBasis, SplineBasis, WithMasses
from .._curve.choices import of_degree
from .._curve.regression import CurveRegression
from .._errors import BoundaryWarning, DoseResponseError, EstimationError, InferenceWarning, warn
from .._inference.intervals import DerivedEstimate, check_level, columns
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
_NORMAL_DRAWS = 9999


def shape_test(curve: FittedCurve, null: str) -> WaldTest:
    record, spec, strata = curve.record, curve.record.spec, curve.record.strata
    degrees = {"flat": 0, "linear": 1, "quadratic": 2, "fitted": curve.smooth.degree}
    degree = degrees[one_of("null", null, degrees)]
    scale = "" if curve.link.identity else f" on the {curve.link.label} scale"
    apart = ", apart from any point mass at which it jumps" if record.jumps else ""
    what = f"mean {spec.outcome_label}"
    if spec.follow_up or spec.hazard:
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
        return explained(among_supported(test, spec))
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


def optimum(curve: FittedCurve, kind: str, alpha: float, ci: str) -> pd.DataFrame:
    check_level(alpha, ci)
    spec, theta = curve.record.spec, curve.theta
    if len(theta.value) == 1:
        raise DoseResponseError("A curve of degree 0 is flat and has no optimum. Raise degree.")
    rising = np.sign(curve.response(curve.off_mass(curve.grid(3)) @ theta.value)[1].sum())
    sign = rising * (1 if one_of("kind", kind, ["max", "min"]) == "max" else -1)
    draws = theta.draws
    if draws is None:
        # The best dose is no smooth function of the coefficients, so the delta method fails.
        # A fixed seed keeps this integration over their normal distribution reproducible.
        variances, directions = np.linalg.eigh(theta.cov)
        root = (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
        noise = np.random.default_rng(0).standard_normal((_NORMAL_DRAWS, len(root)))
        draws = theta.value + noise @ root
    best, others = _peaks(curve, sign * theta.value[None]), _peaks(curve, sign * draws)[:, None]
    _check_one_peak(curve, sign * theta.value, best, kind)
    shares = theta.each().missing
    missing = None if shares is None else shares.mean(keepdims=True)
    found = DerivedEstimate(best, others.std(axis=0, ddof=1), others, missing)
    ends = np.union1d(curve.grid(2), curve.jumps)[[0, -1]]
    tail = curve.reference.tail(alpha)
    if ci != "normal" and tail < 1 / _NORMAL_DRAWS < alpha and not found.reaches(tail):
        limits = ends[:, None]  # so few clusters rule out no dose
    else:
        limits = np.clip(found.interval(alpha, ci, curve.reference), *ends)
    limits = np.array([np.minimum(limits[0], best), np.maximum(limits[1], best)])
    on_boundary = bool(best[0] in ends or best[0] in curve.grid(2))
    if on_boundary:
        warn(
            BoundaryWarning,
            f"The curve's {kind}imum lies on the boundary of the support, at {spec.dose_name} = "
            f"{best[0]:g}. The best dose may lie beyond it, or the curve may not turn at all.",
        )
    curve.check_supported(best)
    response = curve.response(curve.basis.at(best) @ theta.value)[0]
    table = columns(best, found.std_err, limits)
    return pd.DataFrame({"kind": kind, **table, "response": response, "on_boundary": on_boundary})


def _check_one_peak(curve: FittedCurve, coef: Array, best: Array, kind: str) -> None:
    """A formula basis can be level over a range of doses, where rounding would pick the best."""
    grid = np.setdiff1d(curve.grid(401), curve.jumps)
    heights, top = curve.basis.at(grid) @ coef, curve.basis.at(best) @ coef
    level = grid[heights >= top - 1e-7 * np.ptp(np.append(heights, top)) - 1e-12 * abs(top)]
    if len(level) > 2 and "~" in curve.record.curve_basis:
        raise DoseResponseError(
            f"The curve is at its {kind}imum all the way from {curve.record.spec.dose_name} = "
            f"{level[0]:.4g} to {level[-1]:.4g}, because curve_basis is level there. No one dose "
            "is best: report that range, or choose a basis that can turn."
        )


def _peaks(curve: FittedCurve, coef: Array) -> Array:
    """For each row of coefficients, the dose in the support where its curve is highest."""
    grid = curve.grid(401)
    if curve.record.counted:
        grid = np.setdiff1d(grid, curve.jumps)
    smooth, at_masses = np.hsplit(coef, [curve.smooth.degree + 1])
    design = curve.smooth.at(grid).T
    parts = np.array_split(smooth, -(-len(coef) // 2000))
    place = np.concatenate([(part @ design).argmax(axis=1) for part in parts])
    found = [grid[place]]
    if not curve.record.counted:
        low, high = (grid[np.clip(place + side, 0, len(grid) - 1)] for side in (-1, 1))
        for _ in range(45):
            middle = (low + high) / 2
            rising = (curve.smooth.slope_at(middle) * smooth).sum(axis=1) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        # Across a step, following the slope can lead downhill.
        found.insert(0, np.where(low == grid[0], low, high))
    heights = np.column_stack([(curve.smooth.at(doses) * smooth).sum(axis=1) for doses in found])
    heights[:, 0] += 1e-12 * np.abs(smooth).max(axis=1)
    doses = np.column_stack([*found, np.broadcast_to(curve.jumps, at_masses.shape)])
    return doses[np.arange(len(coef)), np.hstack([heights, at_masses]).argmax(axis=1)]
