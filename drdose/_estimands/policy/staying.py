"""What the summary says of the units that a policy leaves where they are, or moves from a heap."""

from __future__ import annotations

import numpy as np

from ..._design import Design
from ..._errors import Note, PolicyWarning
from ..._types import Array
from .recording import Recording
from .rules import Policy

_MOST_HELD = 0.1


def staying_notes(
    design: Design, asked: list[Policy], new: list[Array], held: list[Array], recording: Recording
) -> list[Note]:
    """For each policy, ``new`` holds the doses, and ``held`` who stays without being asked to."""
    dose, name, share = design.dose, design.dose_name, design.weights / design.weights.sum()
    worst = int(np.argmax([share @ rows for rows in held]))
    notes = _held_notes(design, asked[worst], held[worst], share)
    only_limits = asked[0].kind in ("at_most", "at_least") and not asked[0].heading
    if only_limits and all(p.at_least <= dose.min() and dose.max() <= p.at_most for p in asked):
        text = (
            f"No unit is beyond the limit, so its effect is 0: {name} runs from {dose.min():g} to "
            f"{dose.max():g}. Check the limit's units, and which side it is on."
        )
        notes.append(Note.warning(PolicyWarning, text, "nobody moves"))
    for end in recording.ends:
        pairs = zip(asked, new, strict=True)
        if any(policy.heading and (to != dose)[dose == end].any() for policy, to in pairs):
            text = (
                f"The {share @ (dose == end):.1%} of units with {name} = {end:.12g} move too. To "
                f"leave them there, pass stay={end:.12g}."
            )
            notes.append(Note(text, topic=f"units at {end:.12g}"))
    for policy in asked:
        side, limit = (
            ("below", policy.at_least) if policy.heading < 0 else ("above", policy.at_most)
        )
        if policy.heading and (beyond := share @ (policy.heading * (dose - limit) > 0)):
            text = (
                f"The {beyond:.1%} of units whose {name} is {side} {limit:g} already keep it: the "
                "limit stops the shift, and moves no unit the other way."
            )
            return [*notes, Note(text, topic="units beyond the limit")]
    return notes


def _held_notes(design: Design, policy: Policy, held: Array, share: Array) -> list[Note]:
    if not held.any():
        return []
    dose, name, reasons, remedies = design.dose, design.dose_name, [], []
    at_end = held & np.isin(dose, policy.ends)
    if at_end.any():
        ends = np.unique(dose[at_end]).tolist()
        reasons.append(
            f"those at {' or '.join(f'{e:.12g}' for e in ends)}, a mass that ends its range"
        )
        remedies.append(
            f"Pass stay={sorted([*policy.stay, *ends])} to confirm that, or stay=[] to move them."
        )
    if (held & ~at_end).any():
        reasons.append("those whom the shift would take out of the range that it can have")
        option, end = ("at_least", dose.min()) if policy.heading < 0 else ("at_most", dose.max())
        remedies.append(f"To stop those at the end of the observed range, pass {option}={end:.6g}.")
    text = (
        f"Under {policy.label}, {share @ held:.1%} of units keep their {name}: "
        f"{', and '.join(reasons)}. The effects average over all units. {' '.join(remedies)}"
    )
    kind = PolicyWarning.__name__ if share @ held > _MOST_HELD else ""
    return [Note(text, kind, "units that stay")]
