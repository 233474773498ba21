"""From a design to the slopes' equations, with the reason if the rows do not identify them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._design import Design, DesignMatrix
from ..._design.added import widened
from ..._effects import UnitEffects
from ..._effects.solver import without_effects
from ..._errors import DoseResponseError
from ..._linalg import independent, least_squares
from ..._moments import moments
from ..._outcome.regression import Regression, total_offset
from ..._study.models import Models
from ..._types import Array
from ..._wording import listed
from .equations import DoseMean, Equations, FirstStage, first_stage
from .question import SlopeQuestion

# Of a dose's variance. With less left, cross-products cannot tell it from none.
_DETERMINED = 1e-9
# Likewise, for a sum of doses that were each rounded.
_CONSTANT_SUM = 1e-3


def covariate_matrix(design: Design) -> DesignMatrix:
    """The outcome formula's columns without any dose, and the modifier's and learned ones."""
    matrix = design.outcome.without({dose.name for dose in design.doses})
    return _completed(design, matrix, design.outcome_effects, design.scores)


def _completed(
    design: Design, matrix: DesignMatrix, effects: UnitEffects | None, more: dict[str, Array]
) -> DesignMatrix:
    """With a constant, and with the modifier's columns, which are covariates of every model."""
    columns = {} if "Intercept" in matrix.names else {"constant": np.ones(len(design.y))}
    if design.modifier is not None and not set(design.modifier.names) <= set(matrix.names):
        columns |= {f"modifier {j}": row for j, row in enumerate(design.modifier.rows)}
    return widened(design, matrix, effects, columns | more).basis if columns or more else matrix


def unsolved(models: Models, question: SlopeQuestion, x: Array) -> Equations:
    """With the covariates ``x``, and as yet without the fitted doses among the columns."""
    design, link, n = models.design, question.link, len(models.design.y)
    weights = design.weights
    if design.exposure is not None:
        weights = weights * design.exposure
        weights /= weights.mean()
    doses = []
    sides = question.terms.left_sides(design)
    for dose, left, per in zip(design.doses, sides, question.per, strict=True):
        (mean, variance), (low, high) = moments(left, weights), question.bounds
        if not np.isfinite(variance):
            raise DoseResponseError(
                f"{dose.left} has no value at {dose.name} = "
                f"{dose.values[~np.isfinite(left)][0]:g}, and a slope needs one in every row. Put "
                "the dose itself on the left side, or leave those rows out with subset=."
            )
        start, size = {"log": (0.0, mean), "logit": (low, high - low)}.get(
            question.dose_link.name, (mean, variance**0.5)
        )
        rows = _completed(design, dose.matrix, dose.effects, {}).rows
        regression = Regression(
            rows, (left - start) / size, weights, None, question.dose_link, effects=dose.effects
        )
        doses.append(
            DoseMean(regression, (mean - start) / size, variance**0.5 / size, per / variance**0.5)
        )

    own, offset = models.family.link, total_offset(design.offset, design.exposure)
    outcome = Regression(
        x,
        design.y,
        design.weights,
        offset if own == link else None,
        link,
        effects=design.outcome_effects,
    )
    if design.exposure is not None and link.identity:
        outcome = replace(outcome, y=design.y / design.exposure, weights=weights)
    modifier = design.modifier if design.modifier and len(design.modifier.names) > 1 else None
    found = Equations(
        outcome,
        tuple(doses),
        modifier.rows if modifier else np.ones((1, n)),
        modifier.to_raw if modifier else np.ones((1, 1)),
        None,
        design.weights,
        design.exposure,
        models.outcomes.transformation,
        models.outcomes.at_risk,
        mix=np.empty((0, 0)),
        base=np.empty((0, n)),
    )
    if own == link or own.identity:
        return found
    # Unit effects would let a row's prediction see its own outcome.
    return replace(
        found, pilot=Regression(np.vstack([x, found.s]), design.y, design.weights, offset, own)
    )


