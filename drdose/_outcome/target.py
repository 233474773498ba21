"""What an estimand asks of the outcome regression: a correction column, and doses to predict at."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._treatment.base import Distribution, Window
from .._types import Array


@dataclass(frozen=True)
class Target:
    """Each estimand has a subclass. Bootstrap workers receive it, so it holds arrays alone.

    Attributes
    ----------
    common_doses
        Whether every row is given the same K doses, and not one of its own. A prediction then
        depends on a row through its covariates alone, so like rows can stand in for each other.
    many_doses
        Whether those are so many that averaging over fewer stand-ins saves time.
    remedy
        What a user can do about predictions that overflow.
    """

    common_doses: ClassVar[bool]
    many_doses: ClassVar[bool] = False
    remedy: ClassVar[str]

    def mapped(self, take: Callable[[Any], Any]) -> Target:
        """For some of the rows; ``take`` selects those from an array."""
        raise NotImplementedError

    def column(self, distribution: Distribution, rough: bool = False) -> Array:
        """At each row's own dose. If ``rough``, seven digits will do."""
        raise NotImplementedError

    def new_doses(self, nodes: slice) -> Array:
        """(nodes, 1); or without ``common_doses``, (1, n)."""
        raise NotImplementedError

    def new_column(self, distribution: Distribution, nodes: slice, rough: bool = False) -> Array:
        """The column at the ``new_doses``, (nodes, rows)."""
        raise NotImplementedError

    def new_columns(self, distribution: Distribution, runs: list[slice]) -> Iterator[Array]:
        return (self.new_column(distribution, nodes) for nodes in runs)

    @property
    def headroom(self) -> float:
        """Unless it is trimmed, the new column is capped at this times the largest in the fit."""
        return 1.0

    def baseline(self, observed: Array) -> Array:
        """From the (n,) outcomes: (1, n) values from whose mean the estimates are differences, or
        (0, n) if they are levels. That mean is then the first of the estimates.
        """
        return np.empty((0, len(observed)))


@dataclass(frozen=True)
class DensityTarget(Target):
    """One whose column rests on the dose's density, in a ``window`` around each row's own."""

    window: Window
