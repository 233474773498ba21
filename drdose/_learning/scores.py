"""The learned scores, and the columns that they give the two models.

Each score starts from a pilot regression, which takes care of any link, offset and unit effects.
The learners then fit its working response by weighted least squares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._design import Design, DoseTerms
from .._design.added import as_observed, censoring_columns, dose_pieces, known_piece, widened
from .._design.matrix import Product
from .._linalg import least_squares
from .._moments import moments, quantiles, rank_spans, standardised
from .._outcome.fitted import SolvedRegression
from .._outcome.links import Link
from .._outcome.methods.base import solved
from .._outcome.regression import Regression, total_offset
from .._splines import COVARIATE_KNOTS, NaturalSpline
from .._strata.bends import DoseBends
from .._types import Array
from .folds import Folds
from .stack import Library, Stacked
from .task import Features, Task

OUTCOME, DOSE, CENSORING = "outcome score", "dose score", "censoring score"
# Of its mean. A row whose dμ/dη is less would have a wild working response.
_LEAST_SLOPE = 0.05
# On the coefficient of a standardised product, whose standard error is then a quarter of the noise.
_LEAST_INFORMATION = 16


@dataclass(frozen=True)
class Learning:
    """What was learned: for each score, the shares of these learners."""

    learners: tuple[str, ...]
    scores: tuple[Stacked, ...]
    n_folds: int


@dataclass(frozen=True)
class _Score:
    """``added`` is what the learners add to the formula, and ``whole`` their sum, standardised."""

    whole: Array
    added: Array
    stacked: Stacked


def learn(
    design: Design, terms: DoseTerms, link: Link, bends: DoseBends, library: Library
) -> tuple[Design, DoseTerms, Learning]:
    """Both models, with the scores' columns. Those stay fixed when rows are resampled."""
    folds, weights = Folds.of(design), design.weights
    features = Features.of(design.covariates, weights)

    def score(
        name: str, pilot: SolvedRegression, part: Array, formula: Array, of: Features = features
    ) -> _Score:
        """``part`` is the covariates' in the pilot's linear predictor."""
        (residual, slope), prior = pilot.residual_and_slope(), pilot.regression.weights
        size = np.maximum(np.abs(slope), _LEAST_SLOPE * np.average(np.abs(slope), weights=prior))
        response = part + residual / np.copysign(size, slope)
        task = Task.of(of, formula, response, prior * size, folds)
        added, stacked = library.stack(task, name)
        whole = task.scale * (task.response - task.residual) + added
        whole *= whole.std() > 1e-9 * task.scale  # A formula without covariates leaves rounding.
        return _Score(standardised(whole, weights), added, stacked)

    scores, x = {}, design.treatment.rows
    for name, regression in _dose_regressions(design).items():
        pilot = solved(regression, None)
        scores[name] = score(name, pilot, pilot.coef @ x, x)
    of_dose, shape = (
        {name: found.whole for name, found in scores.items()},
        _dose_columns(design, bends),
    )
    formula = design.outcome.rows[: design.outcome.n_fixed]
    outcome = score(
        OUTCOME, *_outcome_pilot(*terms.with_columns(design, of_dose, shape), link), formula
    )
    scores = {OUTCOME: outcome} | scores

    bent = _bent(of_dose[DOSE], weights, DOSE)
    for_dose = {name: found.added for name, found in scores.items()} | bent
    fixed = {OUTCOME: outcome.added} | of_dose | bent
    # Every score may change the dose's slope, and the jump at a point mass.
    moving, jumps = list(shape), shape[bends.n_smooth :]
    slopes = dict.fromkeys(scores, shape[:1])
    if _extrapolates(design, bends, of_dose[DOSE], bent, folds):
        # The outcome score then follows the dose, so its own spline would repeat these products.
        slopes |= {DOSE: [], OUTCOME: shape[: bends.n_smooth]}
    else:
        fixed |= _bent(outcome.whole, weights, OUTCOME)
    for name, found in scores.items():
        piece = known_piece(design, name, found.whole)
        moving += [Product(f"{p.name}:{name}", (*p.pieces, piece)) for p in slopes[name] + jumps]
    wholes, stacks = {n: s.whole for n, s in scores.items()}, [s.stacked for s in scores.values()]
    if design.recorded is not None and (lost := np.isnan(design.recorded)).any():
        matrix = as_observed(censoring_columns(design))
        pilot = solved(Regression(matrix.rows, 1.0 * lost, weights, None, Link("logit")), None)
        if design.dropout:
            features = Features.of(design.covariates | design.dropout, weights)
        found = score(CENSORING, pilot, np.zeros(len(lost)), formula, features)
        columns = dict(zip((p.name for p in shape), bends(design.dose).T, strict=True))
        columns |= wholes | {CENSORING: found.added}
        design = replace(design, censoring=widened(design, matrix, None, columns).basis)
        stacks.append(found.stacked)
    design, terms = terms.with_columns(design, fixed, moving)
    treatment = widened(design, design.treatment, design.treatment_effects, for_dose).basis
    learning = Learning(library.names, tuple(stacks), folds.count)
    return replace(design, treatment=treatment, scores=wholes), terms, learning


