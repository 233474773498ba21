"""Averages on a lattice, mostly under the identity link; and how fine that must be for each use."""

from __future__ import annotations

import math
from collections.abc import Container

import numpy as np

from .._apo.derivatives import ApoDerivatives
from .._apo.predict import Predictor
from .._effects import UnitEffects
from .._treatment.base import STEP
from .._types import Array
from .lattice import Lattice, lattice_indices
from .products import ProductDerivatives, factorises, product_apo

Size = tuple[int, ...]  # the points on each axis

# The share by which a quick way may move a standard error. A lattice's error grows with the
# replicate's correction, so this is also the error that it may have, in standard errors.
MOST_EFFECT = 0.01
# A gauge, in the worst of all strata, shows about this many times that stratum's typical error.
GAUGE_RATIO = 5
MOST_GAUGE = GAUGE_RATIO * MOST_EFFECT
# With this many locations the error is below 1e-7 of the correction.
_FINEST = 8193
# A standard error needs fewer digits than an estimate. These are for one, two and three axes.
_FOR_DERIVATIVES = (2049,), (129, 65), (129, 65, 65)
_DERIVATIVES_ERROR = 1e-4  # of the APOs on a lattice with several axes, in the outcome's SDs


def axes(fitted: Predictor) -> int:
    """Of a lattice that can stand in for the rows under the identity link; 0 if none can."""
    return _needed(fitted) if fitted.problem.link.identity else 0


def _needed(fitted: Predictor) -> int:
    rows, many = fitted.with_kappa, fitted.sample.target.many_doses
    if not (many and rows and rows.splittable):
        return 0
    count = len(lattice_indices(rows, _classes(fitted)))
    return count if count <= len(_FOR_DERIVATIVES) else 0


def _is_product(fitted: Predictor) -> bool:
    return len(fitted.sample.y) > 3 * _FINEST and factorises(fitted) and _needed(fitted) == 1


def _classes(fitted: Predictor) -> Array | None:
    return fitted.treatment.spread_classes if fitted.treatment else None


def _lattice(fitted: Predictor, size: Size) -> Lattice:
    assert fitted.with_kappa is not None
    return Lattice(size, fitted.with_kappa, _classes(fitted))


def on_lattice(fitted: Predictor, size: Size) -> Array:
    lattice = _lattice(fitted, size)
    return fitted.from_means(lattice.points, lattice.gather(fitted.sample.share)[None])[0]


def exact_apo(fitted: Predictor) -> Array:
    """From every row; or to seven digits, if a large sample needs no axis but the location."""
    if _is_product(fitted):
        return product_apo(fitted, _lattice(fitted, (_FINEST,)))
    large = len(fitted.sample.y) > 3 * _FINEST
    return on_lattice(fitted, (_FINEST,)) if large and axes(fitted) == 1 else fitted.apo()


def checked_apo(size: Size, std_err: Array, fitted: Predictor) -> Array:
    """A replicate starts on this lattice, and refines any axis on which its error is too large.

    Its corrections can be much larger than the full sample's, and its rows spread much further.
    """
    found = _refined(fitted, size, std_err, steps=2) if axes(fitted) == len(size) else None
    return exact_apo(fitted) if found is None else found[1]


def for_replicates(fitted: Predictor, apo: Array, std_err: Array) -> Size | None:
    """A coarse lattice that reproduces the full sample's APOs, if one is cheaper than the rows."""
    size = (5,) * axes(fitted)
    # Half of what a replicate is allowed, so that few of them need a second lattice.
    while size and (found := _refined(fitted, size, std_err / 2, steps=1)):
        if (np.abs(found[1] - apo) <= MOST_EFFECT * std_err).all():
            return found[0]
        size = finer(found[0], range(len(size)))
    return None


