"""What a learner is given: the covariates as columns, a response, and the folds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._design.design import Covariate
from .._linalg import least_squares
from .._moments import rank_spans, standardised
from .._types import Array
from .folds import Folds

_MOST_LABELS = 100
# A tree can turn on the last digit of a number. Without those digits, units make no difference.
_DIGITS = 6


@dataclass(frozen=True)
class Features:
    """A standardised column for each covariate that is a number, and for each label of the others.

    Attributes
    ----------
    values, ranks : (k, n)
        ``ranks`` run from 0 to 1, and tied rows share their middle one.
    n_values, owner : (k,)
        Each column's number of distinct values, and the number of its covariate.
    """

    values: Array
    ranks: Array
    n_values: Array
    owner: Array

    @classmethod
    def of(cls, covariates: Mapping[str, Covariate], weights: Array) -> Features:
        columns: list[Array] = []
        owner: list[int] = []
        for j, covariate in enumerate(covariates.values()):
            found = [values := covariate.values]
            if covariate.labelled:
                totals = np.bincount(values, weights).round(_DIGITS)
                common = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
                labels = common[1:] if len(common) == 2 else common[:_MOST_LABELS]
                found = [1.0 * (values == label) for label in labels]
            columns += [column for column in found if column.min() < column.max()]
            owner += [j] * (len(columns) - len(owner))
        values, ranks = np.empty((2, len(columns), len(weights)))
        counts = np.empty(len(columns), dtype=int)
        for j, column in enumerate(columns):
            codes, edges = rank_spans(column, weights)
            values[j], counts[j] = standardised(column, weights).round(_DIGITS), len(edges) - 1
            ranks[j] = ((edges[:-1] + edges[1:]) / 2).round(2 * _DIGITS)[codes]
        return cls(values, ranks, counts, np.array(owner, dtype=int))


@dataclass(frozen=True)
class Task:
    """A weighted regression of ``response`` on the features. ``formula`` holds its own columns.

    The response has mean 0 and variance 1 in units of ``scale``, and the weights have mean 1.
    Rows without weight are only predicted.
    """

    features: Features
    formula: Array
    response: Array
    weights: Array
    folds: Folds
    scale: float

    @classmethod
    def of(
        cls, features: Features, formula: Array, response: Array, weights: Array, folds: Folds
    ) -> Task:
        scale = float(np.sqrt(np.cov(response, aweights=weights, ddof=0)))
        response = standardised(response, weights)
        weights = (weights / weights[weights > 0].mean()).round(_DIGITS)
        formula = np.vstack([np.ones(len(weights)), formula])
        return cls(features, formula, response.round(_DIGITS), weights, folds, scale)

    @cached_property
    def residual(self) -> Array:
        """Of the formula, fitted to all rows."""
        return self.response - self.by_formula(self.weights)

    def by_formula(self, weights: Array) -> Array:
        return least_squares(self.formula, self.response, weights) @ self.formula

    def split(self, fold: int) -> tuple[Array, Array]:
        """The rows to learn from, and those to predict."""
        held = self.folds.fold == fold
        return np.flatnonzero(~held & (self.weights > 0)), np.flatnonzero(held)
