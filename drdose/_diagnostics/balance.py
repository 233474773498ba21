"""Whether weighting by the treatment model removes each covariate's tie to the dose."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._design import Design
from .._errors import BalanceWarning, Note
from .._sampling import Sampling
from .._types import Array
from .ranking import FALSE_ALARMS

_MOST_CORRELATION = 0.1
_GROSS_CORRELATION = 0.3
_MOST_NAMED = 5


@dataclass(frozen=True)
class Balance:
    """Each covariate's correlation with the dose in the strata, before and after weighting."""

    names: tuple[str, ...]
    before: Array
    after: Array


def balance(
    design: Design, cuts: Array, kappa: Array, central: Array, has_spread: bool
) -> tuple[Balance, list[Note]]:
    """In the ``central`` ones of the strata that ``cuts`` bound."""
    notes, counts = [], np.diff(cuts)
    inside = cuts[0] + np.flatnonzero(np.repeat(central, counts))
    # 1/π, stabilised so that each stratum keeps the weight that it had.
    weights = (design.weights * kappa)[inside]
    starts = np.cumsum(counts[central]) - counts[central]
    restore = np.add.reduceat(design.weights[inside], starts) / np.add.reduceat(weights, starts)
    weights *= np.repeat(restore, counts[central])
    before = _correlation(design.dose[inside], design.weights[inside], Sampling(len(weights)))
    after = _correlation(design.dose[inside], weights, design.sampling.take(inside))

    found: dict[str, tuple[float, ...]] = {}
    modelled = {}
    for basis in filter(None, (design.treatment, design.scale, design.outcome)):
        pairs = zip(basis.names, basis.variables, strict=True)
        wanted = [bool(named) and name not in found for name, named in pairs] & ~basis.moves
        if not wanted.any():
            continue
        for name, column, use in zip(basis.names, basis.raw(), wanted, strict=True):
            if use and np.ptp(column) > 1e-12 * np.abs(column).max():
                found[name] = (*before(column[inside]), *after(column[inside]))
                modelled[name] = (
                    bool(design.scores)
                    or basis is design.treatment
                    or _spans(design.treatment.rows, column)
                )
    for name, score in design.scores.items():
        if score.any():
            found[name], modelled[name] = (*before(score[inside]), *after(score[inside])), True
    names = tuple(found)
    unweighted, plain_err, weighted, std_err = np.array(list(found.values())).reshape(-1, 4).T

    critical = -ndtri(FALSE_ALARMS / 2 / max(len(names), 1))
    # A few dominant weights make any imbalance look like chance, but a gross one still matters.
    gross = np.maximum(_GROSS_CORRELATION, 2 * critical * plain_err)
    off = np.flatnonzero(np.abs(weighted) > np.clip(critical * std_err, _MOST_CORRELATION, gross))
    if off.size:
        worst = off[np.argsort(-np.abs(weighted[off]))][:_MOST_NAMED]
        listed = ", ".join(f"{names[j]} ({weighted[j]:.2f})" for j in worst)
        more = f" and {off.size - worst.size} more" if off.size > worst.size else ""
        # From a column's name to its term's, as g for g[T.b].
        terms = (
            re.sub(r"\[[^][]*\](?=:|$)", "", names[j]) for j in worst if not modelled[names[j]]
        )
        absent = " + ".join(dict.fromkeys(terms))
        remedy = f"Add {absent} to the treatment formula."
        if design.scores:
            remedy = "If overlap() shows many trimmed weights, compare with trim=0.99."
        elif not absent:
            remedy = (
                "The treatment formula already has such a term, so its form or the distribution is "
                "misspecified, or a few weights dominate. Try a spline or an interaction, "
                f"{'treatment_scale, ' * has_spread}or another treatment_family. Check overlap()."
            )
        notes.append(
            Note.warning(
                BalanceWarning,
                f"After weighting, {design.dose_name} is still correlated with {listed}{more}, so "
                f"the estimates depend on the outcome model. {remedy} See balance().",
                "balance",
            )
        )
    return Balance(names, unweighted, weighted), notes


def _spans(rows: Array, column: Array) -> bool:
    """Whether the column is a combination of these orthonormal rows, under whatever name."""
    return bool((column - (rows @ column / len(column)) @ rows).std() < 1e-8 * column.std())


def _correlation(
    dose: Array, weights: Array, sampling: Sampling
) -> Callable[[Array], tuple[float, float]]:
    """Gives a column's correlation with the dose, and its standard error if the true one is 0."""
    share = weights / weights.sum()

    def standardised(values: Array) -> Array:
        centred = values - share @ values
        return centred / np.sqrt(share @ centred**2)

    def of(column: Array) -> tuple[float, float]:
        if np.ptp(column) == 0:
            return np.nan, np.nan
        terms = weighted_dose * standardised(column)
        return float(terms.sum()), float(np.sqrt(sampling.covariance(terms[None])[0, 0]))

    weighted_dose = share * standardised(dose)
    return of
