"""Whether the bootstrap's replicates can be trusted."""

from __future__ import annotations

import numpy as np

from .._errors import InferenceWarning, Note
from .._inference.resampling import BootstrapDraws
from .._types import Array

_MOST_FAILED = 0.01
_ENOUGH = 199
_NOTABLE_STRETCH = 1.1
_HEAVY_TAILS = 3


def replicate_notes(replicates: BootstrapDraws, n_boot: int, stretch: Array) -> list[Note]:
    notes = []
    kept = len(replicates.draws)
    if kept < n_boot:
        text = replicates.describe_failures()
        if n_boot - kept > _MOST_FAILED * n_boot:
            text += f" Intervals from the rest may be too narrow. {replicates.REMEDY}"
            notes.append(Note.warning(InferenceWarning, text))
        else:
            notes.append(Note(text))
    most = stretch.max(initial=1.0)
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


def extreme_replicate_notes(
    apo: Array, curve: Array, doses: Array, dose_name: str, n_boot: int
) -> list[Note]:
    """``apo`` and ``curve`` are (B, S) draws of the strata, and of the curve at their ``doses``."""
    wild = _heavy_tailed(apo) | _heavy_tailed(curve)
    if n_boot < _ENOUGH or not wild.any():
        return []
    text = (
        f"A few extreme replicates dominate the standard errors near {dose_name} = "
        f"{doses[wild.argmax()]:.6g}, so normal intervals depend on the seed. Use "
        "ci='percentile', and check overlap() and the outcome's largest values."
    )
    return [Note.warning(InferenceWarning, text)]


def _heavy_tailed(draws: Array) -> Array:
    """Whether each column's SD is far above a normal one's with the same central 90%."""
    low, high = np.percentile(draws, [5, 95], axis=0)
    return draws.std(axis=0) > _HEAVY_TAILS * (high - low) / 3.29 + 1e-12 * np.abs(high)
