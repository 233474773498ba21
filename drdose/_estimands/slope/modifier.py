"""Tabulates a modifier's columns, one variable at a time."""

from __future__ import annotations

import contextlib
import json
import math
import re
from dataclasses import replace

import numpy as np

from ..._curve.formula import pieces
from ..._data.columns import Variable
from ..._data.subsets import labelled
from ..._design.matrix import Piece, multiply
from ..._errors import DoseResponseError
from ..._formula.factors import Factor
from ..._moments import quantiles
from ..._record.modifier import Modifier, ModifierVariable
from ..._study.models import Models
from ..._types import Array

_TYPICAL, _DRAWN = np.array([0.1, 0.25, 0.5, 0.75, 0.9]), np.array([0.01, 0.99])
_CHECKED = 2000  # distinct values
_MOST_LABELS = 100  # that a number may be taken as, which a saved file then lists


def tabulated(models: Models, formula: str) -> Modifier | None:
    """None if only the intercept is left of it in these rows."""
    design, products = models.design, models.terms.modifier
    if len(products) < 2:
        return None
    columns: dict[str, Variable] = {}
    for factor in (piece.factor for product in products for piece in product.pieces):
        if len(factor.names) > 1:
            raise DoseResponseError(
                f"The modifier's term {factor.code} has several variables. Cross them with a "
                "colon, as in 'a:b', or compute the term as a column of the data."
            )
        columns |= factor.columns
    weights = design.weights if design.exposure is None else design.weights * design.exposure
    weights, variables = weights[design.position] / weights.sum(), []
    for name in sorted(columns, key=lambda name: _place(name, formula)):
        own = [[p for p in product.pieces if name in p.factor.names] for product in products]
        rest = ([p for p in product.pieces if name not in p.factor.names] for product in products)
        others = np.array([np.sum(multiply(each) * weights) for each in rest])
        variables.append(_variable(name, columns[name], own, others, weights))
    return Modifier(formula, tuple(product.name for product in products), tuple(variables))


def _place(name: str, formula: str) -> int:
    """Where it was written; patsy would put factors first."""
    found = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", formula)
    return found.start() if found else len(formula)


def _variable(
    name: str, column: Variable, own: list[list[Piece]], others: Array, weights: Array
) -> ModifierVariable:
    distinct, rows = np.unique(column.values, return_index=True)
    factors = {piece.factor: piece.factor.in_its_variable() for each in own for piece in each}

    def table(values: dict[Factor, Array]) -> Array:
        ones = np.ones(len(next(iter(values.values()))))
        return np.column_stack([ones * multiply(each, values) for each in own])

    def at(values: Array) -> Array:
        return table({factor: alone.at(values) for factor, alone in factors.items()})

    def is_defined(values: Array) -> bool:
        with contextlib.suppress(DoseResponseError):
            return bool(np.isfinite(at(values)).all())
        return False

    is_number = column.levels is None and distinct.dtype.kind == "f" and len(distinct) > 2
    if not (is_number and is_defined((distinct[1:] + distinct[:-1])[:_CHECKED] / 2)):
        if is_number and len(distinct) > _MOST_LABELS:
            raise _unusable(name)
        codes, labels = labelled(column, np.zeros(len(weights), dtype=bool))
        rows = np.unique(codes, return_index=True)[1]
        series = table({factor: factor.values[rows] for factor in factors})[:, None]
        none, places = np.empty(0), np.arange(float(len(labels)))
        return ModifierVariable(
            name,
            tuple(map(json.dumps, labels)),
            none,
            none,
            series,
            others,
            places,
            (0.0, places[-1]),
        )

    some = np.linspace(0, len(distinct) - 1, min(len(distinct), _CHECKED)).astype(int)
    observed = table({factor: factor.values[rows[some]] for factor in factors})
    size = np.sqrt(np.mean(observed**2, axis=0))
    # Round ends, so that a saved file gives away no row's value.
    low, high = (
        next(
            (end for end in _rounded(value, np.ptp(distinct), side) if is_defined(np.array([end]))),
            value,
        )
        for value, side in ((distinct[0], -1), (distinct[-1], 1))
    )
    try:
        starts, ends, series = pieces(lambda values: at(values) / size, (low, high))
    except DoseResponseError:
        raise _unusable(name) from None
    typical = distinct
    if len(distinct) > len(_TYPICAL):
        typical = np.unique(_plain(quantiles(column.values, weights, _TYPICAL)))
    first, last = np.clip(_plain(quantiles(column.values, weights, _DRAWN)), low, high)
    span = (float(first), float(last)) if first < last else (low, high)
    found = ModifierVariable(name, (), starts, ends, series * size, others, typical, span)
    if not (np.abs(found.at(distinct[some]) - observed) <= 1e-6 * (size + np.abs(observed))).all():
        raise _unusable(name)
    return replace(found, typical=np.clip(typical, low, high))


def _unusable(name: str) -> DoseResponseError:
    return DoseResponseError(
        f"The modifier's terms in {name!r} depend on other rows, or have too many steps or labels, "
        "so they have no value for a new row. Use center() or standardize() for a mean or a "
        "spread. Compute any other such term, as from pd.qcut(), as a column of the data."
    )


def _rounded(value: float, width: float, side: int) -> list[float]:
    """Outwards: to a tenth of the width's order of magnitude, or else to two digits."""
    steps = (10.0 ** (math.floor(math.log10(size)) - 1) for size in (width, abs(value) or width))
    return [float(f"{side * math.ceil(side * value / step) * step:.15g}") for step in steps]


def _plain(values: Array) -> Array:
    """To three significant digits of their range."""
    return np.round(values, 2 - math.floor(math.log10(np.ptp(values) or abs(values[0]) or 1)))
