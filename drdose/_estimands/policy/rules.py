"""A policy: the dose that each unit gets in place of its own. No model has a say in that."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Sized
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..._design import Design
from ..._errors import DoseResponseError
from ..._options import numbers
from ..._types import Array
from .recording import Recording

_MOST_POLICIES = 100
_NEUTRAL = {"by": 0.0, "factor": 1.0, "at_most": math.inf, "at_least": -math.inf}

Possible = Callable[[Array], Array]


class FractionOfCountError(DoseResponseError):
    """A policy leads to doses that a count family cannot have."""


@dataclass(frozen=True)
class Policy:
    """A dose d becomes ``factor`` × d + ``by``, held between ``at_least`` and ``at_most``.

    Attributes
    ----------
    kind
        Which of those four differs between the policies of a fit.
    heading
        -1 for a shift down, 1 for a shift up, and 0 without a shift. A floor stops a shift down,
        and a ceiling a shift up. Neither then moves a unit the other way.
    limits, stay
        A unit keeps its dose if its new one would be outside ``limits``, or its own is in ``stay``.
    ends
        The masses at the ends of a continuous dose, which no shift leaves, reaches or passes.
    lowest
        The lowest dose that a shift may lead to.
    """

    kind: str
    by: float
    factor: float
    at_most: float
    at_least: float
    heading: int
    limits: tuple[float, float]
    stay: tuple[float, ...]
    ends: tuple[float, float]
    lowest: float

    @property
    def size(self) -> float:
        return float(getattr(self, self.kind))

    @property
    def label(self) -> str:
        return f"{self.kind}={self.size:g}"

    @property
    def others(self) -> dict[str, float]:
        """The options that were given beside ``kind``."""
        given = {name: getattr(self, name) for name in _NEUTRAL if name != self.kind}
        return {name: value for name, value in given.items() if value != _NEUTRAL[name]}

    @property
    def keeps_whole(self) -> bool:
        """Whether a count stays a whole number."""
        return all(size % 1 == 0 or math.isinf(size) for size in (self.size, *self.others.values()))

    def shifted(self, doses: Array, values: Array) -> Array:
        """By the shift alone. ``values`` are the doses that rounding error must not miss."""
        return _snapped(self.factor * doses + self.by, values)

    def backward(self, doses: Array, values: Array) -> Array:
        return _snapped((doses - self.by) / self.factor, values)

    def applied(self, doses: Array, values: Array, possible: Possible) -> tuple[Array, Array]:
        """The new doses; and which units are held back for a reason that the user did not give."""
        low = np.minimum(doses, self.at_least) if self.heading < 0 else self.at_least
        high = np.maximum(doses, self.at_most) if self.heading > 0 else self.at_most
        shifted = self.shifted(doses, values)
        wanted = np.clip(shifted, low, high)
        allowed = (self.ends[0] < shifted) & (shifted < self.ends[1]) & (shifted >= self.lowest)
        allowed = (allowed & possible(shifted)) | (wanted != shifted)
        new = np.where(allowed & ~np.isin(doses, self.ends), wanted, np.clip(doses, low, high))
        stays = np.isin(doses, self.stay) | (wanted < self.limits[0]) | (wanted > self.limits[1])
        return np.where(stays, doses, new), ~stays & (new == doses) & (wanted != doses)


def _snapped(doses: Array, values: Array) -> Array:
    """A dose that rounding error alone parts from one of the sorted ``values`` becomes it."""
    near = values[np.searchsorted((values[:-1] + values[1:]) / 2, doses)]
    return np.where(np.abs(doses - near) <= 1e-13 * np.ptp(values), near, doses)


def policies(
    asked: dict[str, object], limits: object, stay: object, design: Design, discrete: bool
) -> list[Policy]:
    """From the options of ``fit_shift``, of which ``asked`` holds the four that move doses."""
    given = {
        name: _sizes(name, asked[name], design) for name in _NEUTRAL if asked.get(name) is not None
    }
    _check(given, design, discrete)
    kind = max(given, key=lambda name: len(given[name]))
    steps = given["by"] if "by" in given else given.get("factor", np.ones(1)) - 1
    kept, recording = _staying(stay, design), Recording.of(design)
    ends = recording.ends
    if recording.tied or (stay is not None and not kept):
        ends = -math.inf, math.inf
    # A dose that is never negative, or never 0, does not become so.
    least = design.dose.min()
    lowest = -math.inf if least < 0 else 0.0 if least == 0 else math.ulp(0)
    values = _NEUTRAL | {name: float(sizes[0]) for name, sizes in given.items()}
    first = Policy(
        kind, **values, heading=0, limits=_limits(limits), stay=kept, ends=ends, lowest=lowest
    )
    # A shift of nothing among others is their reference, and so takes their heading.
    headings = np.broadcast_to(np.sign(np.where(steps == 0, steps.sum(), steps)), len(given[kind]))
    return [
        replace(first, **{kind: size}, heading=int(heading))
        for size, heading in zip(given[kind].tolist(), headings, strict=True)
    ]


def _sizes(option: str, value: object, design: Design) -> Array:
    rows = len(design.y) + design.n_missing + design.n_zero_weight + design.n_outside
    count = len(value) if isinstance(value, Sized) and getattr(value, "ndim", 1) != 0 else 1
    named = isinstance(value, str) or callable(value)
    if named or count in (rows, len(design.y)):
        fault = f"={reprlib.repr(value)} is not a number" if named else " has a value for each row"
        raise DoseResponseError(
            f"{option}{fault}. A policy must follow "
            f"from a unit's own {design.dose_name} alone, and a list asks for several policies, "
            "each for all units. Pass one number, with at_most=, at_least= or stay= to treat doses "
            "differently. To treat groups differently, pass by= to DoseResponse()."
        )
    if count > _MOST_POLICIES:
        raise DoseResponseError(
            f"{count} shifts are too many: the limit is {_MOST_POLICIES}. Each value of {option} "
            "is a policy for all units; there can be no value for each row."
        )
    return numbers(option, value)


def _check(given: dict[str, Array], design: Design, discrete: bool) -> None:
    name = design.dose_name
    if not given or {"by", "factor"} <= given.keys():
        raise DoseResponseError(
            "Pass one of by=, an amount to add to each unit's dose, and factor=, a number to "
            "multiply it by; or a ceiling, at_most=, or a floor, at_least=. For 10% less, "
            "factor=0.9."
        )
    if len(several := [option for option, sizes in given.items() if len(sizes) > 1]) > 1:
        raise DoseResponseError(
            f"{' and '.join(several)} each have several values. Pass a list for one of them, and a "
            "single number for any other."
        )
    if "factor" in given and (factor := given["factor"].min()) <= 0:
        raise DoseResponseError(
            f"factor={factor:g} is not valid: it must be above 0. For 10% less, pass 0.9; for no "
            "dose at all, pass at_most=0."
        )
    if "factor" in given and design.dose.min() < 0:
        raise DoseResponseError(
            f"factor needs doses that are 0 or more, but {name!r} goes down to "
            f"{design.dose.min():g}. If it is a logarithm, pass by=np.log(factor); otherwise pass "
            "by=."
        )
    if {"at_most", "at_least"} <= given.keys() and given["at_least"].max() > given["at_most"].min():
        raise DoseResponseError(
            f"at_least={given['at_least'].max():g} is above at_most={given['at_most'].min():g}, so "
            "no dose meets both. at_least is the floor, and at_most the ceiling."
        )
    for option, sizes in given.items() if discrete else ():
        if (broken := sizes[sizes % 1 != 0]).size:
            raise FractionOfCountError(
                f"{option}={broken[0]:g} would make the count {name!r} a fraction. Pass whole "
                "numbers, or choose a continuous treatment_family, such as 'kernel'."
            )


def _staying(stay: object, design: Design) -> tuple[float, ...]:
    """As the data hold them."""
    if (
        stay is None
        or (isinstance(stay, list | tuple) and not stay)
        or getattr(stay, "size", 1) == 0
    ):
        return ()
    values = np.unique(design.dose)
    doses = np.unique(_snapped(numbers("stay", stay), values))
    for dose in doses[~np.isin(doses, values)]:
        raise DoseResponseError(
            f"stay={dose:.12g} is a dose that no row used has. The nearest {design.dose_name!r} is "
            f"{values[np.abs(values - dose).argmin()]:.15g}. Pass doses exactly as the data hold "
            "them; for a range, use limits=."
        )
    return tuple(doses.tolist())


def _limits(limits: Any) -> tuple[float, float]:
    if limits is None:
        return -math.inf, math.inf
    pair = isinstance(limits, list | tuple | np.ndarray) and getattr(limits, "ndim", 1) == 1
    if pair and len(limits) == 2:
        ends = [
            end if end is not None else side
            for end, side in zip(limits, (-math.inf, math.inf), strict=True)
        ]
        if all(isinstance(end, Real) for end in ends) and ends[0] < ends[1]:
            low, high = (
                float(end if abs(end) == math.inf else numbers("limits", end)[0]) for end in ends
            )
            return low, high
    raise DoseResponseError(
        f"limits={limits!r} is not valid. Pass (low, high), low < high, with None for no limit."
    )
