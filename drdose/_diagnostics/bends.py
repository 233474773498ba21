"""The terms by which an outcome formula could bend, and how much its residuals ask for each."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._design import Design
from .._effects import EffectSolver
from .._inference.wald import wald
from .._linalg import gram, independent, slices, solve
from .._moments import moments, standardised
from .._outcome.fitted import SolvedRegression
from .._outcome.panel import SolvedPanel
from .._splines import NaturalSpline
from .._strata.bends import DoseBends
from .._strata.categories import Categories
from .._types import Array
from .._wording import written
from .ranking import MOST_CHECKED_ROWS

LEVEL = 0.05
_KNOTS = np.array([0.05, 0.275, 0.5, 0.725, 0.95])  # Harrell's
_MOST_BENT, _MOST_CROSSED, _MOST_CURVED, _MOST_LABELS = 12, 6, 3, 12
_ROWS_PER_COLUMN = 8
_MOST_KEPT = 8
_ALIASED = 1e-6

Rows = slice | Array
OfRows = Callable[[Rows], Array]


@dataclass(frozen=True)
class Term:
    """As a formula would have it. Its columns are the products of a function of the dose, which
    takes K doses to a (1 or c, K) array, and one that takes some rows to a (1 or c, rows) array.
    """

    text: str
    of_dose: Callable[[Array], Array]
    of_rows: OfRows

    def at(self, dose: Array, rows: Rows) -> Array:
        return self.of_dose(dose[rows]) * self.of_rows(rows)


@dataclass(frozen=True)
class Bends:
    """The terms that the residuals ask for most, of ``n_tried``, after one Newton step.

    Attributes
    ----------
    coef : (terms + 1, their columns)
        With each term added alone, and last with all of them.
    taken : (their columns, p)
        The columns' regression on the formula's.
    pvalue
        Of each one's robust score test.
    rest
        On some ``rows``: what all of them add to the linear predictor that the fit does not hold.
    """

    terms: list[Term]
    coef: Array
    taken: Array
    pvalue: Array
    n_tried: int
    rows: slice
    rest: Array

    @property
    def overall_pvalue(self) -> float:
        """Bonferroni's."""
        return float(min(np.nan_to_num(self.pvalue, nan=1).min() * self.n_tried, 1))


def leaves_only_rounding(residual: Array, y: Array) -> bool:
    return bool(np.abs(residual).max() < 1e-8 * np.ptp(y))


