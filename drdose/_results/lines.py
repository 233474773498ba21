"""What the figures of curves draw."""

from __future__ import annotations

import warnings

import numpy as np

from .._errors import DoseResponseError, ExtrapolationWarning, OverlapWarning
from .._options import flag
from .._report.columns import level
from .._report.curves import Line
from .contrast import contrast
from .curve import FittedCurve


def reference_dose(curve: FittedCurve, reference: object, scale: str) -> float | None:
    """The one dose that a figure compares the others with, if any."""
    if reference is None:
        if str(scale) != "difference":
            raise DoseResponseError(
                f"scale={scale!r} compares two doses: pass reference= too, such as 'median'."
            )
        return None
    if len(doses := curve.doses("reference", reference)) > 1:
        raise DoseResponseError(f"A figure has one reference dose, not {len(doses)}.")
    return float(doses[0])


def line_of(
    curve: FittedCurve, reference: float | None, scale: str, band: str, alpha: float, ci: str
) -> Line:
    with warnings.catch_warnings():
        for category in (OverlapWarning, ExtrapolationWarning):  # the figure shows those
            warnings.simplefilter("ignore", category)
        if reference is None:
            smooth = curve.line(band, alpha, ci)
            jumps = curve.table(curve.jumps, band, alpha, ci) if curve.jumps.size else smooth[:0]
            return Line(curve.record, smooth, jumps, "mean", None)
        along, (low, high) = curve.to_draw, curve.record.support
        if low < reference < high and not curve.record.counted:
            along = np.union1d(along, reference)  # where the band closes
        along = np.setdiff1d(along, curve.jumps)
        table = contrast(curve, np.append(along, curve.jumps), reference, scale, band, alpha, ci)
    if not np.isfinite(table[["ci_lower", "ci_upper"]] ** 4).all(axis=None):
        raise DoseResponseError(
            f"Against {reference:g}, the intervals are too wide to draw. Choose a reference from "
            f"{low:.4g} to {high:.4g}, or 'median'."
        )
    jumps = table[len(along) :]
    return Line(
        curve.record, table[: len(along)], jumps[jumps["dose"] != reference], scale, reference
    )


def bands_in_words(bands: bool, band: str, alpha: float) -> str:
    return f"With {level(alpha)} {band} bands" * flag("bands", bands)
