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
class Score:
    """``added`` is what the learners add to the formula, and ``whole`` their sum, standardised."""

    whole: Array
    added: Array


class Scorer:
    """Learns the scores of one data set, all in the same folds."""

    def __init__(self, design: Design, library: Library) -> None:
        self.folds, self._weights, self._library = Folds.of(design), design.weights, library
        self._features = Features.of(design.covariates, design.weights)
        self._stacks: list[Stacked] = []

    def __call__(
        self,
        name: str,
        pilot: SolvedRegression,
        part: Array,
        formula: Array,
        features: Features | None = None,
    ) -> Score:
        """``part`` is the covariates' in the pilot's linear predictor."""
        (residual, slope), prior = pilot.residual_and_slope(), pilot.regression.weights
        size = np.maximum(np.abs(slope), _LEAST_SLOPE * np.average(np.abs(slope), weights=prior))
        response = part + residual / np.copysign(size, slope)
        task = Task.of(features or self._features, formula, response, prior * size, self.folds)
        added, stacked = self._library.stack(task, name)
        self._stacks.insert(0 if name == OUTCOME else len(self._stacks), stacked)
        whole = task.scale * (task.response - task.residual) + added
        whole *= whole.std() > 1e-9 * task.scale  # A formula without covariates leaves rounding.
        return Score(standardised(whole, self._weights), added)

    def with_censoring(self, design: Design, formula: Array, columns: dict[str, Array]) -> Design:
        """If some outcomes are unknown, the model of that gets a score, and these columns."""
        if design.recorded is None or not (lost := np.isnan(design.recorded)).any():
            return design
        matrix, weights = as_observed(censoring_columns(design)), design.weights
        pilot = solved(Regression(matrix.rows, 1.0 * lost, weights, None, Link("logit")), None)
        features = (
            Features.of(design.covariates | design.dropout, weights) if design.dropout else None
        )
        found = self(CENSORING, pilot, np.zeros(len(lost)), formula, features)
        columns = columns | {CENSORING: found.added}
        return replace(design, censoring=widened(design, matrix, None, columns).basis)

    @property
    def learning(self) -> Learning:
        return Learning(self._library.names, tuple(self._stacks), self.folds.count)


def learn(
    design: Design, terms: DoseTerms, link: Link, bends: DoseBends, library: Library
) -> tuple[Design, DoseTerms, Learning]:
    """Both models, with the scores' columns. Those stay fixed when rows are resampled."""
    score, weights = Scorer(design, library), design.weights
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
    if _extrapolates(design, bends, of_dose[DOSE], bent, score.folds):
        # The outcome score then follows the dose, so its own spline would repeat these products.
        slopes |= {DOSE: [], OUTCOME: shape[: bends.n_smooth]}
    else:
        fixed |= _bent(outcome.whole, weights, OUTCOME)
    for name, found in scores.items():
        piece = known_piece(design, name, found.whole)
        moving += [Product(f"{p.name}:{name}", (*p.pieces, piece)) for p in slopes[name] + jumps]
    wholes = {name: found.whole for name, found in scores.items()}
    columns = dict(zip((p.name for p in shape), bends(design.dose).T, strict=True))
    design = score.with_censoring(design, formula, columns | wholes)
    design, terms = terms.with_columns(design, fixed, moving)
    treatment = widened(design, design.treatment, design.treatment_effects, for_dose).basis
    return replace(design, treatment=treatment, scores=wholes), terms, score.learning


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
