"""Averages on a lattice under the log link, where a prediction is a row's part times a dose's."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._apo.derivatives import ApoDerivatives
from .._apo.predict import Predictor
from .._treatment.base import STEP
from .._types import Array
from .lattice import Lattice


def factorises(fitted: Predictor) -> bool:
    """Not if the dose interacts with a covariate; nor without the cap, which keeps 1/π tame."""
    sample, capped = fitted.sample, fitted.fit.cap is not None
    plain = sample.effects is sample.treatment.effects is None and sample.plain_factors
    return fitted.problem.link.name == "log" and capped and plain


def _dose_part(fitted: Predictor, s: int, lattice: Lattice) -> tuple[list[Array], Array]:
    """The features, and that part at the stratum's nodes, times their weights: (nodes, points)."""
    problem, features = fitted.problem, fitted.features(s, lattice.points)
    nodes = problem.rule.of(s)
    eta = (problem.moving[nodes] @ fitted.fit.beta[problem.slide[s]]).sum(axis=1, keepdims=True)
    return features, problem.rule.weights[nodes, None] * np.exp(
        eta + fitted.correction(s, features)
    )


def product_apo(fitted: Predictor, lattice: Lattice) -> Array:
    rows = np.exp(fitted.fixed_part(slice(None))) * fitted.sample.share
    shares = [lattice.gather(own) for own in rows]
    parts = (
        _dose_part(fitted, s, lattice)[1] @ shares[j] for s, j in enumerate(fitted.problem.slide)
    )
    return np.array([part.sum() for part in parts])


class ProductDerivatives(ApoDerivatives):
    def __init__(self, lattice: Lattice, *given: Any) -> None:
        self._lattice = lattice
        super().__init__(*given)

    def _fill(self) -> None:
        fitted, lattice = self._predictor, self._lattice
        problem, sample, nudged = fitted.problem, fitted.sample, lattice.points.nudged(STEP)
        parts = zip(np.exp(fitted.fixed_part(slice(None))), sample.partitions.strata, strict=True)
        for own, strata in parts:
            rows, means = own * sample.share, []
            shares = lattice.gather(rows)
            designs = [np.array([lattice.gather(rows * x) for x in d]) for d in self._designs]
            for s in range(strata.start, strata.stop):
                features, mu = _dose_part(fitted, s, lattice)
                means.append(mu.sum(axis=0))
                self.beta[s] = (mu @ shares) @ problem.moving[problem.rule.of(s)].sum(axis=1)
                capped = self._add_features(s, mu * shares, features)
                pairs = zip(designs, self._changes(s, nudged, features, capped), strict=True)
                self.alpha[s] = np.concatenate([d @ (mu * c).sum(axis=0) for d, c in pairs])
            found = lattice.interpolate(np.array(means), self.rows[strata])
            self.beta[strata] += (found * rows) @ sample.x[: len(problem.fixed)].T @ problem.fixed
            found *= own
