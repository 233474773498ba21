"""Evaluate the formulas, a ``curve_basis`` among them, at doses other than the observed ones."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from joblib import wrap_non_picklable_objects

from .._data.columns import Variable
from .._errors import DoseResponseError
from .._formula.factors import Factor
from .._formula.limits import MOST_CELLS, MOST_CURVE_COLUMNS
from .._formula.names import Expression
from .._formula.syntax import Formula
from .._linalg import independent
from .._types import Array
from .._wording import listed
from . import roles
from .added import dose_pieces, known_piece, widened
from .basis import Decomposition, project, triangle
from .design import Design
from .matrix import Piece, Product, lay_out, multiply
from .order import inverted

_NEW_DIRECTION = 1e-10
_STILL_ALIASED = 1e-8

# The outcome design at K other doses, without a (K, n, p) array: fixed (f, p), factors (m, n) and
# moving (K, m, p). In the design's coordinates, row i at the k-th dose is
#     rows[:f, i] @ fixed + factors[:, i] @ moving[k].
Counterfactual = tuple[Array, Array, Array]


def check_dose_alone(formula: Formula, expressions: Mapping[str, Expression], dose: str) -> None:
    for code in formula.codes:
        others = [name for name in expressions[code].names if name != dose]
        if others:
            raise DoseResponseError(
                f"The term {code} of curve_basis uses {listed(others)}. The curve is a function of "
                f"the dose {dose!r} alone: covariates belong in the outcome formula."
            )


class CurveTerms:
    """The formula's columns, with the knots and levels that ``doses`` give them."""

    def __init__(
        self, formula: Formula, expressions: Mapping[str, Expression], name: str, doses: Array
    ) -> None:
        columns = {name: Variable(doses)}
        self._factors = {code: Factor(expressions[code], columns, name) for code in formula.codes}
        for factor in self._factors.values():
            roles.check_rowwise(factor, doses, np.argsort(doses))
        self._products = lay_out(formula, self._factors, len(doses))
        if len(self._products) > MOST_CURVE_COLUMNS:
            raise DoseResponseError(
                f"curve_basis has {len(self._products):,} columns, and the limit is "
                f"{MOST_CURVE_COLUMNS}. A curve needs a stratum for each: use fewer terms or "
                "knots, or curve_basis='spline'."
            )
        self.names = tuple(product.name for product in self._products)

    def at(self, doses: Array) -> Array:
        """(K, columns)."""
        values = {factor: factor.at(doses) for factor in self._factors.values()}
        ones = np.ones(len(doses))
        return np.column_stack([ones * multiply(p.pieces, values) for p in self._products])


