"""The factors that group the rows: a panel's units, and the ``cluster`` option."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._data.rows import FEWEST_ROWS, GROUP, Rows
from .._data.source import DataSource
from .._effects import UnitEffects
from .._effects.solver import without_effects
from .._errors import DoseResponseError
from .._formula.bars import EffectTerms
from .._linalg import independent
from .._sampling import Sampling, clustered
from .._types import Array
from .basis import Decomposition, decompose, independent_columns, triangle
from .design import PanelDesign
from .matrix import Product, fill

# Shares of a column's variance that are left after the effects. The fits work with cross-products,
# which lose digits below the first, and cannot tell a column from none below the second.
_FAINT, _UNRESOLVED = 1e-6, 1e-10
# Rounding error as a multiple of the 1e-13 of its size that aliases a column: after the effects'
# solver; and on top of that if it was stored in single precision, but at most 1e-5 of its SD.
_DOUBLE, _SINGLE, _MOST_SINGLE = 10, 1e5, 1e7
_CLUSTER = GROUP + " cluster "


def factor_codes(terms: EffectTerms, extras: Mapping[str, Array]) -> list[Array]:
    """Each factor's levels, numbered in order of first appearance."""
    return [combined(*(extras[GROUP + name] for name in columns)) for columns in terms.factors]


def combined(first: Array, *others: Array) -> Array:
    codes = pd.factorize(first)[0]
    for other in others:
        codes = pd.factorize(codes * len(codes) + pd.factorize(other)[0])[0]
    return codes


def usable_rows(
    rows: Rows, terms: dict[str, EffectTerms], dose: str, masses: Array | None, for_slopes: bool
) -> tuple[Rows, PanelDesign]:
    """Without the rows that fixed effects fit exactly, or leave no other dose to get.

    Slopes keep the latter, which inform the other effects and the covariates.
    """
    for name in {name for own in terms.values() for columns in own.factors for name in columns}:
        if name == dose:
            raise DoseResponseError(
                f"The dose {dose!r} cannot be a factor of the unit effects. Name the column that "
                "identifies the units."
            )
    fixed = {role: factor_codes(own, rows.extras) for role, own in terms.items() if not own.random}
    keep, doses = np.ones(len(rows.index), dtype=bool), rows.columns[dose].values
    n_singletons = n_unchanging = n_unchanging_rows = 0
    while fixed and keep.any():
        alone = [np.bincount(c, keep)[c] == 1 for factors in fixed.values() for c in factors]
        dropped = keep & np.any(alone, axis=0)
        n_singletons += int(dropped.sum())
        if not dropped.any() and "treatment" in fixed and not for_slopes:
            units = max(fixed["treatment"], key=np.max)
            dropped = keep & ~varies_within(doses, units, keep)[units]
            if masses is not None:
                dropped |= keep & one_sided(doses, masses, fixed["treatment"], keep)
            n_unchanging += len(np.setdiff1d(units[dropped], units[keep & ~dropped]))
            n_unchanging_rows += int(dropped.sum())
        if not dropped.any():
            break
        keep &= ~dropped
    baseline = _baseline(doses, max(next(iter(fixed.values())), key=np.max)) if fixed else None
    panel = PanelDesign(terms, {}, n_singletons, n_unchanging, n_unchanging_rows, baseline)
    if keep.sum() < FEWEST_ROWS and masses is not None:
        raise DoseResponseError(
            f"Beside point_mass={masses.tolist()}, the treatment formula's fixed effects leave "
            f"{keep.sum()} of {len(keep):,} rows. Each level needs rows at every point mass, and "
            f"at two other values of {dose!r}. "
            + (
                "Keep the effects in the outcome formula alone."
                if baseline is None
                else panel.first_differences
            )
        )
    if keep.sum() < FEWEST_ROWS:
        cluster = next(iter(terms.values())).factors[0][0]
        raise DoseResponseError(
            f"Fixed effects of {panel.unit!r} leave {keep.sum()} of {len(keep):,} rows: "
            f"{n_singletons:,} are alone in their level, and {n_unchanging_rows:,} belong to units "
            f"whose {dose!r} never changes. They need units that are seen at several doses. "
            f"Otherwise leave them out, and pass cluster={cluster!r}."
        )
    return (rows if keep.all() else rows.take(keep)), panel


def _baseline(doses: Array, units: Array) -> float | None:
    """Units with a single row say nothing about it."""
    values, counts = np.unique(doses, return_counts=True)
    common, several = values[counts.argmax()], np.bincount(units) > 1
    seen = np.bincount(units, doses == common) > 0
    fits = seen & ~varies_within(doses, units, doses != common)
    return float(common) if several.any() and fits[several].all() else None


