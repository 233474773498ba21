"""Phrases that the messages of this layer share."""

from __future__ import annotations

from collections.abc import Iterable


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted."""
    items = list(items)
    shown = ", ".join(
        repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in items[:most]
    )
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def n_rows(count: object) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
