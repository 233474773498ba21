"""Phrases that messages share."""

from __future__ import annotations

import keyword
from collections.abc import Iterable

VALUE_LABELS = "If they are Stata's value labels, read the file with convert_categoricals=False."


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted."""
    items = list(items)
    shown = ", ".join(
        repr(str(item)[:60]) if isinstance(item, str) else str(item) for item in items[:most]
    )
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def written(name: str) -> str:
    """A column's name as it must stand in a formula."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if '"' in name or "\\" in name else f'Q("{name}")'


def as_amounts(name: str) -> str:
    """How to make numbers of dates or durations in a formula."""
    t = written(name)
    return (
        f"Write I(({t} - {t}.min()).dt.days) for the days since the first, or convert it to a "
        "number in the data."
    )


def with_less_overlap(hazard: bool) -> str:
    """What to ask for when overlap is poor. A hazard has no policies."""
    if hazard:
        return "for one hazard ratio per unit of dose, with fit_slope('ratio')"
    return "what a shift of each unit's own dose would do, with fit_shift()"


def n_rows(count: object) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