def one_sided(doses: Array, masses: Array, factors: list[Array], keep: Array) -> Array:
    """The rows of levels that are never at some point mass, or have under two other doses."""
    others, found = keep & ~np.isin(doses, masses), np.zeros(len(doses), dtype=bool)
    for codes in factors:
        seen = [np.bincount(codes, keep & (doses == mass)) > 0 for mass in masses]
        found |= ~np.all([*seen, varies_within(doses, codes, others)], axis=0)[codes]
    return found


def varies_within(values: Array, units: Array, rows: Array | slice = slice(None)) -> Array:
    """For each unit, whether these of its rows differ."""
    some = np.zeros(units.max() + 1)
    some[units[rows]] = values[rows]
    return np.bincount(units[rows], values[rows] != some[units[rows]], len(some)) > 0


def beside_effects(
    role: str,
    products: list[Product],
    part: Decomposition,
    order: Array,
    effects: UnitEffects,
    terms: EffectTerms,
) -> tuple[Decomposition, list[Product]]:
    """The basis without the covariates that fixed effects absorb, and those."""
    lost: list[Product] = []
    faint = _faint(part, effects, _FAINT)
    if any(not product.moves for product in faint):
        lost = _absorbed([p for p in part.kept if p.pieces and not p.moves], order, effects)
        dropped = lost + [alias.product for alias in part.aliases if not alias.product.moves]
        # Beside its own differences between levels, a faint covariate would drown in rounding.
        drowns = any(not product.moves and product not in lost for product in faint)
        kept = [product for product in products if product not in dropped]
        part = decompose(role, kept, order, effects if drowns else None)
    for product in _faint(part, effects, _UNRESOLVED) if any(p.moves for p in faint) else ():
        if product.moves:
            raise DoseResponseError(
                f"The fixed effects of {' + '.join(terms.names)} absorb the outcome formula's "
                f"{product.name}, so the dose's effect is not identified: within their levels it "
                f"has under {_UNRESOLVED:g} of its variance, beyond the other terms. Remove that "
                "term or those effects, or use a random intercept. If the dose does vary within "
                "levels, subtract each level's mean from it."
            )
    return part, lost


def _faint(part: Decomposition, effects: UnitEffects, share: float) -> list[Product]:
    """The columns that the effects and the columns before them leave under this share of."""
    within = without_effects(effects, part.basis.rows[1:])
    useful = independent(within @ within.T / within.shape[1], share)
    return list(compress(sorted(part.kept, key=lambda product: product.moves)[1:], ~useful))


def _absorbed(covariates: list[Product], order: Array, effects: UnitEffects) -> list[Product]:
    """Those of which the effects and the covariates before them leave only rounding error."""
    columns = fill(covariates, order)
    sizes = np.sqrt(np.mean(columns**2, axis=1))
    for j, product in enumerate(covariates):
        stored = (c for piece in product.pieces for c in piece.factor.columns.values())
        if any(column.narrow is not None for column in stored):
            sizes[j] = max(sizes[j], min(_SINGLE * sizes[j], _MOST_SINGLE * columns[j].std()))
    kept = independent_columns(triangle(without_effects(effects, columns)), _DOUBLE * sizes)[0]
    return [product for j, product in enumerate(covariates) if j not in kept]


def cluster_options(cluster: Any, table: DataSource) -> dict[str, Any]:
    """The vectors to read, by their factor and their place in it.

    A list too short to be the rows' labels names the factors, and "a:b" combines two columns.
    """
    listed = isinstance(cluster, list | tuple) and 0 < len(cluster) < FEWEST_ROWS
    if listed and len(cluster) > 2:
        raise DoseResponseError(
            f"cluster has {len(cluster)} entries. Pass one column's name, two for two-way "
            "clustering, or a label for each row."
        )
    found: dict[str, Any] = {}
    for j, factor in enumerate(cluster if listed else [cluster]):
        joined = isinstance(factor, str) and table.find(factor) is None
        parts = [part.strip() for part in re.split("[:^]", factor)] if joined else [factor]
        found |= {f"{_CLUSTER}{j}.{k}": part for k, part in enumerate(parts)}
    return found


def sampling_design(
    n: int, extras: Mapping[str, Array], labels: Mapping[str, str], panel: PanelDesign | None
) -> tuple[Sampling, dict[str, str]]:
    """The design of n rows, and the names of the options in use."""
    names = {option: name for option, name in labels.items() if not option.startswith(GROUP)}
    keys = [[key for key in extras if key.startswith(f"{_CLUSTER}{j}.")] for j in range(2)]
    factors = tuple(combined(*(extras[key] for key in each)) for each in keys if each)
    if factors:
        names["cluster"] = " and ".join(":".join(labels[k] for k in each) for each in keys if each)
    elif panel is not None:
        factors = (factor_codes(next(iter(panel.terms.values())), extras)[0],)
        names["cluster"] = panel.unit
    if not all(codes.any() for codes in factors):
        raise DoseResponseError(
            f"cluster ({names['cluster']}) puts all rows in one cluster. At least 2 are needed: "
            "leave it out, or cluster at a finer level."
        )
    return clustered(n, *factors), names
