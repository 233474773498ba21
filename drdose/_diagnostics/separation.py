"""Outcomes that the model predicts perfectly, so that a coefficient runs off to infinity."""

from __future__ import annotations

from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InferenceWarning, Note, SeparationWarning
from .._estimate import Estimate
from .._linalg import gram
from .._strata.edges import labels
from .._types import Array

if TYPE_CHECKING:
    from .._plan import Plan

# The fit stops once such rows' means are within about 1e-7 of the limit.
_VANISHED = 1e-5


def separation(plan: Plan, fitted: Estimate, notes: list[Note]) -> Array:
    """Which of all strata are separated."""
    problem, strata = plan.problem, plan.strata
    separated = np.zeros(len(fitted.apo), dtype=bool)
    y = problem.sample.y
    on_limit = np.isinf(problem.link(y)) | np.isin(y, plan.family.limits)
    low, high = plan.family.limits
    if ((fitted.apo < low) | (fitted.apo > high)).any():
        notes.append(
            Note.warning(
                InferenceWarning,
                f"Some stratum APOs are outside the range of {plan.design.outcome_name}, which the "
                f"{problem.link.label} link does not respect. Use the family's default link.",
            )
        )
    if not on_limit.any():
        return separated
    if problem.estimator.corrects_strata:
        found = []
        for part, cuts in zip(fitted.outcome.parts, problem.sample.cuts, strict=True):
            perfect = np.abs(part.residual_and_slope()[0]) < _VANISHED * y.std()
            for rows in map(slice, cuts[:-1], cuts[1:]):
                found.append(on_limit[rows].all() and (np.ptp(y[rows]) == 0 or perfect[rows].all()))
        separated = np.array(found)
    name = plan.design.outcome_name
    if separated.any():
        first = strata.slide[separated].min()
        listed = ", ".join(
            compress(labels(strata.partitions[first]), separated[strata.slide == first])
        )
        notes.append(
            Note.warning(
                SeparationWarning,
                f"{name} is predicted perfectly, as when there are no events, for "
                f"{plan.design.dose_name} in {listed}. Such a stratum has no standard error and is "
                "left out of the tests, and the curve's intervals near it are unreliable. Use "
                "fewer strata, or narrow the support.",
            )
        )
    column = _separating_column(plan, fitted)
    if column is not None:
        notes.append(
            Note.warning(
                SeparationWarning,
                f"The term {column} predicts {name} perfectly in some rows, so its coefficient is "
                "infinite. Those rows' predictions sit at the limit for every dose. If it is a "
                "factor level without events, merge it with another.",
            )
        )
    return separated


def _separating_column(plan: Plan, fitted: Estimate) -> str | None:
    """The column that does most to set apart rows whose variance has vanished, if any do."""
    if plan.problem.estimator.column_names is not None:
        return None
    basis, y = plan.design.outcome, plan.design.y
    _, slope = fitted.outcome.shown.residual_and_slope()
    link, mean = plan.problem.link, np.asarray(y.mean())
    typical = abs(link.slope(link(mean), mean))
    values, vectors = np.linalg.eigh(gram(basis.rows, np.abs(slope)) / (typical * len(y)))
    if values[0] > _VANISHED:
        return None
    spread = basis.raw().std(axis=1)
    return basis.names[int(np.argmax(np.abs(basis.to_raw @ vectors[:, 0]) * spread))]
