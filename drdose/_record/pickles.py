"""The state of pickled results: the saved file's versioned form, and the rows."""

from __future__ import annotations

import copyreg
from typing import Any, get_args

from . import old_pickles
from .migrations import Plain, check_version, current_version, migrate
from .plain import from_plain, to_plain
from .records import AnyRecord, Record
from .rows import RowRecord


def to_state(record: Record, rows: RowRecord | None, attributes: Plain) -> Plain:
    """``attributes`` are those that a user has set on the results."""
    return {
        "format_version": current_version(),
        "record": to_plain(record),
        "rows": rows and _flat(rows),
        "attributes": attributes,
    }


def from_state(state: Plain) -> tuple[Any, RowRecord | None, Plain]:
    if "format_version" not in state:
        state = old_pickles.as_format_1(state)
    check_version(state["format_version"], "This pickle")
    rows = state["rows"]
    migrate(state["format_version"], state["record"], rows)
    return from_plain(state["record"]), rows and _rows(rows), state["attributes"]


def restored_record(state: Plain) -> AnyRecord:
    """Pickles name this function, so it must stay here."""
    return from_state(state)[0]


def register() -> None:
    """A record pickles in its versioned form wherever it is held, as in a summary."""
    for kind in get_args(AnyRecord):
        copyreg.pickle(kind, lambda record: (restored_record, (to_state(record, None, {}),)))


def _flat(rows: RowRecord) -> Plain:
    return {**vars(rows), "groups": [_flat(group) for group in rows.groups]}


def _rows(flat: Plain) -> RowRecord:
    return RowRecord(**{**flat, "groups": tuple(map(_rows, flat["groups"]))})
