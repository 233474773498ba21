"""Whether the bootstrap's replicates can be trusted."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._curve.polynomial import Polynomial
from .._errors import EstimationError, InferenceWarning, Note
from .._inference.resampling import Replicates
from .._types import Array

if TYPE_CHECKING:
    from .._plan import Plan

_MOST_FAILED = 0.01
_ENOUGH = 199
_NOTABLE_STRETCH = 1.1
_HEAVY_TAILS = 3


def replicate_notes(
    plan: Plan,
    replicates: Replicates,
    n_boot: int,
    stretch: Array,
    separated: Array,
    polynomial: Polynomial,
) -> list[Note]:
    notes = []
    kept = len(replicates.draws)
    if kept < n_boot:
        text = (
            f"{n_boot - kept} of {n_boot} bootstrap replicates could not be estimated. The most "
            f"common reason: {replicates.failures.most_common(1)[0][0]}"
        )
        advice = "Use fewer strata or simpler formulas, or pass n_boot=0."
        if kept < max(2, n_boot / 2):
            raise EstimationError(f"{text} {advice}")
        if n_boot - kept > _MOST_FAILED * n_boot:
            text += f" Intervals from the rest may be too narrow. {advice}"
            notes.append(Note.warning(InferenceWarning, text))
        else:
            notes.append(Note(text))
    most = stretch[~separated].max(initial=1.0)
    if most > _NOTABLE_STRETCH:
        notes.append(
            Note(
                "A few rows have high leverage, which makes a plain bootstrap too narrow. Its "
                f"spread was widened by the HC2 correction: by {most - 1:.0%} in the stratum "
                "most affected."
            )
        )
    if n_boot < _ENOUGH:
        notes.append(
            Note(
                f"With {n_boot} replicates, standard errors vary by about "
                f"{(2 * kept) ** -0.5:.0%} from seed to seed. Use 999 or more for a report."
            )
        )
        return notes
    doses = (plan.strata.left + plan.strata.right) / 2
    apo, theta = np.hsplit(replicates.draws, [len(doses)])
    wild = (_heavy_tailed(apo) | _heavy_tailed(theta @ polynomial.basis.at(doses).T)) & ~separated
    if wild.any():
        notes.append(
            Note.warning(
                InferenceWarning,
                "A few extreme replicates dominate the standard errors near "
                f"{plan.design.dose_name} = {doses[wild.argmax()]:.6g}, so normal intervals depend "
                "on the seed. Use ci='percentile', and check overlap() and the outcome's largest "
                "values.",
            )
        )
    return notes


def _heavy_tailed(draws: Array) -> Array:
    """Whether each column's SD is far above a normal one's with the same central 90%."""
    low, high = np.percentile(draws, [5, 95], axis=0)
    return draws.std(axis=0) > _HEAVY_TAILS * (high - low) / 3.29 + 1e-12 * np.abs(high)
