"""DataFrames as CSV in which a spreadsheet reads numbers as numbers, and text as text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd

from . import numbers
from .columns import estimates_and_doses


def rows(frame: pd.DataFrame, digits: int | None) -> list[Sequence[object]]:
    """The header and the rows. With ``digits``, numbers are rounded as the other formats do."""
    columns = {name: list(values) for name, values in frame.items()}
    if digits is not None:
        columns |= _rounded(frame, digits)
    return [list(columns), *zip(*columns.values(), strict=True)]


def render(lines: Iterable[Sequence[object]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([_field(value) for value in line] for line in lines)
    return buffer.getvalue()


def _rounded(frame: pd.DataFrame, digits: int) -> dict[str, list[float]]:
    floats = [name for name, values in frame.items() if values.dtype.kind == "f"]
    joint = estimates_and_doses(frame, digits)
    return {
        name: [numbers.as_printed(cell) for cell in joint[name]]
        if name in joint
        else [float(f"{v:.{digits}g}") for v in frame[name].to_numpy(float, na_value=np.nan)]
        for name in floats
    }


def _field(value: object) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return repr(float(value))
    text = str(value).replace("\r\n", "\n").replace("\r", "\n")
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