def checked_rows(fit: SolvedRegression) -> slice:
    """Rows are sorted by dose, so every k-th row of a large sample is a fine stand-in for all."""
    n = len(fit.regression.y)
    return slice(None, None, 1 if fit.regression.effects else -(-n // MOST_CHECKED_ROWS))


def bends(
    design: Design, fit: SolvedRegression, of_dose: DoseBends | Categories | None
) -> Bends | None:
    """None if the formula has every such term already, or leaves no residual.

    Without ``of_dose``, the terms are of the covariates alone.
    """
    regression, (residual, slope) = fit.regression, fit.residual_and_slope()
    if leaves_only_rounding(residual, design.y):
        return None
    rows = checked_rows(fit)
    own, weights = regression.dense(rows), fit.working_weights(slope)[rows]
    terms, blocks, room = [], [], (len(weights) - len(own)) / _ROWS_PER_COLUMN
    for term in _candidates(design, of_dose, rows):
        if len(block := term.at(design.dose, rows)) <= room:
            terms.append(term)
            blocks.append(block)
            room -= len(block)
    if not terms:
        return None
    places = slices(np.cumsum([0, *map(len, blocks)]))
    columns = np.concatenate(blocks)
    del blocks
    size = np.sqrt(columns**2 @ weights) + 1e-150
    columns /= size[:, None]
    cross, taken = take_out(columns, own, weights, fit)
    scores = columns * (regression.weights * residual * np.sign(slope))[rows]
    total, sampling = scores.sum(axis=1), design.sampling.take(rows)
    # About their mean, as a survey takes them; and on an even scale, whatever the outcome's units.
    scores -= np.outer(total, design.weights[rows] / design.weights[rows].sum())
    spread = np.linalg.norm(scores, axis=1) + 1e-150
    scores /= spread[:, None]
    df = sampling.df or sampling.n - 1

    useful, pvalue = np.zeros(len(total), dtype=bool), np.full(len(terms), np.nan)
    gain = np.zeros(len(terms))
    for j, place in enumerate(places):
        useful[place] = independent(cross[place, place], _ALIASED)
        if (k := np.flatnonzero(useful[place]) + place.start).size:
            gain[j] = total[k] @ solve(cross[np.ix_(k, k)], total[k])
            pvalue[j] = wald(
                total[k] / spread[k], sampling.covariance(scores[k]), "", "", df
            ).pvalue
    tried = np.flatnonzero(gain > 0)
    kept = tried[np.lexsort((-gain[tried], np.nan_to_num(pvalue[tried], nan=1)))][:_MOST_KEPT]
    if not kept.size:
        return None
    each = [np.arange(len(total))[places[j]] for j in kept]
    every, coef = np.concatenate(each), np.zeros((len(kept) + 1, len(total)))
    for row, k in zip(coef, [*each, every], strict=True):
        k = k[independent(cross[np.ix_(k, k)], _ALIASED)]
        row[k] = solve(cross[np.ix_(k, k)], total[k])
    chosen, p = [terms[j] for j in kept], len(design.outcome.names)
    taken = (taken * size[:, None])[every, :p]
    return Bends(
        chosen, (coef / size)[:, every], taken, pvalue[kept], len(tried), rows, coef[-1] @ columns
    )


def take_out(
    columns: Array, own: Array, weights: Array, fit: SolvedRegression
) -> tuple[Array, Array]:
    """Leave in the columns what the fit's ``own`` and its unit effects do not explain.

    Returns the information on their coefficients, and their regression on ``own``.
    """
    size = np.sqrt(own**2 @ weights) + 1e-150
    own = own / size[:, None]
    left, plain, effects = own, columns, fit.regression.effects
    if effects is not None and isinstance(fit, SolvedPanel):
        solver, plain = (
            EffectSolver(effects, weights, fit.regression.weights, fit.ratio),
            columns.copy(),
        )
        left = own - effects.spread(solver(effects.sums(own * weights)))
        columns -= effects.spread(solver(effects.sums(columns * weights)))
    weighted = left * weights
    taken = (np.linalg.pinv(weighted @ own.T, 1e-11, hermitian=True) @ (weighted @ plain.T)).T
    columns -= taken @ left
    cross = gram(columns, weights) if plain is columns else (columns * weights) @ plain.T
    return cross, taken / size


def _candidates(
    design: Design, bends: DoseBends | Categories | None, rows: slice
) -> Iterator[Term]:
    """Splines of the dose and of each covariate; and products of those that matter most."""
    weights, dose, n = design.weights[rows], written(design.dose_name), len(design.y)
    mean, variance = moments(design.dose[rows], weights)

    def flat(doses: Array) -> Array:
        return np.ones((1, len(doses)))

    def linear(doses: Array) -> Array:
        return ((doses - mean) / variance**0.5)[None]

    def unwritten(text: str) -> str:
        """A spline's, with more degrees of freedom if the formula has that very one."""
        while (found := re.fullmatch(r"(.*df=)(\d+)\)", text)) and any(
            name.replace(" ", "").startswith(text.replace(" ", "")) for name in design.outcome.names
        ):
            text = f"{found[1]}{2 * int(found[2])})"
        return text

    if isinstance(bends, DoseBends):
        spline = f"cr({dose}, df={bends.n_smooth + 1})"
        texts = [unwritten(spline) if bends.n_smooth > 1 else dose]
        texts += [f"I({dose} == {mass:.12g})" for mass in bends.masses]
        ones = np.broadcast_to(1.0, (1, n))
        yield Term(" + ".join(texts), lambda doses: bends(doses).T, lambda rows: ones[:, rows])

    both = np.array([standardised(v[rows], weights) for v in (design.dose, design.y)]) * weights
    straight, bent, ties = {}, {}, {}
    for name, covariate in design.covariates.items():
        if covariate.plain and np.ptp(covariate.values[rows]) > 0:
            forms = _labels if covariate.labelled else _numbers
            straight[name], bent[name] = forms(written(name), covariate.values, weights, rows)
            ties[name] = round(
                float(np.linalg.norm(straight[name][1](rows) @ both.T)) / weights.sum(), 9
            )
    names = sorted(ties, key=lambda name: -ties[name])[:_MOST_BENT]
    for name in names:
        yield Term(unwritten(bent[name][0]), flat, bent[name][1])
    for text, columns in map(straight.__getitem__, names if bends else ()):
        of_dose = _stepped(bends, columns) if isinstance(bends, Categories) else linear
        yield Term(f"{dose}:{text}", of_dose, columns)
    for a, b in combinations(map(straight.__getitem__, names[:_MOST_CROSSED]), 2):
        term = Term(f"{a[0]}:{b[0]}", flat, _crossed(a[1], b[1]))
        if len(term.of_rows(slice(1))) <= _MOST_LABELS:
            yield term
    if not isinstance(bends, DoseBends) or bends.n_smooth == 1:
        return
    centre = weights @ bends(design.dose[rows]) / weights.sum()

    def curved(doses: Array) -> Array:
        return (bends(doses) - centre).T[: bends.n_smooth]

    # Where overlap is poor, a covariate's effect is carried from some doses to others.
    for text, columns in map(straight.__getitem__, names[:_MOST_CURVED]):
        if len(columns(slice(1))) == 1:
            yield Term(unwritten(f"{text}:{spline}"), curved, columns)


def _stepped(categories: Categories, columns: OfRows) -> Callable[[Array], Array]:
    """What multiplies a covariate: the categories' indicators; for many columns, their rank."""
    if len(columns(slice(1))) == 1:
        return lambda doses: categories.steps(doses).T
    return lambda doses: categories.codes(doses)[None] - len(categories.edges) / 2


def _numbers(name: str, values: Array, weights: Array, rows: slice) -> list[tuple[str, OfRows]]:
    """The text and columns of a covariate as it is, and bent."""
    spline, distinct = NaturalSpline.of(values[rows], weights, _KNOTS), np.unique(values[rows])

    def straight(rows: Rows) -> Array:
        return ((values[rows] - spline.mean) / spline.spread)[None]

    if len(distinct) <= len(_KNOTS):
        text = name if len(distinct) == 2 else f"C({name})"
        return [(name, straight), (text, _dummies(values, distinct[1:], weights, rows))]
    if len(spline.knots) < 3:  # Most rows share one value.
        spline = NaturalSpline.of(distinct, np.ones(len(distinct)), _KNOTS)
    # bs() puts its knots at the rows' quantiles, which may coincide, and cr() at the values'.
    kind = "bs" if np.diff(np.quantile(values[rows], np.linspace(0, 1, 4))).all() else "cr"
    bent = f"{kind}({name}, df=5)", lambda rows: np.array(spline.columns(values[rows]))
    return [(name, straight), bent]


def _labels(name: str, values: Array, weights: Array, rows: slice) -> list[tuple[str, OfRows]]:
    totals = np.bincount(values[rows], weights).round(6)
    common = np.argsort(-totals, kind="stable")[1 : min(np.count_nonzero(totals), _MOST_LABELS)]
    return [(f"C({name})", _dummies(values, common, weights, rows))] * 2


def _dummies(values: Array, levels: Array, weights: Array, rows: slice) -> OfRows:
    """Centred, and with unit variance."""
    share = ((values[rows] == levels[:, None]) @ weights / weights.sum())[:, None]
    return lambda rows: ((values[rows] == levels[:, None]) - share) / np.sqrt(share * (1 - share))


def _crossed(first: OfRows, second: OfRows) -> OfRows:
    def columns(rows: Rows) -> Array:
        product = first(rows)[:, None] * second(rows)
        return product.reshape(-1, product.shape[-1])

    return columns
