"""Further columns for a design that has been built, which no formula wrote."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from .._data.columns import Variable
from .._effects import UnitEffects
from .._effects.solver import without_effects
from .._formula.factors import Factor
from .._formula.names import Expression
from .._linalg import independent
from .._types import Array
from .basis import Decomposition, decompose
from .design import Design, DesignMatrix
from .matrix import Piece, Product, fill
from .order import inverted

# A column of unit variance with less than this left, after those before it, repeats them.
_ALIASED = 1e-7


def known_piece(design: Design, name: str, values: Array) -> Piece:
    """From a value for each of the design's rows."""
    columns = dict.fromkeys([design.dose_name, ""], Variable(values[design.position]))
    return Piece(Factor(Expression(name, {"x": ""}, {}, None), columns, design.dose_name), 0)


def dose_pieces(design: Design, function: Callable[[Array], Array]) -> list[Piece]:
    """One for each column of a function that takes K doses to a (K, c) array."""
    name, code = design.dose_name, compile("f(d.to_numpy())", "<drdose>", "eval")
    expression = Expression(f"spline({name})", {"d": name}, {"f": function}, code)
    factor = Factor(expression, {name: Variable(design.dose[design.position])}, name)
    return [Piece(factor, j) for j in range(factor.width)]


def widened(
    design: Design,
    matrix: DesignMatrix,
    effects: UnitEffects | None,
    fixed: Mapping[str, Array],
    moving: Sequence[Product] = (),
    written: Sequence[Product] = (),
) -> Decomposition:
    """With those of the ``fixed`` and ``moving`` columns that add something.

    ``written`` are the matrix's own columns in the dose, the kept ones first. A fixed column loses
    what the matrix's explain, so that those keep their coefficients and their share of the fit.
    """
    order, own, rest = inverted(design.position), matrix.rows[: matrix.n_fixed], iter(written)
    old = [
        next(rest) if moves else Product(name, (known_piece(design, name, values),))
        for name, values, moves in zip(matrix.names, matrix.raw(), matrix.moves, strict=True)
    ]
    new = [
        Product(name, (known_piece(design, name, values - (own @ values / len(values)) @ own),))
        for name, values in fixed.items()
    ]
    new += moving
    columns = np.vstack([matrix.rows, *fixed.values(), fill(list(moving), order)])
    added = columns[len(old) :]
    added /= np.maximum(np.sqrt(np.mean(added**2, axis=1, keepdims=True)), 1e-150)
    if effects is not None and not effects.random:
        columns = without_effects(effects, columns)
    new = list(compress(new, independent(columns @ columns.T / len(order), _ALIASED)[len(old) :]))
    del columns, added
    part = decompose("flexible", [*old, *rest, *new], order)
    known = dict(zip(matrix.names, matrix.variables, strict=True))
    variables = tuple(known.get(name, frozenset()) for name in part.basis.names)
    return replace(part, basis=replace(part.basis, variables=variables))


def censoring_columns(design: Design) -> DesignMatrix:
    """Those of the censoring formula; without one, those of all the other formulas."""
    return design.censoring or every_column(design)


def every_column(design: Design) -> DesignMatrix:
    """Those of all formulas, for a model that predicts at the observed doses alone.

    A confounder may stand in either formula, and may bear on the events and on censoring alike.
    """
    found = design.outcome
    of_doses = (dose.matrix for dose in design.doses)
    others = filter(None, (*of_doses, design.scale, design.modifier, design.censoring))
    more = {
        f"{j}: {k}": row
        for j, matrix in enumerate(others)
        if not set(matrix.names) <= set(found.names)
        for k, row in enumerate(matrix.rows)
    }
    named = frozenset().union(*found.variables)
    more |= {dose.name: dose.values for dose in design.other_doses if dose.name not in named}
    return widened(design, as_observed(found), None, more).basis if more else found


def as_observed(matrix: DesignMatrix) -> DesignMatrix:
    """With the columns in the dose fixed, like the others."""
    return replace(matrix, moves=np.zeros_like(matrix.moves))
