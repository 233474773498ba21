"""Maximum likelihood for any family whose indices are linear in the covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._errors import EstimationError
from .._linalg import MAX_ITERATIONS, SETTLED, gram, least_squares, slices
from .._types import Array
from .base import Distribution, FittedDoses, TreatmentInfluence, TreatmentRows

# On the squared Newton step in standard errors. The step is then taken, which squares the error.
_TOLERANCE = 1e-6


class Parametric(Distribution):
    """A distribution that can be fitted by maximum likelihood."""

    def score(self, t: Array) -> tuple[Array, ...]:
        """The derivative of ``logpdf`` with respect to each index."""
        raise NotImplementedError

    def curvature(self, t: Array, scores: tuple[Array, ...]) -> list[list[Array]]:
        """Minus the derivative of score k by index j, as ``[j][k]`` for k ≤ j."""
        return [
            [
                (here - there) / step
                for here, there in zip(scores[: j + 1], moved.score(t), strict=False)
            ]
            for j, (moved, step) in enumerate(self.nudged(1e-4))
        ]

    @classmethod
    def guess(cls, rows: TreatmentRows, weights: Array) -> tuple[Array | float, ...]:
        """Starting values of the indices."""
        raise NotImplementedError

    def constants(self) -> dict[str, float]:
        return {}

    def without(self, doses: tuple[float, ...]) -> Parametric:
        """The distribution given that the dose is none of these."""
        return self

    @property
    def degenerate(self) -> bool:
        """Whether a parameter has run off to where the likelihood is flat."""
        return False


@dataclass(frozen=True)
class MaximumLikelihood:
    """Fits ``family`` by Newton's method; index 0 follows the location, index 1 the scale.

    ``excluded`` are counts that the rows cannot have, since they are point masses.
    """

    family: type[Parametric]
    excluded: tuple[float, ...] = ()
    omits: str = ""

    def _at(self, index: tuple[Array, ...]) -> Parametric:
        whole = self.family(index)
        return whole.without(self.excluded) if self.excluded else whole

    def fit(self, rows: TreatmentRows, weights: Array, start: FittedDoses | None) -> FittedDoses:
        if start is None or self.family(start.distribution.index).degenerate:
            coef = self._guess(rows, weights)
        else:
            coef = start.coef
        t = rows.response
        current = self._distribution(rows, coef)
        height = weights @ current.logpdf(t)
        designs, gain, inverse = _designs(rows, len(coef)), np.inf, np.empty(0)
        parts = slices(np.cumsum([0, *map(len, coef)]).tolist())
        for _ in range(MAX_ITERATIONS):
            scores = current.score(t)
            gradient = np.concatenate(
                [design @ (weights * s) for design, s in zip(designs, scores, strict=True)]
            )
            if gain > SETTLED or gradient @ inverse @ gradient >= _TOLERANCE:
                inverse = _inverse_information(current, scores, t, designs, weights)
            step = inverse @ gradient
            gain, steps = gradient @ step, [step[part] for part in parts]
            # A long step in spread or shape can land on a plateau that has no way back.
            length = 1 / max([1.0, *(float(np.abs(s).max()) for s in steps[1:])])
            for _ in range(50):
                trial = tuple(c + length * s for c, s in zip(coef, steps, strict=True))
                candidate = self._distribution(rows, trial)
                if gain < _TOLERANCE:
                    return FittedDoses(candidate, trial)
                new_height = weights @ candidate.logpdf(t)
                if new_height >= height - 1e-9 * len(t):
                    break
                length /= 2
            else:
                break
            coef, current, height = trial, candidate, new_height
        raise EstimationError(
            "The treatment model did not converge. Simplify the treatment formula or "
            "treatment_scale, merge rare factor levels, or try another treatment_family."
        )

    def linearise(
        self, rows: TreatmentRows, weights: Array, fit: FittedDoses
    ) -> TreatmentInfluence:
        fitted = self._at(fit.distribution.index)
        designs = _designs(rows, len(fit.coef))
        scores = fitted.score(rows.response)
        inverse = _inverse_information(fitted, scores, rows.response, designs, weights)
        pairs = [(design, weights * score) for design, score in zip(designs, scores, strict=True)]

        def influence(some: slice) -> Array:
            return inverse @ np.concatenate([x[:, some] * score[some] for x, score in pairs])

        return TreatmentInfluence(designs, influence)

    def constants(self, distribution: Distribution) -> dict[str, float]:
        return self.family(distribution.index).constants()

    def _guess(self, rows: TreatmentRows, weights: Array) -> tuple[Array, ...]:
        guess = self.family.guess(rows, weights)
        return tuple(
            least_squares(design, np.broadcast_to(value, weights.shape), weights)
            for design, value in zip(_designs(rows, len(guess)), guess, strict=True)
        )

    def _distribution(self, rows: TreatmentRows, coef: tuple[Array, ...]) -> Parametric:
        designs = (rows.location, rows.scale, None)
        return self._at(
            tuple(
                np.asarray(c[0]) if design is None else c @ design
                for c, design in zip(coef, designs, strict=False)
            )
        )


def _designs(rows: TreatmentRows, count: int) -> tuple[Array, ...]:
    ones = np.ones((1, len(rows.response)))
    return (rows.location, ones if rows.scale is None else rows.scale, ones)[:count]


def _inverse_information(
    fitted: Parametric,
    scores: tuple[Array, ...],
    t: Array,
    designs: tuple[Array, ...],
    weights: Array,
) -> Array:
    """Invert minus the Hessian, made positive definite, leaving out directions without data."""
    ends = np.cumsum([0, *(len(design) for design in designs)])
    information = np.empty((ends[-1], ends[-1]))
    scale = np.empty(ends[-1])
    for j, by_score in enumerate(fitted.curvature(t, scores)):
        block, curvature = slice(ends[j], ends[j + 1]), [weights * values for values in by_score]
        information[block, block] = gram(designs[j], curvature[j])
        for k in range(j):
            other = slice(ends[k], ends[k + 1])
            information[block, other] = (designs[j] * curvature[k]) @ designs[k].T
            information[other, block] = information[block, other].T
        scale[block] = np.sqrt(np.abs(information[block, block].diagonal()).max()) or 1.0
    information /= np.outer(scale, scale)
    if not np.isfinite(information).all():
        raise EstimationError(
            "The treatment model's likelihood overflowed. Look for extreme doses or covariates, "
            "or try another treatment_family."
        )
    values, vectors = np.linalg.eigh(information)
    values = np.abs(values)
    kept = values > 1e-12 * values.max()
    vectors = vectors[:, kept] / scale[:, None]
    return (vectors / values[kept]) @ vectors.T
