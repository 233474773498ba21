"""Whether a line describes the response, and whether the formulas leave the slopes a bias."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._design import Design
from ..._diagnostics.bends import LEVEL, bends, checked_rows, leaves_only_rounding, take_out
from ..._diagnostics.ranking import MATTERS
from ..._diagnostics.specification import SpecificationCheck
from ..._errors import FormulaWarning, InferenceWarning, Note, SpecificationWarning
from ..._inference.intervals import JointEstimate
from ..._inference.wald import sandwich_df
from ..._linalg import chunks, gram, independent
from ..._sampling import Sampling, sum_by_cluster
from ..._splines import COVARIATE_KNOTS, NaturalSpline
from ..._types import Array
from .equations import SolvedSlopes

_SOME_ROWS = 5000
_FEW_DF = 8
_FAR = 2  # standard errors
# A row or a cluster with this share of the information on a coefficient fits itself.
_MOST_LEVERAGE = 0.5


def by_unit(values: Array, sampling: Sampling) -> Array:
    """The (r, n) values, summed within any clusters: of two factors, the coarser."""
    factors = sampling.factors
    return sum_by_cluster(values, min(factors, key=np.max)) if factors else values


@dataclass(frozen=True)
class Curvature:
    """The coefficients of a dose's spline; and how far they would move each average slope."""

    coef: JointEstimate | None = None
    df: float = 0.0
    moves: Array | float = 0.0


def curvature(solution: SolvedSlopes, k: int, design: Design, by_y: Array) -> Curvature:
    """One Newton step for a natural spline of the k-th dose. ``by_y`` is the slopes' derivative.

    A spline of the fitted dose stands beside it. Otherwise a bend in the covariates' own effect
    would pass for one in the dose's.
    """
    fit, rows, dose = solution.outcome, checked_rows(solution.outcome), solution.equations.t[k]
    (residual, slope), prior = fit.residual_and_slope(), fit.regression.weights[rows]

    def bends_of(values: Array, at: slice = rows) -> list[Array]:
        if not values[rows].std() > 1e-6:
            return []
        return NaturalSpline.of(values[rows], prior, COVARIATE_KNOTS).columns(values[at])[1:]

    of_mean, of_dose = bends_of(solution.first.fitted[k]), bends_of(dose)
    if not of_dose or leaves_only_rounding(residual, fit.regression.y):
        return Curvature()
    columns, weights = np.array(of_mean + of_dose), fit.working_weights(slope)[rows]
    columns /= (size := np.sqrt(columns**2 @ weights + 1e-300))[:, None]
    cross, _ = take_out(columns, fit.regression.x[:, rows], weights, fit)
    kept = np.flatnonzero(independent(cross, 1e-8))
    if not (tested := kept >= len(of_mean)).any():
        return Curvature()
    influence = np.linalg.inv(cross[np.ix_(kept, kept)])[tested] @ columns[kept]
    influence *= prior * residual[rows]
    value, sampling = influence.sum(axis=1), design.sampling.take(rows)
    influence -= np.outer(value, prior / prior.sum())
    moves: Array | float = 0.0
    if len(by_y) > 1:
        used = np.array(bends_of(dose, slice(None)))[kept[tested] - len(of_mean)]
        moves = -by_y @ (slope * ((value / size[kept[tested]]) @ used))
    coef = JointEstimate(value, sampling.covariance(influence), None)
    return Curvature(coef, float(sandwich_df(by_unit(influence, sampling))), moves)


def specification(
    solution: SolvedSlopes, design: Design, by_y: Array, cov: Array
) -> SpecificationCheck | None:
    """How far terms in the covariates would move the average slopes, whose derivative is ``by_y``.

    The design's outcome columns are the covariates'.
    """
    fit, std_err = solution.outcome, np.sqrt(cov.diagonal())
    if (found := bends(design, fit, None)) is None:
        return None
    weights = by_y * fit.residual_and_slope()[1]
    imbalance = np.zeros((len(by_y), found.coef.shape[1]))
    for rows in chunks(len(design.y)):
        columns = np.concatenate([term.of_rows(rows) for term in found.terms])
        imbalance += weights[:, rows] @ (columns - found.taken @ design.outcome.rows[:, rows]).T
    some = found.rows
    noise = some.step * design.sampling.take(some).covariance(weights[:, some] * found.rest)
    chance = float(np.sqrt(np.mean(np.minimum(noise.diagonal() / std_err**2, 1))))
    return SpecificationCheck.of(
        found, -found.coef @ imbalance.T, std_err, np.arange(len(by_y)), chance
    )


