"""What a treatment family must provide, and the probability of a window around a dose."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from .._effects import EffectSolver, UnitEffects
from .._linalg import CACHED
from .._types import Array

# Keeps 1/π and its square finite for a row that the model finds impossible.
_SMALLEST = 1e-100
_GAUSS_OFFSET = math.sqrt(0.6)

D = TypeVar("D", bound="Distribution")
STEP = 1e-6  # of finite differences in the treatment model's indices


@dataclass(frozen=True)
class Window:
    """The intervals ``center ± half`` on the scale that the treatment model describes.

    ``half`` has the shape of ``center``, or no dimensions if all windows are equally wide. So has
    ``part``, where there are point masses: j for the j-th mass, and 0 for any other dose.
    """

    center: Array
    half: Array
    part: Array | None = None

    def __getitem__(self, rows: slice | Array) -> Window:
        half = self.half[rows] if self.half.ndim else self.half
        return Window(self.center[rows], half, None if self.part is None else self.part[rows])

    def mapped(self, take: Callable[[Any], Any]) -> Window:
        return Window(take(self.center), take(self.half), take(self.part))


@dataclass(frozen=True)
class TreatmentRows:
    """The response (n,), and the (p, n) designs of its location and of its log spread.

    Attributes
    ----------
    part : (n,) or None
        As in a ``Window``. Rows at a point mass have another row's dose as their response.
    named : (p, n) or None
        The location's design as the formula's own columns, for a user's model.
    effects
        The treatment formula's unit effects, which add to the location.
    """

    response: Array
    location: Array
    scale: Array | None
    part: Array | None = None
    named: Array | None = None
    effects: UnitEffects | None = None


@dataclass(frozen=True)
class Distribution:
    """One distribution a row, set by a few indices: location, log spread, shape.

    An index is (n,), or has no dimensions if it is the same for all rows. Methods broadcast
    their argument against the rows, so a (K, 1) argument gives a (K, n) result.
    """

    index: tuple[Array, ...]

    limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def logpdf(self, t: Array) -> Array:
        raise NotImplementedError

    def cdf(self, t: Array) -> Array:
        raise NotImplementedError

    def sf(self, t: Array) -> Array:
        raise NotImplementedError

    def pdf(self, t: Array) -> Array:
        return np.exp(self.logpdf(t))

    def units(self) -> tuple[float, ...]:
        """For each index, a change that alters the distribution appreciably."""
        return (1.0,) * len(self.index)

    def at(self: D, index: tuple[Array, ...]) -> D:
        if len(self.__dataclass_fields__) == 1:  # many times faster than ``replace``
            return type(self)(index)
        return replace(self, index=index)

    def on_grid(self: D, index: tuple[Array, ...], period: int) -> D:
        """As ``at``, where the locations repeat after every ``period`` entries."""
        return self.at(index)

    def take(self: D, rows: slice | Array) -> D:
        return self.at(tuple(value[rows] if value.ndim else value for value in self.index))

    def nudged(self: D, size: float) -> list[tuple[D, float]]:
        """For finite differences: each index in turn moved by a small step, and that step."""
        moved = []
        for j, unit in enumerate(self.units()):
            step = size * unit
            index = (*self.index[:j], self.index[j] + step, *self.index[j + 1 :])
            moved.append((self.at(index), step))
        return moved

    @property
    def splittable(self) -> bool:
        """Whether ``take`` can select rows."""
        return True

    def kappa(self, window: Window) -> Array:
        """1/π, the inverse probability of each window."""
        found = np.maximum(self.probability(window), _SMALLEST)
        return np.reciprocal(found, out=found)

    def rough_kappa(self, window: Window) -> Array:
        """To about seven digits, if that is faster; and infinite beyond 10³⁸."""
        return self.kappa(window)

    def kappas(self, window: Window, runs: list[slice]) -> Iterator[Array]:
        """``kappa`` for each run of (K, 1) windows. Few values are cheaper to find in one go."""
        if len(window.center) * self.index[0].size > CACHED:
            return (self.kappa(window[run]) for run in runs)
        found = self.kappa(window)
        return (found[run] for run in runs)

    def probability(self, window: Window) -> Array:
        """π = F(center + half) − F(center − half), to about seven digits.

        Where the density is smooth across the window, three-point Gauss–Legendre quadrature is
        many times cheaper than two incomplete gamma or beta functions, and cannot cancel.
        """
        center, half = window.center, window.half
        offset = _GAUSS_OFFSET * half
        below, middle, above = (self.pdf(t) for t in (center - offset, center, center + offset))
        sides = below + above
        result = (8 * middle + 5 * sides) * (half / 9)
        # Strictly less: a window that takes in a whole tail can have no density at any node.
        smooth = np.abs(sides - 2 * middle) < 0.01 * middle
        smooth &= np.abs(above - below) <= 0.3 * middle
        smooth &= (center - 3 * half > self.limits[0]) & (center + 3 * half < self.limits[1])
        if not smooth.all():
            rough = ~smooth

            def pick(value: Array) -> Array:
                return np.broadcast_to(value, rough.shape)[rough] if value.ndim else value

            part = self.at(tuple(map(pick, self.index)))
            result[rough] = part.between(pick(center - half), pick(center + half))
        return result

    def between(self, lower: Array, upper: Array) -> Array:
        """P(lower < T ≤ upper), from the nearer tail where the far one would cancel."""
        lower, upper = np.clip(lower, *self.limits), np.clip(upper, *self.limits)
        below = self.cdf(lower)
        result = self.cdf(upper) - below
        far = below > 0.999
        return np.where(far, self.sf(lower) - self.sf(upper), result) if far.any() else result


@dataclass(frozen=True)
class EffectInfluence:
    """Row i moves the effects by ``solver`` of its dummies, times its weighted residual."""

    effects: UnitEffects
    solver: EffectSolver
    scores: Array


@dataclass(frozen=True)
class TreatmentInfluence:
    """A fitted model's parameters, linearised for the sandwich.

    Attributes
    ----------
    designs : one (k_j, n) array an index
        The derivative of index j with respect to its k_j parameters.
    influence
        Takes some rows to their contributions to the error of the estimates, (sum of k_j, rows).
        It is a function so that a large fit need not hold a second array of the designs' size.
    units
        That of any unit effects, unless it cancels within each cluster.
    """

    designs: tuple[Array, ...]
    influence: Callable[[slice], Array]
    units: EffectInfluence | None = None

    def extended(self, designs: tuple[Array, ...], influence: Array) -> TreatmentInfluence:
        """With further indices, whose parameters have this influence."""

        def joined(some: slice) -> Array:
            return np.vstack([self.influence(some), influence[:, some]])

        return TreatmentInfluence((*self.designs, *designs), joined, self.units)


@dataclass(frozen=True)
class FittedDoses:
    """The fitted distribution of each row, and the coefficients behind each of its indices."""

    distribution: Distribution
    coef: tuple[Array, ...]

    @property
    def spread_classes(self) -> Array | None:
        """Codes from 0, if rows differ in their location and otherwise only by a few classes."""
        return None


class TreatmentModel(Protocol):
    """A treatment family, as the estimator uses it."""

    @property
    def omits(self) -> str:
        """What sandwich standard errors leave out with this family; "" if nothing."""

    def fit(self, rows: TreatmentRows, weights: Array, start: FittedDoses | None) -> FittedDoses:
        """Fit to weighted rows. ``start`` is the fit to the full sample, in a replicate."""

    def linearise(
        self, rows: TreatmentRows, weights: Array, fit: FittedDoses
    ) -> TreatmentInfluence:
        """The influence of each row on the parameters."""

    def constants(self, distribution: Distribution) -> dict[str, float]:
        """The indices after the first as users know them, such as sigma or the shape."""
