"""Grids as Markdown pipe tables, for GitHub, Jupyter, Quarto and pandoc."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .grid import Cell, Grid
from .to_text import display_width

_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {c: "\\" + c for c in "\\`*_[]{}|$~^#@"}
)
_WIDEST_PADDING = 40


def escape(text: str) -> str:
    return re.sub("(?<=-)-", r"\\-", text.translate(_ESCAPES))


def render(grids: Sequence[Grid], heading: Cell | None = None, label: str | None = None) -> str:
    blocks = [] if label is None else [f'<a id="{label}"></a>']
    if heading is not None:
        blocks.append(f"### {escape(heading.rich)}")
    for grid in grids:
        if grid.title.rich:
            blocks.append(f"**{escape(grid.title.rich)}**")
        blocks.append(_table(grid))
        blocks += [_paragraph(note) for note in grid.notes]
    return "\n\n".join(blocks) + "\n"


def _paragraph(note: Cell) -> str:
    """Escaped, also where its start would open a list or a definition."""
    return re.sub(r"^(\d+(?=[.)])|(?=[-+:]))", r"\1\\", escape(note.rich))


def _table(grid: Grid) -> str:
    columns = []
    for column in grid.columns:
        texts = [escape(cell.rich) for cell in (column.header, *column.cells)]
        width = min(max(3, *map(display_width, texts)), _WIDEST_PADDING)
        spaces = [" " * (width - display_width(text)) for text in texts]
        padded = [
            space + text if column.align == "r" else text + space
            for text, space in zip(texts, spaces, strict=True)
        ]
        rule = {"l": ":{}-", "c": ":{}:", "r": "-{}:"}[column.align].format("-" * (width - 2))
        columns.append([padded[0], rule, *padded[1:]])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
