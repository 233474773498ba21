"""Grids as fixed-width text."""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Sequence

from .grid import Cell, Column, Grid, Panel, longest_tail, panels

WIDTH = 100
_NARROWEST = 72
_GAP = 2
# A short term such as I(x ** 2) counts as one word.
_WORD = re.compile(r"(?:(?<=\w)\([^()]{1,30}\)|\S)+")


def display_width(text: str) -> int:
    """Columns on a terminal: two for an East Asian wide character, none for a combining mark."""
    if text.isascii():
        return len(text)
    shown = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in shown)


def printable(text: str) -> str:
    """Replace what standard output cannot encode with question marks of the same width."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lost = {c for c in set(text) if not c.encode(encoding, "ignore")}
    return text.translate({ord(c): "?" * display_width(c) for c in lost})


def wrap(text: str, width: int) -> list[str]:
    """Break at spaces, and inside a word only if it is longer than a line: first at hyphens."""
    if display_width(text) <= width:
        return [text]
    lines = [""]
    for word in _WORD.findall(text):
        if lines[-1] and display_width(f"{lines[-1]} {word}") <= width:
            lines[-1] += " " + word
            continue
        if lines[-1]:
            lines.append("")
        for part in re.split("(?<=-)", word):
            for piece in [part] if display_width(part) <= width else part:
                if display_width(lines[-1] + piece) > width:
                    lines.append("")
                lines[-1] += piece
    return lines


def render(grids: Sequence[Grid], heading: Cell | None = None) -> str:
    """The grids one below another, all of one width."""
    laid_out = [panels(grid, _measure, WIDTH, _GAP) for grid in grids]
    width = max(_width(panel) for parts in laid_out for panel in parts)
    prose = [_measure(cell) for grid in grids for cell in (grid.title, *grid.notes)]
    width = max(width, int(min(max(prose), _NARROWEST)))
    lines = []
    if heading is not None:
        lines += [*wrap(heading.plain, width), "=" * width, ""]
    for grid, parts in zip(grids, laid_out, strict=True):
        if grid.title.plain:
            lines += wrap(grid.title.plain, width)
        for panel in parts:
            lines += _panel(grid, panel, width)
        lines.append("-" * width)
        lines += [line for note in grid.notes for line in wrap(note.plain, width)]
        lines.append("")
    return "\n".join(lines[:-1])


def _measure(cell: Cell) -> float:
    return display_width(cell.plain)


def _width(panel: Panel) -> int:
    return sum(int(width) + _GAP for _, width in panel) - _GAP


def _panel(grid: Grid, panel: Panel, width: int) -> list[str]:
    spare = (width - _width(panel)) // max(len(panel) - 1, 1) if grid.has_header else 0
    gap = " " * (_GAP + spare)
    widths = [int(w) for _, w in panel]
    widths[0] += (width - _width(panel) - spare * (len(panel) - 1)) * grid.has_header
    aligns = [column.align for column, _ in panel]
    body = [_aligned(column) for column, _ in panel]

    stacked = [column.is_stacked(_measure, int(w)) for column, w in panel]

    def row(texts: list[str], in_body: bool = True) -> list[str]:
        wrapped = [
            text.split(" ", 1) if own and in_body else wrap(text, w)
            for text, w, own in zip(texts, widths, stacked, strict=True)
        ]
        return [
            gap.join(
                _pad(cell[i] if i < len(cell) else "", w, align)
                for cell, w, align in zip(wrapped, widths, aligns, strict=True)
            ).rstrip()
            for i in range(max(map(len, wrapped)))
        ]

    rule = "-" * width
    lines = [rule]
    if grid.has_header:
        lines += [*row([column.header.plain for column, _ in panel], False), rule]
    for i in range(grid.n_rows):
        if i in grid.rules:
            lines.append(rule)
        lines += row([cells[i] for cells in body])
    return lines


def _aligned(column: Column) -> list[str]:
    if column.align != "r":
        return [cell.plain for cell in column.cells]
    tail = len(longest_tail(column, _measure).plain)
    return [c.plain + " " * (tail - len(c.tail.plain) if c.tail else 0) for c in column.cells]


def _pad(text: str, width: int, align: str) -> str:
    spare = width - display_width(text)
    before = {"l": 0, "c": spare // 2, "r": spare}[align]
    return " " * before + text + " " * (spare - before)
