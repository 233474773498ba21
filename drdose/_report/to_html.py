"""Grids as HTML. Styles are inline, so that they survive a paste into a word processor."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence

from .grid import Cell, Column, Grid, longest_tail

_ALIGN = {"l": "left", "c": "center", "r": "right"}
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "−0123456789")
_SHORT = 26
_CELL = "padding:0.2em 0.7em;vertical-align:baseline;"
_THICK, _THIN = "2px solid currentColor", "1px solid currentColor"


def escape(text: str) -> str:
    """Pure ASCII, so that a page shows Greek whatever its declared encoding."""
    text = re.sub(
        "(?<=×10)[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+",
        lambda power: f"<sup>{power[0].translate(_LOWERED)}</sup>",
        html.escape(text),
    )
    return text.encode("ascii", "xmlcharrefreplace").decode()


def render(grids: Sequence[Grid], heading: Cell | None = None, label: str | None = None) -> str:
    anchor = "" if label is None else f' id="{label}"'
    # The two "ignore" classes stop a notebook from reading dollar signs in names as mathematics.
    lines = [
        f'<div class="drdose tex2jax_ignore mathjax_ignore"{anchor} '
        'style="max-width:52em;overflow-x:auto">'
    ]
    if heading is not None:
        lines.append(f'<h3 style="overflow-wrap:anywhere">{escape(heading.rich)}</h3>')
    for grid in grids:
        lines += _table(grid)
    return "\n".join([*lines, "</div>"])


def _table(grid: Grid) -> list[str]:
    lines = [
        '<table style="border-collapse:collapse;table-layout:auto;width:100%;margin:0 0 1.5em;'
        'font-variant-numeric:tabular-nums">'
    ]
    if grid.title.rich:
        lines.append(
            '<caption style="caption-side:top;text-align:left;font-weight:bold;color:inherit;'
            f'padding:0.3em 0;overflow-wrap:anywhere">{escape(grid.title.rich)}</caption>'
        )
    if grid.has_header:
        cells = "".join(
            f'<th scope="col" style="{_style(column, column.header)}">'
            f"{escape(column.header.rich)}</th>"
            for column in grid.columns
        )
        lines.append(f'<thead><tr style="border-top:{_THICK}">{cells}</tr></thead>')
    top = _THIN if grid.has_header else _THICK
    lines.append(f'<tbody style="border-top:{top};border-bottom:{_THICK}">')
    body = [_cells(column) for column in grid.columns]
    for i, row in enumerate(zip(*body, strict=True)):
        rule = f' style="border-top:{_THIN}"' if i in grid.rules else ""
        lines.append(f"<tr{rule}>{''.join(row)}</tr>")
    lines.append("</tbody>")
    if grid.notes:
        notes = "<br>".join(escape(note.rich) for note in grid.notes)
        lines.append(
            f'<tfoot><tr><td colspan="{len(grid.columns)}" style="text-align:left;font-size:90%;'
            f'padding:0.3em 0;overflow-wrap:anywhere">{notes}</td></tr></tfoot>'
        )
    return [*lines, "</table>"]


def _style(column: Column, cell: Cell) -> str:
    style = f"{_CELL}text-align:{_ALIGN[column.align]}"
    short = column.align == "l" and len(cell.rich) <= _SHORT
    if cell.tail or short or (column.align == "r" and cell is not column.header):
        return style + ";white-space:nowrap"
    if any(len(word) > _SHORT for word in cell.rich.split()):
        return style + ";overflow-wrap:anywhere"
    return style


def _ch(tail: str) -> float:
    """A number's tail in digit widths, of which a decimal point takes about half."""
    return len(tail) - 0.5 * tail.startswith(".")


def _cells(column: Column) -> list[str]:
    longest = longest_tail(column, lambda cell: len(cell.rich)).rich
    ragged = column.align == "r" and any(
        cell.tail and len(cell.tail.rich) != len(longest) for cell in column.cells
    )
    cells = []
    for cell in column.cells:
        text = escape(cell.rich)
        if ragged and cell.tail:
            text = (
                f"{escape(cell.rich.removesuffix(cell.tail.rich))}"
                f'<span style="display:inline-block;text-align:left;width:{_ch(longest):g}ch">'
                f"{escape(cell.tail.rich)}</span>"
            )
        cells.append(f'<td style="{_style(column, cell)}">{text}</td>')
    return cells
