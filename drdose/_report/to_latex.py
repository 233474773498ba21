"""Grids as booktabs LaTeX that fits the page of an ordinary article, at 10 to 12 points."""

from __future__ import annotations

import math
from collections.abc import Sequence

from . import tex
from .grid import Cell, Column, Grid, Panel, halves, longest_tail, panels, width_range

# How many digits a line holds at each size, and how many lines a page does.
_SIZES = {r"\small": 70.0, r"\footnotesize": 76.0, r"\scriptsize": 83.0}
_LINES = 35
_GAP = 1.6
_RAGGED = {"l": r"\raggedright", "c": r"\centering", "r": r"\raggedleft"}


def render_table(grid: Grid, label: str | None, *, floating: bool) -> str:
    """One table: as a numbered float, or else in place under its title."""
    if not floating:
        return "\n".join(_in_place(grid, [])) + "\n"
    lines = []
    for i, piece in enumerate(_pieces(grid)):
        top = [r"\centerline{\tablename~\thetable{} (continued)}\smallskip"]
        if i == 0:
            top = _caption(grid.title, label)
        lines += [r"\begin{table}[htbp]", *top, *piece, r"\end{table}"]
    return "\n".join(lines) + "\n"


def render_summary(
    grids: Sequence[Grid], heading: Cell, label: str | None, *, numbered: bool
) -> str:
    """Tables in place, since together they can be longer than the page that a float may fill."""
    top = [rf"{{\raggedright\large\bfseries {_prose(heading)}\par}}\medskip"]
    if numbered:
        top = [r"\expandafter\def\csname @captype\endcsname{table}", *_caption(heading, label)]
    lines = []
    for i, grid in enumerate(grids):
        lines += _in_place(grid, [] if i else top)
    return "\n".join(lines) + "\n"


def _measure(cell: Cell) -> float:
    return tex.width(cell.rich)


def _prose(cell: Cell) -> str:
    return tex.escape(cell.rich, breakable=True)


def _caption(title: Cell, label: str | None) -> list[str]:
    text = _prose(title)
    if _measure(title) > 55:  # justified lines would overflow where a long name cannot break
        text = rf"\rightskip=0pt plus 1fil\relax {text}"
    lines = [rf"\caption[{{{tex.escape(title.rich)}}}]{{{text}}}"]
    return [*lines, *([] if label is None else [rf"\label{{{label}}}"]), r"\smallskip"]


def _in_place(grid: Grid, top: list[str]) -> list[str]:
    lines = []
    for i, piece in enumerate(_pieces(grid)):
        lines += [r"\par\noindent\begin{minipage}{\linewidth}", *([] if i else top)]
        if grid.title.rich:
            title = _prose(grid.title + (" (continued)" if i else ""))
            lines.append(rf"{{\raggedright\small\bfseries {title}\par}}\smallskip")
        lines += [*piece, r"\end{minipage}\par\bigskip"]
    return lines


def _size(grid: Grid) -> str:
    """The largest type that needs no break inside a name, or else no second panel."""
    tight = whole_names = -_GAP
    for column in grid.columns:
        least = width_range(column, _measure)[0]
        words = [word for cell in (column.header, *column.cells) for word in cell.rich.split()]
        tight += least + _GAP
        whole_names += max([least, *(w for w in map(tex.width, words) if w <= 26)]) + _GAP
    fitting = (s for needed in (whole_names, tight) for s in _SIZES if needed <= _SIZES[s])
    return next(fitting, r"\footnotesize")


def _pieces(grid: Grid) -> list[list[str]]:
    """Tabulars that each fit on a page, the last one with the notes."""
    size = _size(grid)
    room = _SIZES[size]
    pieces = [
        [rf"{size}\setlength{{\tabcolsep}}{{0.38em}}", *_tabular(grid, panel, rows, room)]
        for panel in panels(grid, _measure, room, _GAP)
        for rows in _pages(grid, panel)
    ]
    if grid.notes:
        notes = [_prose(note) + r"\par" for note in grid.notes]
        pieces[-1] += [r"\par\smallskip\footnotesize\raggedright", *notes]
    return pieces


def _pages(grid: Grid, panel: Panel) -> list[list[int]]:
    pages: list[list[int]] = [[]]
    header = max(math.ceil(_measure(column.header) / w * 1.5) for column, w in panel)
    used = header
    for i in range(grid.n_rows):
        height = max(1, *(math.ceil(_measure(column.cells[i]) / w) for column, w in panel))
        # A row without a name belongs to the row above.
        if pages[-1] and used + height > _LINES - (2 if panel[0][0].cells[i].rich else 0):
            pages.append([])
            used = header
        pages[-1].append(i)
        used += height
    return pages


def _tabular(grid: Grid, panel: Panel, rows: list[int], room: float) -> list[str]:
    aligns = "".join(column.align for column, _ in panel)
    spec = rf"@{{\extracolsep{{\fill}}}}{aligns}@{{}}"
    if not grid.has_header:
        spec = rf"@{{}}{aligns}@{{\extracolsep{{\fill}}}}l@{{}}"
    lines = [rf"\noindent\begin{{tabular*}}{{\linewidth}}{{{spec}}}", r"\toprule"]
    end = r" \\" if grid.has_header else r" & \\"
    if grid.has_header:
        cells = [_boxed(column.header, column, w, room, "b") for column, w in panel]
        lines += [" & ".join(cells) + end, r"\midrule"]
    tails = [longest_tail(column, _measure) for column, _ in panel]
    for i in rows:
        if i in grid.rules and i != rows[0]:
            lines.append(r"\midrule")
        elif i != rows[0] and not panel[0][0].cells[i - 1].rich:
            lines.append(r"\addlinespace[0.3em]")
        cells = [
            _number(column.cells[i], tail)
            if column.align == "r"
            else _stacked(column.cells[i])
            if column.is_stacked(_measure, w)
            else _boxed(column.cells[i], column, w, room, "t")
            for (column, w), tail in zip(panel, tails, strict=True)
        ]
        row = " & ".join(cells) + end
        # booktabs' rules would take a leading parenthesis for an option.
        lines.append("{}" + row if row.startswith("(") else row)
    return [*lines, r"\bottomrule", r"\end{tabular*}"]


def _boxed(cell: Cell, column: Column, width: float, room: float, anchor: str) -> str:
    if _measure(cell) <= width + 1e-9:
        return tex.escape(cell.rich)
    text = rf"{_RAGGED[column.align]}\strut {_prose(cell)}\strut"
    return rf"\parbox[{anchor}]{{{width / room:.3f}\linewidth}}{{{text}}}"


def _stacked(cell: Cell) -> str:
    lines = r"\\{}".join(tex.escape(half.rich) for half in halves(cell))
    return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{lines}\end{{tabular}}"


def _number(cell: Cell, longest: Cell) -> str:
    if cell.tail is None or _measure(cell.tail) == _measure(longest):
        return tex.escape(cell.rich)
    head = tex.escape(cell.rich.removesuffix(cell.tail.rich))
    return rf"{head}\rlap{{{tex.escape(cell.tail.rich)}}}\phantom{{{tex.escape(longest.rich)}}}"
