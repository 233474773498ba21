"""The left side ``Surv(time, event)`` or ``Surv(start, stop, event)``, as in R."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from typing import Any

from .._errors import DoseResponseError

_EXAMPLE = (
    "Write Surv(time, event), with the time of follow-up and what ended it; or for delayed entry, "
    "Surv(start, stop, event)."
)

_ALIASES = {"start": "time", "stop": "time2"}


@dataclass(frozen=True)
class SurvCall:
    """The code of the time, any event and any start; and the values that mean ``censored``."""

    time: str
    event: str | None
    censored: tuple[Any, ...] | None
    start: str | None = None

    @property
    def codes(self) -> list[str]:
        return [code for code in (self.time, self.event, self.start) if code is not None]

    @property
    def times(self) -> str:
        """As they stand in the call."""
        return self.time if self.start is None else f"{self.start}, {self.time}"


def surv_call(code: str) -> SurvCall | None:
    """None for any other outcome."""
    call = ast.parse(code, mode="eval").body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    if call.func.id != "Surv":
        return None
    named = {_ALIASES.get(str(k.arg), str(k.arg)): k.value for k in call.keywords}
    delayed = "time2" in named or len(call.args) + len(named.keys() & {"time", "event"}) > 2
    places = ["time", "time2", "event"] if delayed else ["time", "event"]
    free = [name for name in places if name not in named]
    given = dict(zip(free, call.args, strict=False)) | named
    needed = set(places if delayed else places[:1])
    if len(call.args) > len(free) or not needed <= given.keys() <= {*places, "censored"}:
        raise DoseResponseError(f"{code} cannot be read. {_EXAMPLE}")
    censored = None
    if "censored" in given:
        try:
            value = ast.literal_eval(given["censored"])
        except ValueError:
            raise DoseResponseError(
                f"In {code}, censored must be written out, as censored='alive' or censored=[0, 9]."
            ) from None
        censored = tuple(value) if isinstance(value, list | tuple | set) else (value,)
    time, stop, event = (_source(code, given.get(name)) for name in ("time", "time2", "event"))
    return SurvCall(stop or time or "", event, censored, time if delayed else None)


def left_codes(outcome: str) -> list[str]:
    """The code of the outcome; or of its time, its event and any start."""
    call = surv_call(outcome)
    return call.codes if call else [outcome]


def _source(code: str, node: ast.expr | None) -> str | None:
    return None if node is None else ast.get_source_segment(code, node)