def line_notes(
    solution: SolvedSlopes, design: Design, pvalues: list[float], moves: Array
) -> Iterator[Note]:
    """What a slope averages, if the outcome formula or the data say that it is not constant.

    Row k of ``moves`` is how far the k-th dose's bend moves each slope, in standard errors.
    """
    doses = design.doses
    curve = "For the curve, call fit()" + " with one treatment formula" * (len(doses) > 1)
    average = (
        "an average of the response's derivatives, which gives most weight to the units whose "
        "dose varies most given their covariates, and to the doses near the middle of theirs"
    )
    if terms := _other_terms(solution, design):
        lefts = " and ".join(dose.left for dose in doses)
        yield Note(
            f"The outcome formula has {' + '.join(terms)}, but a slope takes the outcome as "
            f"straight in {lefts}, and leaves that out. If the effect does bend or vary, the slope "
            f"is {'roughly ' * (len(doses) > 1)}{average}. {curve}; for a slope that varies with a "
            "covariate, pass modifier=.",
            topic="terms in the dose",
        )
    for k in np.flatnonzero(np.array(pvalues) < LEVEL):
        dose, others = doses[k], np.abs(moves[k]) * (np.arange(len(doses)) != k)
        shown = "< 0.001" if pvalues[k] < 0.001 else f"= {pvalues[k]:.2g}"
        yield Note(
            f"The data reject a straight line in {dose.left} (p {shown}). Either the response "
            "bends, or its slope varies with a covariate that predicts the dose. The slope is then "
            f"{'the average described above' if terms else average}. {curve}"
            f"{'' if terms else '; for a slope that varies, pass modifier='}.",
            topic=f"line in {dose.name}",
        )
        if others.max() > MATTERS:
            other = doses[others.argmax()]
            text = (
                f"The response bends in {dose.left}, and allowing for that would move the slope of "
                f"{other.left} by {others.max():.1f} standard errors. Fit that slope alone, with "
                f"the other doses as covariates of both formulas, and this one as "
                f"cr({dose.left}, df=4)."
            )
            yield Note(text, SpecificationWarning.__name__, f"bend in {dose.name}", others.max())


def _other_terms(solution: SolvedSlopes, design: Design) -> list[str]:
    """Those of the outcome formula's terms in a dose that the slopes' columns do not reproduce."""
    matrix, names = design.outcome, {dose.name for dose in design.doses}
    places = [j for j, variables in enumerate(matrix.variables) if variables & names]
    rows = slice(None, None, -(-len(design.y) // _SOME_ROWS))
    columns = matrix.rows[:, rows].T @ matrix.from_raw[:, places]
    own = np.vstack([solution.equations.outcome.x[:, rows], solution.equations.s[:, rows]]).T
    left = columns - own @ np.linalg.lstsq(own, columns, rcond=None)[0]
    others = np.compress(left.std(axis=0) > 1e-6 * columns.std(axis=0), places)
    return list(dict.fromkeys(re.sub(r"\[[^\[\]]*\](?=:|$)", "", matrix.names[j]) for j in others))


def regression_notes(solution: SolvedSlopes, design: Design, std_err: Array) -> Iterator[Note]:
    """A ratio that is far from the outcome regression's, which readers will compare it with."""
    beta = solution.beta.ravel()
    theirs, ours = (solution.to_values @ own for own in (solution.outcome.coef[-len(beta) :], beta))
    for k, dose in enumerate(design.doses):
        if abs(theirs[k] - ours[k]) > _FAR * std_err[k]:
            yield Note(
                f"The log-linear outcome regression alone gives {dose.left} a ratio of "
                f"{np.exp(theirs[k]):.3g}, against {np.exp(ours[k]):.3g} here. So either its "
                "formula is wrong, or the ratio is not constant. The g-estimate gives more weight "
                "to the rows whose dose predicts a low outcome: look for extreme doses among them.",
                topic=f"regression on {dose.name}",
            )


def influence_notes(design: Design, df: Array) -> Iterator[Note]:
    """Why an interval is wide for its standard error, if that is not for want of clusters."""
    unit = "clusters" if design.has_clusters else "rows"
    for dose, own in zip(design.doses, df, strict=True):
        if own < min(_FEW_DF, (design.sampling.df or np.inf) / 3):
            yield Note(
                f"A few {unit} have much of the influence on the slope of {dose.left}, so its "
                f"interval has only {own:.0f} degrees of freedom, and is wider than a "
                "regression's. Look for extreme doses and outcomes; the logarithm of a skewed dose "
                "often helps.",
                topic=f"influence on {dose.name}",
            )


def other_notes(solution: SolvedSlopes, design: Design, logged: bool) -> Iterator[Note]:
    """``logged`` says that the outcome is a logarithm."""
    if solution.equations.is_ratio and logged:
        yield Note.warning(
            FormulaWarning,
            f"This is a ratio of the means of {design.outcome_name}, which is rarely wanted. Take "
            "the log off the outcome, or use scale='difference'.",
        )
    z, share = solution.first.z, solution.share
    leverage = share * np.einsum("ij,ij->j", np.linalg.inv(gram(z, share)) @ z, z)
    leverage = by_unit(leverage[None], design.sampling)[0]
    # With many coefficients and few clusters every one has that much, which has its own warning.
    if leverage.max() > max(_MOST_LEVERAGE, 3 * leverage.mean()):
        unit = "cluster" if design.has_clusters else "row"
        remedy = "Look for an extreme dose, and consider its logarithm"
        if len(z) > len(solution.beta):
            remedy = "Merge rare levels of the modifier, or take the logarithm of a skewed one"
        yield Note.warning(
            InferenceWarning,
            f"One {unit} holds most of the information on a slope, so its standard error may be "
            f"far too small. {remedy}.",
            "leverage of one",
        )
