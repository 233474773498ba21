"""What the values of an event's column mean: censored, the event, or a competing one."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._data.columns import Variable
from .._data.rows import Rows
from .._data.text import marks_a_gap
from .._errors import DoseResponseError, FormulaWarning, Note
from .._formula.comparisons import on_missing_codes
from .._formula.factors import Factor
from .._formula.names import Expression
from .._formula.surv import SurvCall
from .._options import is_label
from .._types import Array
from .._wording import listed
from .dropped import check_dropped

LOST, EVENT, COMPETING = range(3)
_NO_EVENT = re.compile(
    r"(right.?)?cens(or(ed)?)?|(assumed |presumed )?alive|living|surviv(ed|or|ing)|"
    r"lost(.to.follow.?up)?|no(ne)?|false|0|no.?event|event.?free",
    re.IGNORECASE,
)
# Labels that may only end follow-up, although they can be meant as competing events.
_MAYBE_NO_EVENT = re.compile(
    r"alive|\bliving|surviv|censor|\blost|\bltfu|withdr|migrat|moved|drop.?out|transfer|"
    r"end.of|study.end|ongoing",
    re.IGNORECASE,
)
# Names of columns in which 1 is apt to mean no event, as in CDISC's CNSR.
_FLAGS_NO_EVENT = re.compile(
    r"(\w*(cnsr|censor(ed|ing)?|alive)|(\w+[_.])?(cens|living|surviv(ed|or))|lost|ltfu)"
    r"([_.]\w+|\d*)",
    re.IGNORECASE,
)
# Labels that say nothing of the event, which then goes by its column's name.
_NAMELESS = re.compile(r"y(es)?|true|event|\d+(\.0)?", re.IGNORECASE)


class EventReader:
    """All of the ``table`` shows which values mean censored, since a subset may lack some.

    The first rows that it reads settle the kinds of event, for groups too.
    """

    def __init__(self, call: SurvCall, event: Expression, cause: Any, table: Rows) -> None:
        self._call, self._event, self._cause = call, event, cause
        self._surv = f"Surv({call.times}, {call.event}"
        self._coding: dict[Any, int] | None = None
        self._notes: list[Note] = []
        self._levels: list[Any] = []
        self._codes = np.full(len(table.source), -1)  # of the table's rows, among those levels
        known = ~table.lacking(event.names)
        with suppress(DoseResponseError):  # The rows that are used will say what is wrong.
            columns = {name: table.columns[name].take(known) for name in event.names}
            _, self._levels, self._codes[known] = self._values(columns)

    def read(self, rows: Rows, asked: Rows, notes: list[Note]) -> tuple[Array, str, bool]:
        """Each row's status, the event's name, and whether others compete with it.

        ``rows`` are the complete ones of those that were ``asked`` for.
        """
        factor, levels, codes = self._values(rows.columns)
        if self._coding is None:
            self._coding = self._settle(factor, levels, asked)
            effect = "such rows count as censored or as events"
            for name in factor.names:
                self._notes += on_missing_codes(self._surv + ")", name, rows.columns[name], effect)
        notes += self._notes
        label, event = next(v for v, code in self._coding.items() if code == EVENT), factor.code
        competes = COMPETING in self._coding.values()
        if isinstance(label, str) and not _NAMELESS.fullmatch(label.strip()):
            event = label
        elif competes or not (isinstance(label, str) or label == 1):
            event = f"{event} = {label}"
        return np.array([self._coding.get(level, LOST) for level in levels])[codes], event, competes

    def _values(self, columns: Mapping[str, Variable]) -> tuple[Factor, list[Any], Array]:
        factor = Factor(self._event, columns, self._event.names[0])
        if factor.levels is not None:
            return factor, list(factor.levels), factor.values
        values, codes = np.unique(factor.values[:, 0], return_inverse=True)
        return factor, [int(value) if value % 1 == 0 else value for value in values.tolist()], codes

    def _settle(self, factor: Factor, levels: list[Any], asked: Rows) -> dict[Any, int]:
        call, censored = self._call, None
        # The other rows may hold values that the subset was meant to be rid of.
        for every in filter(None, (self._levels, levels)):
            with suppress(DoseResponseError):
                censored = self._censored(every)
                break
        if censored == [0] and call.censored is None and 0 in self._levels and levels == [1, 2]:
            # The subset may be there to leave out a code of 0, which then does not mean censored.
            if self._cause is None:
                censored = [1]
            else:
                self._warn(
                    f"Other rows of {call.event} hold 0, which was read as censored, so no row of "
                    f"the subset is. If 1 is censored, write {self._surv}, censored=1); otherwise "
                    f"confirm the reading with {self._surv}, censored=0)."
                )
        ended = np.array([LOST if v in (censored or ()) else EVENT for v in self._levels] + [-1])
        if self._levels:
            codes, sure = self._codes[asked.source], call.censored is not None and not censored
            known = ended[codes] == LOST, ended[codes] == EVENT
            self._notes += check_dropped(asked, *known, self._event, sure)
        censored = self._censored(levels) if censored is None else censored
        if factor.is_boolean and not factor.bare and factor.values.all() and self._codes.all():
            self._warn(
                f"{factor.code} is true in every row, so no row is censored. Check the spelling "
                "and the type of what it compares with."
                + f" If every row did have the event, write Surv({call.time})."
                * (not call.start)
            )
        return self._kinds(levels, censored)

    @property
    def _flags_no_event(self) -> bool:
        bare = self._event.compiled is None and self._call.censored is None
        return bare and bool(_FLAGS_NO_EVENT.fullmatch(self._event.names[0]))

    def _warn(self, text: str) -> None:
        self._notes.append(Note.warning(FormulaWarning, text))

    def _kinds(self, levels: list[Any], censored: list[Any]) -> dict[Any, int]:
        call, cause, surv = self._call, self._cause, self._surv
        events = [level for level in levels if level not in censored]
        ends = [level for level in levels if level in censored]
        if not events:
            raise DoseResponseError(
                f"There are no events: {call.event} is {listed(ends)} in every row used, which "
                "means censored. Check its coding."
            )
        if gaps := [v for v in events if isinstance(v, str) and marks_a_gap(v.strip())]:
            raise DoseResponseError(
                f"{call.event} holds {listed(gaps)}, which would count as a kind of event. If it "
                f"marks a missing value, set it to NaN, as with .mask(lambda s: s.isin({gaps!r}))."
            )
        reversed_ = ""
        if self._flags_no_event and ends and all(_NAMELESS.fullmatch(str(v)) for v in events):
            reversed_ = (
                f"The name {call.event} suggests that {listed(events)} means no event, but it was "
                f"read as the event. If the event is {ends[0]!r}, write {surv} == {ends[0]!r}); "
                f"otherwise confirm the reading with {surv}, censored={ends[0]!r})."
            )
        if cause is None and len(events) > 1:
            any_of = f" != {ends[0]!r}" if len(ends) == 1 else f".isin({events[:50]!r})"
            raise DoseResponseError(
                reversed_
                or f"{call.event} has several kinds of event: {listed(events)}. For one of them, "
                f"with the others as competing risks, pass cause={events[0]!r}. For any of them, "
                f"write {surv}{any_of})."
            )
        if cause is not None and not (is_label(cause) and cause in events):
            raise DoseResponseError(
                f"cause={cause!r} is no event of {call.event}. Choose from {listed(events, 10)}."
            )
        chosen = events[0] if cause is None else cause
        if call.censored is None and censored == [1] and not isinstance(censored[0], bool):
            self._warn(
                f"{call.event} holds 1 and 2, which were read as R reads them: 2 is the event, "
                f"and 1 is censored. To confirm that, write {surv} == 2); or if 1 is the event, "
                f"{surv} == 1)."
            )
        elif reversed_:
            self._warn(reversed_)
        elif call.censored is None and isinstance(chosen, str):
            self._on_labels(chosen, [level for level in events if level != chosen], ends)
        return {level: EVENT if level == chosen else COMPETING for level in events}

    def _on_labels(self, chosen: str, others: list[Any], ends: list[Any]) -> None:
        doubtful = [level for level in others if _MAYBE_NO_EVENT.search(str(level))]
        if others:
            text = (
                f"In {self._call.event}, {listed(ends, 10) or 'no label'} was read as censored, "
                f"and {listed(others, 10)} as competing with {chosen!r}. If one of those only "
                "ends follow-up, list all such labels, as in "
                f"{self._surv}, censored={[*ends, *(doubtful or others[-1:])]!r})."
            )
            confirm = f" To confirm that {listed(doubtful)} competes, write censored={ends!r}."
            self._notes.append(
                Note.warning(FormulaWarning, text + confirm) if doubtful else Note(text)
            )

    def _censored(self, levels: list[Any]) -> list[Any]:
        call = self._call
        if call.censored is not None:
            if unknown := [v for v in call.censored if v is not None and v not in levels]:
                raise DoseResponseError(
                    f"censored={unknown[0]!r} is not a value of {call.event}, which has "
                    f"{listed(levels, 10)}. If no row is censored, write censored=None."
                )
            return [value for value in call.censored if value is not None]
        if any(isinstance(level, str) for level in levels):
            found = [level for level in levels if _NO_EVENT.fullmatch(str(level).strip())]
        elif any(not isinstance(level, int) or level < 0 for level in levels):
            raise DoseResponseError(
                f"The event {call.event} holds {listed(levels)}, and must hold codes such as 0 for "
                "censored and 1 for the event. The time comes first, as in Surv(time, event). "
                "Recode any missing values as NaN."
            )
        elif levels == [1, 2] and self._cause is None:
            found = [1]
        else:
            found = [0] if 0 in levels or levels == [1] else []
        if not found:
            # Every value is offered or none, since the wrong one would reverse the curve.
            options = map(repr, levels) if len(levels) <= 5 else ["<that value>"]
            raise DoseResponseError(
                f"{call.event} holds {listed(levels)}, and it is not clear which means censored. "
                f"Say so, by writing {self._surv}, censored=...) with {' or '.join(options)}; or "
                "with a list if several do, or None if none does."
            )
        return found