class DoseTerms:
    """The formulas' functions of the dose, with copies of the columns that those need.

    Parameters
    ----------
    shapes
        The outcome formula's factors of the dose alone, and such parts of its mixed factors.
    left, curve
        The treatment formula's left side; and any ``curve_basis`` formula, with its factors.
    other_lefts, modifier
        Of slopes: the left sides of any further treatment formulas, and the modifier's columns.
    """

    _scale: Factor

    def __init__(
        self,
        outcome: Decomposition,
        shapes: list[Factor],
        left: Expression,
        curve: tuple[Formula, Mapping[str, Expression]] | None,
        other_lefts: list[Factor],
        modifier: list[Product],
    ) -> None:
        self._other_lefts, self.modifier = other_lefts, modifier
        self._set_columns(outcome)
        factors = {piece.factor for product in self._moving for piece in product.pieces}
        for factor in factors:
            factor.detach()
        self._shapes = [(factor, _spread(factor)) for factor in shapes]
        self._left, self._curve = left, curve
        self.calls_users_code = any(factor.calls_users_code for factor in factors)

    def _set_columns(self, outcome: Decomposition) -> None:
        self._kept = [product for product in outcome.kept if product.moves]
        self._aliases = [alias for alias in outcome.aliases if alias.product.moves]
        self._moving = [*self._kept, *(alias.product for alias in self._aliases)]

    def with_columns(
        self, design: Design, fixed: Mapping[str, Array], moving: list[Product]
    ) -> tuple[Design, DoseTerms]:
        """With further columns in the outcome model."""
        part = widened(design, design.outcome, design.outcome_effects, fixed, moving, self._moving)
        found = _restored(vars(self))
        found._set_columns(part)
        return replace(design, outcome=part.basis), found

    def in_steps(
        self, design: Design, steps: Callable[[Array], Array], doses: Array
    ) -> tuple[Design, DoseTerms]:
        """With ``steps``, the indicators of all categories but the first, in the dose's place.

        Whatever a term multiplies the dose by, it multiplies those by. ``doses`` has one of each.
        """
        n, name = len(design.y), design.dose_name
        factors = np.vstack(
            [np.ones(n), _expand(self._moving, doses, inverted(design.position))[0]]
        )
        factors /= np.maximum(np.sqrt(np.mean(factors**2, axis=1, keepdims=True)), 1e-150)
        factors = factors[independent(factors @ factors.T / n, _STILL_ALIASED)]
        fixed = {f"modifier {j}": factor for j, factor in enumerate(factors)}
        moving = [
            Product(f"{name}[{k}]" + f":{label}" * bool(j), (step, known_piece(design, label, x)))
            for j, (label, x) in enumerate(fixed.items())
            for k, step in enumerate(dose_pieces(design, steps), start=1)
        ]
        plain = design.outcome.among(np.flatnonzero(~design.outcome.moves))
        part = widened(design, plain, design.outcome_effects, fixed, moving)
        if part.basis.moves.sum() < len(moving):
            raise DoseResponseError(
                f"The outcome formula cannot tell the categories of {name} apart. Either it lets "
                f"their effects vary with a covariate, of which some category lacks a level; or "
                "its covariates or fixed effects determine the category. Use fewer categories, "
                "merge rare levels, or take that term out."
            )
        found = _restored(vars(self))
        found._set_columns(part)
        return replace(design, outcome=part.basis), found

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain pickle cannot take compiled code, so this goes through joblib's cloudpickle.

        If that fails too, the copy is empty, and serves a curve that has been laid out already.
        """
        try:
            code = pickle.dumps(wrap_non_picklable_objects(vars(self), keep_wrapper=False))
        except Exception:  # whatever a user's function may hold
            code = pickle.dumps({})
        return _restored, (code,)

    def check_whole(self) -> None:
        if not vars(self):
            raise DoseResponseError(
                "This model's formulas use a function that could not be pickled, and this fit "
                "must run it. Build the model again in this process."
            )

    def beside_masses(self, design: Design) -> DoseTerms:
        """With the treatment formula's left side, learnt from the doses at no point mass.

        The family describes only those, so log(d) may meet no zero.
        """
        found, doses = _restored(vars(self)), design.dose[design.off_mass]
        found._scale = Factor(self._left, {design.dose_name: Variable(doses)}, design.dose_name)
        roles.check_transform(found._scale, doses, np.arange(len(doses)))
        found.calls_users_code |= found._scale.calls_users_code
        return found

    def transform(self, doses: Array) -> Array:
        """The treatment formula's left side at these doses; nan or inf where it is undefined."""
        doses = np.asarray(doses, dtype=float)
        if self._scale.bare or not doses.size:
            return doses
        return self._scale.evaluate(doses.ravel()).reshape(doses.shape)

    def left_sides(self, design: Design) -> Array:
        """Of all treatment formulas, (doses, n)."""
        pairs = zip(self._other_lefts, design.other_doses, strict=True)
        others = (left.evaluate(dose.values)[:, 0] for left, dose in pairs)
        return np.array([self.transform(design.dose), *others])

    def curve_terms(self, design: Design) -> CurveTerms | None:
        doses = design.dose[design.off_mass]
        return self._curve and CurveTerms(*self._curve, design.dose_name, doses)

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

    def at_doses(self, design: Design, doses: Array) -> Counterfactual:
        """With every row's dose set to each of ``doses`` in turn.

        m is 0 if the formula has no dose, and 1 (a row of ones) if no term mixes it with a
        covariate.
        """
        doses, basis = np.asarray(doses, dtype=float), design.outcome
        factors, raw = _expand(self._moving, doses, inverted(design.position))
        k, p = basis.n_fixed, len(basis.names)
        if self._aliases:
            self._check_identified(design, doses, factors, raw)
        to_basis = basis.to_raw[basis.moves]
        # R is triangular, so this is R[:k, :k] @ inv(R)[:k] without that product's rounding.
        fixed = np.eye(k, p) - basis.from_raw[:k, basis.moves] @ to_basis
        return fixed, factors, raw[:, :, : p - k] @ to_basis

    def at_new_doses(self, design: Design, doses: Array, remedy: str) -> Counterfactual:
        """With each row's dose set to its own of ``doses``: its columns, plus their change."""
        basis, doses = design.outcome, doses[design.position]
        factors = {piece.factor for product in self._kept for piece in product.pieces}
        values = {f: f.at(doses, remedy) if f.moves else f.values for f in factors}
        changes = [multiply(p.pieces, values) - multiply(p.pieces) for p in self._kept]
        changes_in_order = np.reshape(changes, (-1, len(doses))).take(inverted(design.position), 1)
        return np.eye(len(basis.names)), changes_in_order, basis.to_raw[basis.moves][None]

    def _check_identified(self, design: Design, doses: Array, factors: Array, raw: Array) -> None:
        """Dropping a column is harmless only if it repeats the others at these doses too."""
        basis = design.outcome
        k, n_moving = basis.n_fixed, int(basis.moves.sum())
        for j, alias in enumerate(self._aliases, start=n_moving):
            loadings = basis.from_raw[:k, ~basis.moves] @ alias.coef[~basis.moves]
            r = triangle(np.vstack([factors, loadings @ basis.rows[:k]]))
            gap = raw[:, :, :n_moving] @ alias.coef[basis.moves] - raw[:, :, j]
            error = np.linalg.norm(gap @ r[:, :-1].T + r[:, -1], axis=1)
            size = alias.size + np.linalg.norm(raw[:, :, j] @ r[:, :-1].T, axis=1)
            broken = error > _STILL_ALIASED * size
            if broken.any():
                raise DoseResponseError(
                    f"The outcome formula's column {alias.product.name} is constant or repeats "
                    f"other columns in the data, but not once {design.dose_name!r} is set to "
                    f"{doses[broken][0]:g}, so the outcome at that dose is not identified. Some "
                    "group has too few different doses for this term: merge or drop such "
                    "groups, or simplify the term."
                )


def _restored(state: bytes | dict[str, Any]) -> DoseTerms:
    found = object.__new__(DoseTerms)
    vars(found).update(pickle.loads(state) if isinstance(state, bytes) else state)
    return found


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
