"""Whether dropping incomplete rows selects them by their outcome."""

from __future__ import annotations

import numpy as np

from .._data.rows import MOST_INCOMPLETE, Rows
from .._errors import DoseResponseError, FormulaWarning, Note
from .._formula.names import Expression
from .._types import Array
from .._wording import listed, n_rows


def check_dropped(
    rows: Rows, censored: Array, ended: Array, event: Expression, none_censored: bool
) -> list[Note]:
    """``censored`` and ``ended`` mark those of the ``rows`` whose event is known to be so.

    ``none_censored`` says that the user expects no censored rows.
    """
    asked, complete = rows.weighted, ~rows.lacking(rows.gaps)
    only_events = not (none_censored or (asked & complete & censored).any())
    blank = _blank(rows, event)
    many = blank.sum() > MOST_INCOMPLETE * np.sum(asked & (blank | complete))
    if many or (only_events and blank.any()):
        text = _on_blank(rows, blank, event)
        if many and only_events:
            raise DoseResponseError(f"No complete row is censored, but {text}")
        return [Note.warning(FormulaWarning, f"In the event, {text}", "blank outcomes")]
    kinds = {"are censored": asked & censored, "had an event": asked & ended}
    shares = [np.sum(kind & ~complete) / max(kind.sum(), 1) for kind in kinds.values()]
    for (what, kind), share, other in zip(kinds.items(), shares, shares[::-1], strict=True):
        # Most of one kind, at over twice the other kind's rate, and beyond chance.
        lost = np.sum(kind & ~complete)
        if share > max(0.5, 2 * other) and (lost >= 10 or share == 1):
            names = [name for name, gap in rows.gaps.items() if np.sum(gap & kind) > lost / 10]
            text = (
                f"{share:.0%} of the rows that {what} lack {listed(names or rows.gaps)}, against "
                f"{other:.0%} of the others. Dropping them selects rows by their outcome, and "
                "biases the estimates. Fill those values in, with the end of follow-up for a time; "
                "or leave out a variable that was recorded for some outcomes alone."
            )
            if share == 1 and lost > MOST_INCOMPLETE * asked.sum():
                raise DoseResponseError(text)
            return [Note.warning(FormulaWarning, text, "selected rows")]
    return []


def on_blank_outcomes(rows: Rows, outcome: Expression) -> list[Note]:
    """For an outcome that is a condition, such as a cause of death, if most rows lack it."""
    blank = _blank(rows, outcome)
    if blank.sum() <= np.sum(rows.weighted & ~rows.lacking(rows.gaps)):
        return []
    text = f"In the outcome, {_on_blank(rows, blank, outcome)}"
    return [Note.warning(FormulaWarning, text, "blank outcomes")]


def _blank(rows: Rows, event: Expression) -> Array:
    """The rows that lack nothing else."""
    others = [name for name in rows.gaps if name not in event.names]
    return rows.weighted & rows.lacking(event.names) & ~rows.lacking(others)


def _on_blank(rows: Rows, blank: Array, event: Expression) -> str:
    names = [name for name in event.names if (rows.lacking([name]) & blank).any()]
    return (
        f"{listed(names)} is missing in {n_rows(blank.sum())} that lack nothing else. Registries "
        "often leave it blank where there was no event, and dropping those rows then overstates "
        "the risk. If so, give them a value such as 0 or 'censored'. If their event is unknown, "
        "drop them from the data."
    )
