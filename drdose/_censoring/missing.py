"""The transformation of an outcome that some rows lack: Y* = m + R (Y − m) / P(R = 1)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._outcome.fitted import SolvedRegression
from .._outcome.regression import Regression
from .._types import Array


@dataclass(frozen=True)
class MissingTransformation:
    """The fits of whether the outcome is ``known``, and of its ``mean`` in the rows where it is.

    ``most`` is the largest 1/P that is used, and ``rows`` are the fits' places in the design.
    """

    known: SolvedRegression
    mean: SolvedRegression
    most: float
    rows: Array

    @classmethod
    def of(cls, known: Regression, mean: Regression, most: float) -> MissingTransformation:
        """``mean`` is of all rows, with any number for a missing outcome."""
        mean = replace(mean, weights=known.weights * known.y)
        fits = (SolvedRegression(regression, regression.fit()) for regression in (known, mean))
        return cls(next(fits), next(fits), most, np.arange(len(known.y)))

    @property
    def chances(self) -> Array:
        return self.known.mean()

    @property
    def _weight(self) -> Array:
        return self.known.regression.y / np.maximum(self.chances, 1 / self.most)

    @property
    def y(self) -> Array:
        found, mean = np.empty(len(self.rows)), self.mean.mean()
        found[self.rows] = mean + self._weight * (self.mean.regression.y - mean)
        return found

    @property
    def known_weights(self) -> Array:
        found = np.empty(len(self.rows))
        found[self.rows] = self._weight
        return found

    def outcome_model(self) -> SolvedRegression:
        """The fit that stands in for the unknown outcomes. The rows must not be reordered."""
        return self.mean

    def refitted(self, weights: Array) -> Array:
        weights, fits = weights[self.rows], []
        for fit, own in ((self.known, weights), (self.mean, weights * self.known.regression.y)):
            regression = replace(fit.regression, weights=own)
            lost_some = fit is self.mean or (own * (1 - regression.y)).any()
            fits.append(
                SolvedRegression(regression, regression.fit(fit.coef) if lost_some else fit.coef)
            )
        return replace(self, known=fits[0], mean=fits[1]).y

    def influence(self, implied: Array) -> Array:
        weight, chances, implied = self._weight, self.chances, implied.take(self.rows, axis=1)
        by_known = -weight * (self.mean.regression.y - self.mean.mean()) * (1 - chances)
        by_mean = (1 - weight) * self.mean.residual_and_slope()[1]
        found = np.zeros_like(implied)
        for fit, by_eta in (
            (self.known, by_known * (chances > 1 / self.most)),
            (self.mean, by_mean),
        ):
            (residual, slope), x = fit.residual_and_slope(), fit.regression.x
            direction = (implied * by_eta) @ x.T @ fit.bread(slope)
            found[:, self.rows] += (direction @ x) * (fit.regression.weights * residual)
        return found

    def reordered(self, places: Array) -> MissingTransformation:
        return replace(self, rows=places[self.rows])
