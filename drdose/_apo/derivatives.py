"""Derivatives of the stratum APOs by everything that the predictions depend on."""

from __future__ import annotations

import numpy as np

from .._effects import UnitEffects
from .._treatment.base import STEP, Distribution
from .._types import Array
from .predict import Predictor


class ApoDerivatives:
    """With the outcome fit and the cap held fixed.

    Attributes
    ----------
    rows : (S, n)
        Each row's mean prediction in each stratum, written into ``out``.
    beta, coef : (S, p), (S, number of features)
    alpha : (S, k)
        By the treatment model's parameters, through 1/π at the nodes.
    log_cap : (S,)
    effects, location : (S, G) or None
        By the outcome model's unit effects; and by the treatment model's, if those are given.
    """

    def __init__(
        self,
        predictor: Predictor,
        designs: tuple[Array, ...],
        treatment_effects: UnitEffects | None,
        out: Array,
    ) -> None:
        self._predictor, self._designs = predictor, designs
        fit = predictor.fit
        count = len(fit.coef)
        self.rows = out
        self.beta = np.zeros((count, fit.beta.shape[1]))
        self.coef = np.zeros_like(fit.coef)
        self.alpha = np.zeros((count, sum(len(design) for design in designs)))
        self.log_cap = np.zeros(count)
        self._treatment_effects = treatment_effects
        self.effects, self.location = (
            None if effects is None else np.zeros((count, effects.n_levels))
            for effects in (predictor.sample.effects, treatment_effects)
        )
        self._fill()

    def _fill(self) -> None:
        for rows in self._predictor.row_chunks():
            self._on_rows(rows)

    def _on_rows(self, rows: slice) -> None:
        predictor = self._predictor
        problem, link, sample = predictor.problem, predictor.problem.link, predictor.sample
        share, model = sample.share[rows], predictor.with_kappa
        nudged = [] if model is None else model.take(rows).nudged(STEP)
        for s, (features, eta, mu) in enumerate(predictor.predictions(rows)):
            nodes = problem.rule.of(s)
            self.rows[s, rows] = problem.rule.weights[nodes] @ mu
            slope = link.slope(eta, mu) * problem.rule.weights[nodes, None] * share
            self.beta[s] += (
                sample.x[: len(problem.fixed), rows] @ slope.sum(axis=0)
            ) @ problem.fixed
            if sample.effects is not None and self.effects is not None:
                self.effects[s] += sample.effects.sums(slope.sum(axis=0), rows)
            by_factor = slope @ sample.factors[:, rows].T
            self.beta[s] += np.einsum("km,kmp->p", by_factor, problem.moving[nodes])
            capped = self._add_features(s, slope, features)
            changes = self._changes(s, nudged, features, capped)
            self._add_alpha(s, rows, [np.einsum("ki,ki->i", slope, c) for c in changes])

    def _changes(
        self,
        s: int,
        nudged: list[tuple[Distribution, float]],
        features: list[Array],
        capped: Array | None,
    ) -> list[Array]:
        """The derivative of the correction by each index of the treatment model."""
        predictor, found = self._predictor, []
        correction = predictor.correction(s, features)
        for distribution, step in nudged:
            moved = predictor.features(s, distribution)
            if capped is not None:
                np.copyto(moved[0], features[0], where=capped)
            found.append((predictor.correction(s, moved) - correction) / step)
        return found

    def _add_features(self, s: int, slope: Array, features: list[Array]) -> Array | None:
        """Add the derivatives by coef and by the cap, and return where any cap binds."""
        self.coef[s] += [(slope * feature).sum() for feature in features]
        fit = self._predictor.fit
        if fit.cap is None:
            return None
        # A count's nodes are observed doses, so predictions can tie with the cap and move with it.
        capped = features[0] >= fit.cap[s] * (1 - 10 * STEP)
        self.log_cap[s] += fit.coef[s, 0] * fit.cap[s] * slope.sum(where=capped)
        return capped

    def _add_location(self, s: int, rows: slice, by_row: Array) -> None:
        if self._treatment_effects is not None and self.location is not None:
            self.location[s] += self._treatment_effects.sums(by_row, rows)

    def _add_alpha(self, s: int, rows: slice, by_index: list[Array]) -> None:
        if by_index:
            self._add_location(s, rows, by_index[0])
            self.alpha[s] += np.concatenate(
                [d[:, rows] @ values for d, values in zip(self._designs, by_index, strict=True)]
            )
