"""What all checks share: their levels, and the order of notes by what they do to the answer."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from .._errors import Note

# In standard errors. A smaller bias leaves a 95% interval over 88% coverage.
MATTERS = 0.75
FALSE_ALARMS = 0.001  # the level of a test that a warning rests on
MOST_NAMED = 3  # strata or terms, in a warning
MOST_CHECKED_ROWS = 50_000
# Where a warning has no measured size. A misread formula or column comes before all, and the
# accuracy of the intervals after any bias. Any other counts as one standard error.
_FIRST = ("FormulaWarning", "CollinearityWarning", "SeparationWarning")
_LAST = ("InferenceWarning", "FewClustersWarning", "GroupWarning")


def ranked(notes: Iterable[Note]) -> tuple[Note, ...]:
    def size(note: Note) -> float:
        if not note.kind:
            return -1.0
        if not math.isnan(note.size):
            return note.size
        return math.inf if note.kind in _FIRST else 0.0 if note.kind in _LAST else 1.0

    return tuple(sorted(notes, key=lambda note: (-size(note), note.topic != "specification")))


def sized(note: Note, bias: float) -> Note:
    """The warning, if the outcome model's errors cause a ``bias`` that matters; or else a note."""
    if bias > MATTERS:
        return replace(note, size=bias)
    why = "This is only a note, since the outcome model shows no fault large enough to matter."
    return Note(f"{note.text} {why}", topic=note.topic)