def _refined(
    fitted: Predictor, size: Size, std_err: Array, steps: int
) -> tuple[Size, Array] | None:
    """The first size that passes its checks, and its APOs; None if the rows are cheaper."""
    while math.prod(size) < len(fitted.problem.sample.y):
        lattice = _lattice(fitted, size)
        shares = lattice.gather(fitted.sample.share)
        along, gauges = zip(*lattice.checks(shares, fitted.fit.cap is not None), strict=True)
        found = fitted.from_means(lattice.points, np.array([shares, *gauges]))
        if not math.isfinite(found.sum()):  # A lattice has corners that no row is near.
            break
        failed = {along[j] for j in (np.abs(found[1:]) > MOST_GAUGE * std_err).nonzero()[0]}
        if not failed:
            return size, found[0]
        for _ in range(steps):
            size = finer(size, failed)
    return None


def finer(size: Size, along: Container[int]) -> Size:
    """With half as many points again along these axes."""
    return tuple(3 * k // 2 | 1 if j in along else k for j, k in enumerate(size))


def derivatives(
    fitted: Predictor,
    apo: Array,
    designs: tuple[Array, ...],
    treatment_effects: UnitEffects | None,
    out: Array,
) -> ApoDerivatives:
    """Of the fit's ``apo``: on a lattice, if one is cheaper than the rows and reproduces that."""
    if _is_product(fitted):
        return ProductDerivatives(_lattice(fitted, (_FINEST,)), fitted, designs, None, out)
    if (size := for_derivatives(fitted, apo)) is None:
        return ApoDerivatives(fitted, designs, treatment_effects, out)
    return _LatticeDerivatives(_lattice(fitted, size), fitted, designs, treatment_effects, out)


def for_derivatives(fitted: Predictor, apo: Array) -> Size | None:
    count, sample = axes(fitted), fitted.sample
    if not count or 2 * math.prod(size := _FOR_DERIVATIVES[count - 1]) >= len(sample.y):
        return None
    allowed = _DERIVATIVES_ERROR * sample.observed.std()
    return size if count == 1 or (np.abs(on_lattice(fitted, size) - apo) <= allowed).all() else None


class _LatticeDerivatives(ApoDerivatives):
    def __init__(
        self,
        lattice: Lattice,
        predictor: Predictor,
        designs: tuple[Array, ...],
        treatment_effects: UnitEffects | None,
        out: Array,
    ) -> None:
        self._lattice = lattice
        super().__init__(predictor, designs, treatment_effects, out)

    def _fill(self) -> None:
        predictor, lattice = self._predictor, self._lattice
        problem, sample = predictor.problem, predictor.sample
        shares, nudged = lattice.gather(sample.share), lattice.points.nudged(STEP)
        designs = [np.array([lattice.gather(sample.share * x) for x in d]) for d in self._designs]
        means = np.empty((len(problem.slide), lattice.count))
        for s in range(len(means)):
            features = predictor.features(s, lattice.points)
            weights = problem.rule.weights[problem.rule.of(s)]
            means[s] = weights @ predictor.correction(s, features)
            capped = self._add_features(s, np.outer(weights, shares), features)
            changes = [weights @ change for change in self._changes(s, nudged, features, capped)]
            self.alpha[s] = np.concatenate([d @ c for d, c in zip(designs, changes, strict=True)])
            if self.location is not None:
                (by_row,) = lattice.interpolate(changes[0][None], np.empty((1, len(sample.y))))
                self._add_location(s, slice(None), sample.share * by_row)
        lattice.interpolate(means, self.rows)
        # The outcome formula's part is linear.
        fixed, self.beta = predictor.fixed_part(slice(None)), problem.mean_design(sample)
        if sample.effects is not None and self.effects is not None:
            self.effects[:] = sample.effects.sums(sample.share)
        for s, slide in enumerate(problem.slide):
            self.rows[s] += problem.mean_predictor(sample, s, predictor.fit.beta[slide])
            self.rows[s] += fixed[slide]
