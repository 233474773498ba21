"""Whether some kinds of unit are hardly ever followed, and whether that biases the estimates."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._censoring.cox import fit_cox
from .._censoring.missing import MissingTransformation
from .._censoring.times import TimeTransformation, censoring_sets, prior
from .._design import Design
from .._design.added import censoring_columns
from .._design.events import EVENT, LOST
from .._errors import CensoringWarning, Note
from .._strata.bends import DoseBends
from .._types import Array
from .bends import LEVEL, bends
from .ranking import sized

_FEW_UNITS, _SMALL_CHANCE = 0.01, 0.05


def follow_up_notes(
    design: Design,
    lost: TimeTransformation | MissingTransformation,
    horizon: float | None,
    of_dose: DoseBends | None,
    std_err: float,
) -> list[Note]:
    """``std_err`` is that of a typical estimate, on the scale of the outcome's link."""
    chances = np.empty(len(lost.rows))
    chances[lost.rows] = lost.chances
    if not (rare := chances < _SMALL_CHANCE).any():
        return []
    what = "a known outcome" if horizon is None else f"being followed to time {horizon:g}"
    notes = _on_one_unit(design, chances, what)
    many = f"{rare.mean():.1%}" if rare.mean() >= 0.001 else "Under 0.1%"
    text = (
        f"{many} of units have under a {_SMALL_CHANCE:.0%} chance of {what}, and the "
        f"smallest is {chances.min():.2g}. For such units the estimates rest on the outcome formula"
    )
    if rare.mean() <= _FEW_UNITS:
        return [*notes, Note(f"{text}.", topic="follow-up")]
    remedy = "To avoid that, leave them out, or drop from censoring any term that is no risk factor"
    if horizon is not None and (shorter := _supported_horizon(design, horizon)):
        remedy = f"The data support horizon={shorter:g}"
    note = Note.warning(CensoringWarning, f"{text}. {remedy}.", "follow-up")
    if (found := bends(design, lost.outcome_model(), of_dose)) is None:
        return [*notes, note]
    # No weight corrects what the outcome model lacks in those units.
    error = np.average(found.rest * rare[found.rows], weights=design.weights[found.rows])
    note = sized(note, (found.overall_pvalue < LEVEL) * abs(error) / std_err)
    if not note.kind:
        return [*notes, note]
    text = f"{note.text} The formula also seems to lack {found.terms[0].text}: add that term."
    return [*notes, replace(note, text=text)]


def _on_one_unit(design: Design, chances: Array, what: str) -> list[Note]:
    """If its transformed outcome makes up most of the variance."""
    squares = (design.weights * (design.y - np.average(design.y, weights=design.weights))) ** 2
    if chances[worst := squares.argmax()] >= _SMALL_CHANCE or squares[worst] <= squares.sum() / 2:
        return []
    text = (
        f"One unit had only a chance of {chances[worst]:.2g} of {what}, so it stands for very many "
        "others, and can decide the estimates by itself. Look for an extreme value, and take the "
        "logarithm of a skewed dose or covariate; or pass censoring= with only the terms that "
        "predict who is lost."
    )
    return [Note.warning(CensoringWarning, text, "one unit")]


def _supported_horizon(design: Design, horizon: float) -> float | None:
    """The longest round time at which no unit's chance of being followed is small."""
    assert design.follow_up is not None and design.follow_up.time is not None
    time, status = design.follow_up.time, design.follow_up.status
    x, first = censoring_columns(design).rows, time[status == EVENT].min()
    penalty = prior(x, design.weights, design.n_independent)
    candidates = np.unique([float(f"{t:.2g}") for t in np.linspace(first, horizon, 200)])
    candidates, best = candidates[(first <= candidates) & (candidates < horizon)], None
    while candidates.size:
        middle = float(candidates[len(candidates) // 2])
        sets = censoring_sets(x, time, (status == LOST) & (time < middle), penalty)[0]
        fit = fit_cox(sets, design.weights) if sets.count else None
        if fit is None or fit.relative.max() * fit.baseline[-1] <= -math.log(_SMALL_CHANCE):
            best, candidates = middle, candidates[candidates > middle]
        else:
            candidates = candidates[candidates < middle]
    return best
