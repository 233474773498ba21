"""The left side ``Surv(time, event)``, as in R's survival package."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from typing import Any

from .._errors import DoseResponseError

_EXAMPLE = "Write Surv(time, event), with the time of follow-up and what ended it."


@dataclass(frozen=True)
class SurvCall:
    """The code of the time and of any event; and the event's values that mean ``censored``."""

    time: str
    event: str | None
    censored: tuple[Any, ...] | None

    @property
    def codes(self) -> list[str]:
        return [self.time] if self.event is None else [self.time, self.event]


def surv_call(code: str) -> SurvCall | None:
    """None for any other outcome."""
    call = ast.parse(code, mode="eval").body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    if call.func.id != "Surv":
        return None
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    if len(call.args) + len(named.keys() & {"time", "event"}) > 2 or "time2" in named:
        raise DoseResponseError(
            f"{code} has a time of entry, and drdose does not allow for delayed entry. Count time "
            "from each unit's entry, as in Surv(stop - start, event), and adjust for age at entry "
            "in the formulas. There must be one row for each unit."
        )
    given = dict(zip([n for n in ("time", "event") if n not in named], call.args, strict=False))
    given |= {str(name): node for name, node in named.items()}
    if "time" not in given or given.keys() - {"time", "event", "censored"}:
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
    time, event = (given.get(name) for name in ("time", "event"))
    return SurvCall(_source(code, time) or "", _source(code, event), censored)


def left_codes(outcome: str) -> list[str]:
    """The code of the outcome; or of its time and its event."""
    call = surv_call(outcome)
    return call.codes if call else [outcome]


def _source(code: str, node: ast.expr | None) -> str | None:
    return None if node is None else ast.get_source_segment(code, node)