def _extrapolates(
    design: Design, bends: DoseBends, score: Array, bent: dict[str, Array], folds: Folds
) -> bool:
    """Whether the dose's product with its score all but repeats the splines of the two.

    Its coefficient then rests on a narrow band of rows, and the curve would multiply that noise by
    products far outside the band. The outcomes have no say, so that the intervals stay honest.
    """
    columns, weights = bends(design.dose).T, design.weights
    others = np.vstack([np.ones(len(score)), score, *bent.values(), columns])
    product = columns[0] * score
    left = moments(product - least_squares(others, product, weights) @ others, weights)[1]
    least = min(_LEAST_INFORMATION / (folds.copy.max() + 1), moments(product, weights)[1] / 10)
    return bool(left < least)


def _dose_regressions(design: Design) -> dict[str, Regression]:
    """Of the normal score of the dose's rank, which suits any family; and of each point mass."""
    x, effects, weights = design.treatment.rows, design.treatment_effects, design.weights
    elsewhere = weights * ~np.isin(design.dose, design.masses)
    codes, edges = rank_spans(design.dose, elsewhere)
    ranks = ndtri(np.clip((edges[:-1] + edges[1:]) / 2, 1e-4, 1 - 1e-4))[codes]
    found = {DOSE: Regression(x, ranks, elsewhere, None, Link("identity"), effects=effects)}
    for mass in design.masses:
        name, at_mass = f"score for {design.dose_name} = {mass:.12g}", 1.0 * (design.dose == mass)
        found[name] = Regression(x, at_mass, weights, None, Link("logit"), effects=effects)
    return found


def _outcome_pilot(design: Design, terms: DoseTerms, link: Link) -> tuple[SolvedRegression, Array]:
    """The fit, and each row's linear predictor at the median dose, without offset or effects."""
    x, weights, rows = design.outcome.rows, design.weights, design.off_mass
    offset, effects = total_offset(design.offset, design.exposure), design.outcome_effects
    fit = solved(Regression(x, design.y, weights, offset, link, effects=effects), None)
    median = quantiles(design.dose[rows], weights[rows], np.array([0.5]))
    fixed, factors, moving = terms.at_doses(design, median)
    return fit, (fixed @ fit.coef) @ x[: len(fixed)] + (moving[0] @ fit.coef) @ factors


def _dose_columns(design: Design, bends: DoseBends) -> list[Product]:
    dose = design.dose_name
    names = [f"spline({dose})[{j}]" for j in range(bends.n_smooth)]
    names += [f"{dose} == {mass:.12g}" for mass in bends.masses]
    return [
        Product(n, (piece,)) for n, piece in zip(names, dose_pieces(design, bends), strict=True)
    ]


def _bent(score: Array, weights: Array, name: str) -> dict[str, Array]:
    if not score.any():
        return {}
    _, *columns = NaturalSpline.of(score, weights, COVARIATE_KNOTS).columns(score)
    return {f"spline({name})[{j}]": column for j, column in enumerate(columns, start=1)}