def identified(equations: Equations, design: Design) -> tuple[Equations, FirstStage]:
    """With those of the first stage's columns that add something to the covariates."""
    _check_sums(design)
    outcome, z_count = equations.outcome, len(equations.s)
    needed = len(outcome.x) + 2 * z_count
    needed += outcome.effects.n_coefficients if outcome.effects else 0
    if len(design.y) <= needed + 1:
        raise DoseResponseError(
            f"Too few rows: {len(design.y)} for an outcome model with {needed} coefficients, the "
            "slopes and fitted doses included. Use a simpler outcome formula or modifier."
        )
    first = first_stage(equations)
    count, n = first.columns.shape
    left = _unexplained(np.vstack([first.columns, equations.s]), outcome)
    # The fitted doses count beside what they leave of the doses, and the pilot beside itself.
    size = np.append(np.mean(first.z**2, axis=1), np.mean(first.columns[z_count:] ** 2, axis=1))
    size = np.append(np.maximum(size, _DETERMINED) ** 0.5, np.ones(z_count))
    cross = left @ left.T / n / size / size[:, None]
    kept = independent(cross, _DETERMINED)
    _check_variation(design, kept[count:] & independent(first.z @ first.z.T / n, _DETERMINED))
    used = np.flatnonzero(kept[:count])
    root = np.linalg.cholesky(cross[np.ix_(used, used)])
    mix = np.linalg.solve(root, np.eye(count)[used] / size[:count])
    return replace(equations, mix=mix, base=mix @ (first.columns - left[:count])), first


def _unexplained(columns: Array, outcome: Regression) -> Array:
    """What the covariates and any fixed effects leave of the columns, without weights."""
    x, n = outcome.x, columns.shape[1]
    if outcome.effects is None or outcome.effects.random:
        return columns - (columns @ x.T / n) @ x
    columns, x = np.split(
        without_effects(outcome.effects, np.vstack([columns, x[1:]])), [len(columns)]
    )
    if not len(x):
        return columns
    x = np.linalg.qr(x.T)[0].T
    return columns - (columns @ x.T) @ x


def _check_sums(design: Design) -> None:
    """Shares of a whole, such as hours of a day, cannot change one at a time."""
    names, values = [dose.name for dose in design.doses], [dose.values for dose in design.doses]
    for k in range(1, len(names)):
        *earlier, last = centred = np.array([own - own.mean() for own in values[: k + 1]])
        spread = np.std(earlier, axis=1)
        coef = least_squares(earlier / spread[:, None], last, np.ones(len(last))) / spread
        parts = np.append(np.abs(coef + 1) < 0.5, True)
        total = centred[parts].sum(axis=0)
        if parts.sum() > 1 and total.var() < _CONSTANT_SUM * centred[parts].var(axis=1).min():
            whole = [names[j] for j in np.flatnonzero(parts)]
            constant = sum(values[j].mean() for j in np.flatnonzero(parts))
            raise DoseResponseError(
                f"The doses {listed(whole, 12)} sum to {constant:.4g} in every row, so none can "
                f"change with the others held fixed. Leave one of them, such as {whole[-1]!r}, out "
                "of every formula. Each slope is then the effect of its dose in that one's place."
            )


def _check_variation(design: Design, varies: Array) -> None:
    """``varies`` marks each dose's columns that the covariates and earlier columns leave free."""
    doses = design.doses
    for k, j in np.argwhere(~varies.reshape(len(doses), -1)).tolist():
        if j and design.modifier is not None:
            raise DoseResponseError(
                f"The slope of {doses[k].left} cannot depend on {design.modifier.names[j]}: given "
                "the covariates, the dose does not vary where that term does. Merge rare levels, "
                "or simplify the modifier."
            )
        others = " and the other doses" * (k > 0)
        total = " If the doses add up to a covariate, leave out that or one dose." * (k > 0)
        effects = ", the fixed effects" * bool(doses[k].effects or design.outcome_effects)
        raise DoseResponseError(
            f"{doses[k].left} follows exactly from the covariates{effects}{others}, so it has no "
            f"slope of its own. Remove the terms that determine it.{total}"
        )
