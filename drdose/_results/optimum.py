"""The dose at which the curve is highest or lowest."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._errors import BoundaryWarning, DoseResponseError, warn
from .._inference.intervals import DerivedEstimate, check_level, columns
from .._options import one_of
from .._types import Array
from .curve import FittedCurve

_NORMAL_DRAWS = 9999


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
