"""Whether the standard errors, and the bootstrap's replicates, can be trusted."""

from __future__ import annotations

from .._errors import InferenceWarning, Note
from .._inference.bootstrap import FURTHEST
from .._inference.estimate import Estimate
from .._inference.resampling import REMEDY, describe_failures
from .._sampling import ReplicateWeights
from .._types import Array

_MOST_FAILED = 0.01
_ENOUGH = 199
_NOTABLE_HC2_RATIO = 1.1


def inference_notes(
    estimate: Estimate, n_boot: int, usable: Array | slice = slice(None), omitted: str = ""
) -> list[Note]:
    """Where the standard errors are not simply those of the bootstrap or of the sandwich."""
    failures, notes = estimate.failures, []
    if not n_boot:
        if not omitted:
            return []
        text = f"These sandwich standard errors leave out {omitted}."
        return [Note(f"{text} The bootstrap (n_boot=999) refits that too.")]
    if isinstance(estimate.sampling, ReplicateWeights):
        text = f"{describe_failures(failures, n_boot) if failures else ''} Their first-order values"
        return [Note(f"{text} stand in for them.", topic="failed replicates")] if failures else []
    if estimate.sampling.two_way:
        text = (
            "The two-way covariance is the first factor's, from the bootstrap, plus the second's "
            "and less that of their pairs, both from the sandwich."
        )
        notes.append(Note(text))
    if len(failures) > _MOST_FAILED * n_boot:
        text = f"{describe_failures(failures, n_boot)} Intervals from the rest may be too narrow."
        notes.append(Note.warning(InferenceWarning, f"{text} {REMEDY}", "failed replicates"))
    elif failures:
        notes.append(Note(describe_failures(failures, n_boot), topic="failed replicates"))
    if (most := estimate.hc2_ratio[usable].max(initial=1.0)) > _NOTABLE_HC2_RATIO:
        text = (
            "A few rows have high leverage, which makes a plain bootstrap too narrow. Its spread "
            f"was widened by the HC2 correction: by {most - 1:.0%} for the estimate most affected."
        )
        notes.append(Note(text, topic="leverage"))
    if n_boot < _ENOUGH:
        text = (
            f"With {n_boot} replicates, standard errors vary by about "
            f"{(2 * (n_boot - len(failures))) ** -0.5:.0%} from seed to seed. Use 999 or more for "
            "a report."
        )
        notes.append(Note(text, topic="few replicates"))
    return notes


def unstable_notes(
    estimate: Estimate, n_boot: int, names: list[str], remedy: str, central: Array | bool = True
) -> list[Note]:
    """``names`` say where each of the values lies. Only one that is ``central`` gets a warning."""
    counts, most = estimate.truncated, max(_MOST_FAILED * n_boot, 1)
    if counts is None or counts.max() <= most:
        return []
    matters = (counts * central).max() > most
    worst = (counts * central if matters else counts).argmax()
    text = (
        f"The bootstrap is unstable for {names[worst]}, where {counts[worst]} of {n_boot} "
        f"replicates lay over {FURTHEST} standard errors from the estimate. They were truncated "
        "there, so that they spoil no other estimate."
    )
    if not matters:
        return [Note(text, topic="extreme replicates")]
    text += f" Distrust that interval: {remedy}, or simplify the outcome formula."
    return [Note.warning(InferenceWarning, text, "extreme replicates")]
