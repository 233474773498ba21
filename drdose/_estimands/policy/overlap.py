"""Whether the data reach the doses that a policy leads to."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._apo.predict import Predictor
from ..._diagnostics.overlap import CAP_LUCK, LEAST_EFFICIENCY, LEAST_ROWS, MOST_CAP_SHARE
from ..._errors import Note, OverlapWarning
from ..._moments import effective_size
from ..._record.records import ShiftOverlap
from ..._types import Array
from .rules import Policy
from .target import NewDoses

_MOST_OUTSIDE = 0.05
_MOST_UNSEEN = 0.5
_MOST_SHORT = 0.1
_TOO_NARROW = "Its estimate rests on the outcome model, and its interval may be too narrow."


def shift_overlap(
    fits: list[Predictor], asked: Sequence[Policy], dose_name: str, coarse: bool
) -> tuple[ShiftOverlap, list[Note]]:
    """``coarse`` says that the dose is rounded or heaped, and not modelled as a count."""
    table, notes = [], []
    for fit, policy in zip(fits, asked, strict=True):
        sample, shifted, new = fit.sample, _target(fit).there, _target(fit).there.dose
        share, n, label = sample.weights / sample.weights.sum(), len(new), policy.label
        moved = share @ (new != sample.dose)
        outside = share @ ((new < sample.dose.min()) | (new > sample.dose.max()))
        weights, capped, n_trimmed = share, np.zeros(n, dtype=bool), 0
        if fit.treatment is not None:
            trimmed = sample.columns(fit.kappa)[0].values
            weights, n_trimmed = share * fit.kappa, int(np.sum(trimmed < fit.kappa))
            capped = shifted.of(fit.treatment.distribution) > trimmed.max() * (1 + 1e-9)
        ess, cap_share, faults = effective_size(weights), share @ capped, []
        at_limit, thin = _at_limits(fit, policy, capped, dose_name)
        notes += _on_short_moves(fit, policy, dose_name)
        largest = weights.max() / max(weights.sum(), 1e-300)
        table.append((moved, outside, ess, largest, cap_share, n_trimmed, at_limit))
        # A limit leaves the rows beyond it without weight, and has a check of its own.
        used = share[weights > 0] if math.isfinite(at_limit) else share
        if ess < max(min(LEAST_ROWS, n / 2), LEAST_EFFICIENCY * effective_size(used)):
            faults.append(f"the {n:,} rows have an effective sample size of {ess:.1f}")
        if not math.isfinite(at_limit) and (unused := share @ (weights == 0)) > _MOST_UNSEEN:
            faults.append(f"{unused:.0%} of the rows have a {dose_name} that no unit is left with")
        if cap_share > max(MOST_CAP_SHARE, CAP_LUCK / n):
            faults.append(f"{cap_share:.0%} of units need a larger weight than any observed")
        if outside > max(_MOST_OUTSIDE, CAP_LUCK / n):
            faults.append(f"{outside:.0%} of units get a {dose_name} beyond all those observed")
        if thin:
            text = (
                f"{thin}. {_TOO_NARROW} Ask for a limit that moves units less far. See overlap()."
            )
        elif faults:
            text = (
                f"The shift {label} is too large for these data: {' and '.join(faults)}. "
                f"{_TOO_NARROW} Ask for a smaller shift, or pass limits=. See overlap()."
            )
        elif coarse and share @ ~np.isin(new, sample.dose) > _MOST_UNSEEN * moved:
            text = (
                f"{dose_name} is heaped or coarsely rounded, and the shift {label} leads mostly to "
                "values that no unit has, so its estimate rests on the outcome model there. Shift "
                "by a multiple of the rounding, or to one."
            )
        else:
            continue
        notes.append(Note.warning(OverlapWarning, text, label))
    return ShiftOverlap(*map(np.array, zip(*table, strict=True))), notes


def _target(fit: Predictor) -> NewDoses:
    assert isinstance(fit.sample.target, NewDoses)
    return fit.sample.target


def _on_short_moves(fit: Predictor, policy: Policy, name: str) -> list[Note]:
    """Of units that leave a heap, but not the inner half of their new dose's window."""
    there, dose, weights = _target(fit).there, fit.sample.dose, fit.sample.weights
    short = np.zeros(len(dose), dtype=bool)
    for j, landing in enumerate(there.landings):
        if landing.dose not in (policy.at_most, policy.at_least):
            near = landing.covers(dose) & (np.abs(dose - landing.dose) < landing.kernel.width / 2)
            short |= (there.landed == j + 1) & near
    if (
        not short.any()
        or (share := weights @ short / (weights @ (there.dose != dose))) <= _MOST_SHORT
    ):
        return []
    text = (
        f"Under {policy.label}, {share:.0%} of the units that move go a very short way from or "
        f"onto a heap of {name}. The estimate then includes any other difference between the units "
        "at heaps and those beside them, and its standard error does not shrink with the shift. A "
        "larger shift, or the curve's slope, depends less on that."
    )
    return [Note(text, topic=f"short moves {policy.label}")]


def _at_limits(fit: Predictor, policy: Policy, capped: Array, name: str) -> tuple[float, str]:
    """The least effective sample size at a ceiling or floor, and any fault that one has.

    The rules are those of a curve's stratum, for the units that are moved there.
    """
    here, there = _target(fit).here, _target(fit).there
    weights, sizes, fault = fit.sample.weights, [], ""
    for j, landing in enumerate(here.landings):
        if landing.dose not in (policy.at_most, policy.at_least) or fit.treatment is None:
            continue
        (rows, own), movers = here.part(fit.treatment.distribution, j), there.landed == j + 1
        sizes.append(ess := effective_size(weights[rows] * own))
        beyond, faults = np.average(capped[movers], weights=weights[movers]), []
        if not here.dose.min() <= landing.dose <= here.dose.max():
            faults.append(f"it is beyond every observed {name}")
        if ess < max(LEAST_ROWS / 2, LEAST_EFFICIENCY * effective_size(weights[rows])):
            faults.append(
                f"the {len(rows):,} rows near it have an effective sample size of {ess:.1f}"
            )
        if beyond > max(MOST_CAP_SHARE, CAP_LUCK / np.sum(movers)):
            faults.append(f"{beyond:.0%} of those units need a larger weight than any observed")
        if faults:
            fault = (
                f"Under {policy.label}, few rows at {name} = {landing.dose:g} are like the units "
                f"that are moved there: {' and '.join(faults)}"
            )
    return min(sizes, default=math.nan), fault
