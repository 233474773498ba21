"""Evaluate the formulas at doses other than the observed ones."""

from __future__ import annotations

import numpy as np

from .._errors import DoseResponseError
from .._types import Array
from .arrays import Counterfactual
from .basis import Decomposition, project, triangle
from .curve import CurveTerms
from .factors import Factor
from .limits import MOST_CELLS
from .matrix import Piece, Product, multiply
from .moving import DoseFunctions

_NEW_DIRECTION = 1e-10
_STILL_ALIASED = 1e-8


class FormulaEvaluator:
    """The formulas' knots, levels and functions. Unlike a ``Design``, it does not pickle.

    Parameters
    ----------
    left : Factor
        The treatment formula's left side.
    shapes : list of Factor
        The outcome formula's factors of the dose alone, and such parts of its mixed factors.
    order : (n,) of int
        Sorts the caller's rows as the design's are.
    """

    def __init__(
        self,
        outcome: Decomposition,
        left: Factor,
        shapes: list[Factor],
        order: Array,
        curve_terms: CurveTerms | None,
    ) -> None:
        self._outcome, self._left, self._order = outcome, left, order
        self.curve_terms, self.functions = curve_terms, DoseFunctions(outcome, left)
        self._aliases = [alias for alias in outcome.aliases if alias.product.moves]
        self._moving = [product for product in outcome.kept if product.moves]
        self._moving += [alias.product for alias in self._aliases]
        self._shapes = [(factor, _spread(factor)) for factor in shapes]

    def dose_profile(self, doses: Array) -> Array:
        """(K, c): the functions of the dose alone in the outcome formula, in units of their SD."""
        doses = np.asarray(doses, dtype=float)
        blocks = [np.empty((len(doses), 0))]
        for factor, spread in self._shapes:
            values = factor.at(doses)
            if factor.levels is not None:
                values = values[:, None] == np.arange(factor.width)
            blocks.append(values / spread)
        return np.hstack(blocks)

    def counterfactual(self, doses: Array) -> Counterfactual:
        """The outcome design with every row's dose set to each of ``doses``."""
        doses = np.asarray(doses, dtype=float)
        basis = self._outcome.basis
        factors, raw = _expand(self._moving, doses, self._order)
        k, p = basis.n_fixed, len(basis.names)
        if self._aliases:
            self._check_identified(doses, factors, raw)
        to_basis = basis.to_raw[basis.moves]
        # R is triangular, so this is R[:k, :k] @ inv(R)[:k] without that product's rounding.
        fixed = np.eye(k, p) - basis.from_raw[:k, basis.moves] @ to_basis
        return Counterfactual(fixed, factors, raw[:, :, : p - k] @ to_basis)

    def _check_identified(self, doses: Array, factors: Array, raw: Array) -> None:
        """Dropping a column is harmless only if it repeats the others at these doses too."""
        basis = self._outcome.basis
        k, n_moving = basis.n_fixed, int(basis.moves.sum())
        for j, alias in enumerate(self._aliases, start=n_moving):
            constant = (basis.from_raw[:k, ~basis.moves] @ alias.coef[~basis.moves]) @ basis.rows[
                :k
            ]
            r = triangle(np.vstack([factors, constant]))
            gap = raw[:, :, :n_moving] @ alias.coef[basis.moves] - raw[:, :, j]
            error = np.linalg.norm(gap @ r[:, :-1].T + r[:, -1], axis=1)
            size = alias.size + np.linalg.norm(raw[:, :, j] @ r[:, :-1].T, axis=1)
            broken = error > _STILL_ALIASED * size
            if broken.any():
                raise DoseResponseError(
                    f"The outcome formula's column {alias.product.name} is constant or repeats "
                    f"other columns in the data, but not once {self._left.dose!r} is set to "
                    f"{doses[broken][0]:g}, so the outcome at that dose is not identified. Some "
                    "group has too few different doses for this term: merge or drop such "
                    "groups, or simplify the term."
                )


def _spread(factor: Factor) -> Array:
    if factor.levels is None:
        spread = factor.values.std(axis=0)
    else:
        share = np.bincount(factor.values, minlength=factor.width) / len(factor.values)
        spread = np.sqrt(share * (1 - share))
    constant = factor.levels is None and np.ptp(factor.values, axis=0) == 0
    return np.where(constant | (spread == 0), 1.0, spread)


def _expand(products: list[Product], doses: Array, order: Array) -> tuple[Array, Array]:
    """(m, n) and (K, m, c) arrays, whose product over m is each column at each dose."""
    used = dict.fromkeys(piece.factor for product in products for piece in product.pieces)
    alone = {factor: factor.at(doses) for factor in used if factor.moves and not factor.mixed}
    by_rest: dict[frozenset[Piece], list[int]] = {}
    rests: dict[frozenset[Piece], list[Piece]] = {}
    scales = np.empty((len(doses), len(products)))
    for j, product in enumerate(products):
        scales[:, j] = multiply((p for p in product.pieces if p.factor in alone), alone)
        rest = [piece for piece in product.pieces if piece.factor not in alone]
        rests.setdefault(frozenset(rest), rest)
        by_rest.setdefault(frozenset(rest), []).append(j)
    mixed = [key for key in rests if any(piece.factor.mixed for piece in key)]
    plain = [key for key in rests if key not in mixed]
    units, loadings = _compress([rests[key] for key in mixed], doses, len(order))

    factors = np.empty((len(plain) + len(units), len(order)))
    raw = np.zeros((len(doses), len(factors), len(products)))
    for i, key in enumerate(plain):
        factors[i] = multiply(rests[key])[order] if key else 1.0
        raw[:, i, by_rest[key]] = 1.0
    np.take(units, order, axis=1, out=factors[len(plain) :], mode="clip")
    for i, key in enumerate(mixed):
        raw[:, len(plain) :, by_rest[key]] = loadings[:, i, :, None]
    return factors, raw * scales[:, None, :]


def _compress(columns: list[list[Piece]], doses: Array, n: int) -> tuple[Array, Array]:
    """Orthonormal (m, n) rows that span these columns at all doses, and (K, c, m) coordinates."""
    used = dict.fromkeys(piece.factor for pieces in columns for piece in pieces)
    units, m = np.empty((4 if columns else 0, n)), 0
    found = {}
    for k, dose in enumerate(doses if columns else ()):
        values = {f: f.at(np.full(n, dose)) if f.mixed else f.values for f in used}
        for j, pieces in enumerate(columns):
            column = np.ascontiguousarray(multiply(pieces, values))
            along, rest = project(units[:m], column)
            length = np.linalg.norm(rest)
            if length > _NEW_DIRECTION * np.linalg.norm(column):
                if m == len(units):
                    units = _grown(units, pieces)
                units[m], along, m = rest / length, np.append(along, length), m + 1
            found[k, j] = along
    loadings = np.zeros((len(doses), len(columns), m))
    for (k, j), along in found.items():
        loadings[k, j, : len(along)] = along
    return units[:m], loadings


def _grown(units: Array, pieces: list[Piece]) -> Array:
    m, n = units.shape
    limit = MOST_CELLS // (2 * n)
    if m >= limit:
        term = ":".join(piece.factor.code for piece in pieces)
        raise DoseResponseError(
            f"The term {term} changes with the dose differently in every row: it needs more "
            f"than {limit:,} columns of {n:,} rows, the limit of {4e-9 * MOST_CELLS:g} GB. "
            "Write it as an interaction, such as bs(d, df=4):x, or use fewer strata and slides."
        )
    larger = np.empty((min(2 * m, limit), n))
    larger[:m] = units
    return larger
