"""Orthonormalise a design matrix in place, and find its aliased columns.

Only numpy's linear algebra is used: alternating with scipy's sets two thread pools competing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._effects import UnitEffects
from .._effects.solver import without_effects
from .._errors import DoseResponseError
from .._types import Array
from .design import DesignMatrix
from .matrix import Product, fill

# A column is aliased if its residual is below this share of the terms that cancel to give it.
# Rounding leaves about 1e-15, and the fourth power of a calendar year still 1e-12.
_ALIASED = 1e-13


@dataclass(frozen=True)
class Alias:
    """A dropped column, which in the data is ``coef @ basis.raw()``.

    ``size`` is the summed root mean square of the terms of that equation.
    """

    product: Product
    coef: Array
    size: float


@dataclass(frozen=True)
class Decomposition:
    basis: DesignMatrix
    kept: list[Product]
    aliases: list[Alias]


def _chunks(matrix: Array) -> Iterator[Array]:
    """Views of the (p, n) matrix that stay in cache."""
    p, n = matrix.shape
    step = max(1024, 8 * p, 16_384 // max(p, 1))
    return (matrix[:, start : start + step] for start in range(0, n, step))


def triangle(matrix: Array) -> Array:
    """The (p, p) R of the QR decomposition of ``matrix.T / sqrt(n)``, by Householder's method."""
    p, n = matrix.shape
    r = np.zeros((p, p))
    for chunk in _chunks(matrix):
        r = np.asarray(np.linalg.qr(np.hstack([r.T, chunk]).T, mode="r"))
    return r / np.sqrt(n)


def decompose(
    role: str, products: list[Product], order: Array, less: UnitEffects | None = None
) -> Decomposition:
    """The basis of these columns, with the data's rows in ``order``.

    ``less`` are fixed effects to take out of the covariates, which changes no fit that has them.
    """
    places = np.argsort([product.moves for product in products], kind="stable")
    matrix = fill([products[j] for j in places], order)
    if less is not None:
        covariates = [bool(products[j].pieces) and not products[j].moves for j in places]
        matrix[covariates] = without_effects(less, matrix[covariates])
    whole = np.array([_is_whole(row[:32]) and _is_whole(row) for row in matrix])
    full = triangle(matrix)
    with np.errstate(over="ignore", invalid="ignore"):
        norms = np.linalg.norm(full, axis=0)
    extreme = ~np.isfinite(norms) | ((norms < 1e-140) & full.any(axis=0))
    if extreme.any():
        name = products[places[extreme.argmax()]].name
        raise DoseResponseError(
            f"The column {name} of the {role} formula is too large or too small to compute "
            "with. Rescale it."
        )
    keep, r, dropped = independent_columns(full, norms)
    if not keep:
        raise DoseResponseError(
            f"Every column of the {role} formula is 0 in all rows. Add an intercept."
        )
    for new, old in enumerate(keep):
        if new != old:
            matrix[new] = matrix[old]
    # The view would keep the dropped columns alive, which matters only if they are many.
    rows = matrix[: len(keep)].copy() if 4 * len(dropped) > len(keep) else matrix[: len(keep)]
    r, inverse = _orthonormalise(rows, r)

    back = np.argsort(places[keep])
    kept = [products[j] for j in places[keep][back]]
    basis = DesignMatrix(
        rows=rows,
        names=tuple(product.name for product in kept),
        to_raw=inverse[back],
        from_raw=r[:, back],
        moves=np.array([product.moves for product in kept]),
        whole=whole[keep][back],
        variables=tuple(product.variables for product in kept),
    )
    aliases = [
        Alias(products[places[j]], np.pad(coef, (0, len(keep) - len(coef)))[back], size)
        for j, coef, size in dropped
    ]
    return Decomposition(basis, kept, aliases)


def _is_whole(values: Array) -> bool:
    return bool((values == np.rint(values)).all())


def independent_columns(
    full: Array, norms: Array
) -> tuple[list[int], Array, list[tuple[int, Array, float]]]:
    """Keep each column that adds to those before it: their positions and R, and the others."""
    p = len(full)
    q, r, inverse = np.zeros((3, p, p))
    keep: list[int] = []
    dropped = []
    for j, column in enumerate(full.T):
        k = len(keep)
        along, rest = project(q[:k], column)
        coef = inverse[:k, :k] @ along
        length = np.linalg.norm(rest)
        size = float(norms[j] + np.abs(coef) @ norms[keep])
        if length <= _ALIASED * size:
            dropped.append((j, coef, size))
            continue
        q[k], r[:k, k], r[k, k] = rest / length, along, length
        inverse[:k, k], inverse[k, k] = -coef / length, 1 / length
        keep.append(j)
    return keep, r[: len(keep), : len(keep)], dropped


def project(units: Array, vector: Array) -> tuple[Array, Array]:
    """Coordinates along orthonormal rows, and the rest. The second pass removes rounding."""
    along = units @ vector
    rest = vector - along @ units
    again = units @ rest
    return along + again, rest - again @ units


def _orthonormalise(rows: Array, r: Array) -> tuple[Array, Array]:
    """Divide ``rows`` by R in place; return the final R and its inverse."""
    p, n = rows.shape
    identity = np.eye(p)
    inverse = np.linalg.inv(r)
    gram = np.zeros((p, p))
    for chunk in _chunks(rows):
        chunk[:] = block = inverse.T @ chunk
        gram += block @ block.T
    gram /= n
    if np.abs(gram - identity).max() < 1e-13:
        return r, inverse
    # An ill-conditioned R leaves the rows only nearly orthonormal, which Cholesky can finish.
    second = np.linalg.cholesky(gram).T
    undo = np.linalg.inv(second)
    for chunk in _chunks(rows):
        chunk[:] = undo.T @ chunk
    return second @ r, inverse @ undo
