"""A modifier's columns as tables, so that results need neither the rows nor any code to predict."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._curve.formula import in_pieces
from .._types import Array


@dataclass(frozen=True)
class ModifierVariable:
    """One variable's factor in each of the modifier's m columns; 1 where it has no part.

    Attributes
    ----------
    labels
        In JSON; none for a number. A label's value is its place among them.
    starts, ends, series
        For a number, as in ``FormulaBasis``. For labels, ``series`` is (labels, 1, m).
    others : (m,)
        The mean of the other variables' factors.
    typical, span
        The values at which a table gives the slope, and the range over which a figure draws it.
    """

    name: str
    labels: tuple[str, ...]
    starts: Array
    ends: Array
    series: Array
    others: Array
    typical: Array
    span: tuple[float, float]

    @property
    def levels(self) -> list[Any]:
        return list(map(json.loads, self.labels))

    @property
    def points(self) -> Array:
        """The values at which a slope's degrees of freedom are kept."""
        return np.union1d(self.typical, self.span)

    def at(self, values: Array) -> Array:
        """(K, m). Beyond the data, the factors go straight on."""
        if self.labels:
            return self.series[values.astype(int), 0]
        inside, table = (
            np.clip(values, self.starts[0], self.ends[-1]),
            (self.starts, self.ends, self.series),
        )
        found = in_pieces(inside, *table)
        if (beyond := inside != values).any():
            found[beyond] += (
                in_pieces(inside[beyond], *table, derivative=True) * (values - inside)[beyond, None]
            )
        return found


@dataclass(frozen=True)
class Modifier:
    """The formula's columns, the intercept first, are the products of the variables' factors."""

    formula: str
    names: tuple[str, ...]
    variables: tuple[ModifierVariable, ...]

    def at_points(self) -> list[Array]:
        """The columns at each variable's ``points`` in turn, averaged over the other variables."""
        return [row for own in self.variables for row in own.at(own.points) * own.others]

    def df_at(self, values: Mapping[str, Array], kept: Array) -> Array:
        """From the degrees of freedom ``kept`` at those points: the fewest of any variable."""
        parts = np.split(1 / kept, np.cumsum([len(own.points) for own in self.variables])[:-1])
        inverses = [
            np.interp(values[own.name], own.points, part)
            for own, part in zip(self.variables, parts, strict=True)
            if own.name in values
        ]
        return 1 / np.nan_to_num(np.max(inverses, axis=0), nan=1.0)
