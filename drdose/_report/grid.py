"""A table as cells of text, and how to fit one into a given width. Every format renders this."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Cell:
    """Unescaped text: ``plain`` for a console, ``rich`` where Greek and a true minus are safe.

    In a number, ``tail`` is the end of each form from the decimal point on, to align by.
    """

    plain: str
    rich: str
    tail: Cell | None = None

    def __add__(self, other: Cell | str) -> Cell:
        other = other if isinstance(other, Cell) else Cell(other, other)
        return Cell(self.plain + other.plain, self.rich + other.rich)

    def __radd__(self, other: str) -> Cell:
        return Cell(other, other) + self


_SPELLED = str.maketrans({"φ": "phi", "δ": "delta", "π": "pi", "χ": "chi", "²": "2", "−": "-"})


def words(text: str) -> Cell:
    """Our own words, whose symbols a console gets spelled out."""
    return Cell(text.translate(_SPELLED), text)


def literal(value: object) -> Cell:
    """A user's text, on one line and without control characters."""
    if isinstance(value, Cell):
        return value
    text = " ".join(str(value).split())
    text = "".join("?" if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)
    return Cell(text, text)


BLANK = literal("")


@dataclass(frozen=True)
class Column:
    """``align`` is "l", "c" or "r". An "r" column aligns decimal points. Numbers never wrap.

    In a ``paired`` column, an estimate's interval goes below it if the line has no room for both.
    """

    header: Cell
    cells: Sequence[Cell]
    align: str
    paired: bool = False

    def is_stacked(self, measure: Measure, width: float) -> bool:
        return self.paired and any(measure(cell) > width + 1e-9 for cell in self.cells)


@dataclass(frozen=True)
class Grid:
    """A table ready to render.

    The first ``stub`` columns name the rows; a line is drawn above each row in ``rules``.
    """

    title: Cell
    columns: Sequence[Column]
    notes: Sequence[Cell] = ()
    stub: int = 1
    rules: tuple[int, ...] = ()

    @property
    def has_header(self) -> bool:
        return any(column.header.plain for column in self.columns)

    @property
    def n_rows(self) -> int:
        return len(self.columns[0].cells)

    def titled(self, caption: str | None) -> Grid:
        return self if caption is None else replace(self, title=literal(caption))


Measure = Callable[[Cell], float]
Panel = list[tuple[Column, float]]

_NARROWEST_TEXT, _NARROWEST_HEADER = 14, 8


def halves(cell: Cell) -> list[Cell]:
    """An estimate, and any interval."""
    return list(map(Cell, cell.plain.split(" ", 1), cell.rich.split(" ", 1)))


def longest_tail(column: Column, measure: Measure) -> Cell:
    return max((cell.tail for cell in column.cells if cell.tail), key=measure, default=BLANK)


def width_range(column: Column, measure: Measure) -> tuple[float, float]:
    """The column's width with its text wrapped tightly, and with nothing wrapped."""
    widths = [measure(cell) for cell in column.cells]
    if column.align == "r":
        tail = measure(longest_tail(column, measure))
        widths = [measure(c) + (tail - measure(c.tail) if c.tail else 0) for c in column.cells]
    rigid = [w for w, c in zip(widths, column.cells, strict=True) if c.tail or column.align == "r"]
    natural = max([1.0, measure(column.header), *widths])
    if column.paired:
        parts = [measure(half) for cell in column.cells for half in halves(cell)]
        return min(max([_NARROWEST_HEADER, *parts]), natural), natural
    least = float(_NARROWEST_TEXT)
    if column.align == "r":  # Only the header can wrap: at a space, or after a hyphen.
        parts = [measure(literal(part)) for part in re.split("(?<=-)| ", column.header.plain)]
        least = min(least, max([_NARROWEST_HEADER, *parts]))
    return max([min(natural, least), *rigid]), natural


def panels(grid: Grid, measure: Measure, room: float, gap: float) -> list[Panel]:
    """Columns with their widths, in as many panels as it takes. Each panel repeats the stub."""
    ranges = [width_range(column, measure) for column in grid.columns]

    def fits(chosen: list[int]) -> bool:
        return sum(ranges[j][0] + gap for j in chosen) - gap <= room

    stub = list(range(grid.stub))
    while stub and not all(fits([*stub, j]) for j in range(len(stub), len(ranges))):
        stub.pop()
    rest = range(len(stub), len(ranges))

    def split(most: int) -> list[list[int]]:
        groups = [list(stub)]
        for j in rest:
            held = len(groups[-1]) - len(stub)
            if held and (held == most or not fits([*groups[-1], j])):
                groups.append(list(stub))
            groups[-1].append(j)
        return groups

    greedy = split(len(rest))
    even = split(-(-len(rest) // len(greedy)))
    result = []
    for group in even if len(even) == len(greedy) else greedy:
        widths = _share([ranges[j] for j in group], room - gap * (len(group) - 1))
        result.append([(grid.columns[j], w) for j, w in zip(group, widths, strict=True)])
    return result


def _share(ranges: list[tuple[float, float]], room: float) -> list[float]:
    """Narrow the widest columns first, until all fit."""
    for limit in range(int(room), 0, -1):
        widths = [max(least, min(natural, limit)) for least, natural in ranges]
        if sum(widths) <= room:
            return widths
    return [least for least, _ in ranges]
