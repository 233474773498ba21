"""The parts of a fit that describe single rows. A pickle keeps them, and a saved file does not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._sampling import Sampling, restored_sampling
from .._types import Array


@dataclass(frozen=True)
class RowRecord:
    """The outcome regression of the first partition, with rows in the order of the fit.

    Attributes
    ----------
    family
        The user's statsmodels family.
    x : (p, n)
        The design without the strata's columns. ``to_raw``, ``from_raw`` and ``whole`` lead from
        it to the named columns, as in a ``DesignMatrix``.
    stratum_values, cuts
        The strata's columns, as in ``StratumColumns``; None if the regression has none.
    names, coef
        Of the named columns and of ``x``, each followed by the strata's.
    weights
        The regression's, which for some methods include 1/π.
    clusters, survey
        The ``factors`` of the ``Sampling``, and what it ``saved``.
    effects
        The fields of any ``UnitEffects``, and the ``values``, ``ratio`` and ``dispersion`` fitted.
    kappa
        1/π at the observed doses; empty without a treatment model.
    position, index
        ``array[position]`` is in the caller's order, and ``index`` holds the caller's labels.
    groups
        Those of each group of ``by``.
    """

    family: Any
    y: Array
    x: Array
    to_raw: Array
    from_raw: Array
    whole: Array
    stratum_values: Array | None
    cuts: Array | None
    names: tuple[str, ...]
    coef: Array
    weights: Array
    offset: Array | None
    exposure: Array | None
    clusters: list[Array]
    survey: dict[str, Any] | None
    effects: dict[str, Any] | None
    kappa: Array
    position: Array
    index: pd.Index
    groups: tuple[RowRecord, ...] = ()

    @property
    def sampling(self) -> Sampling:
        return restored_sampling(len(self.y), self.clusters, self.survey)

    def series(self, values: Array, name: str) -> pd.Series:
        """In the caller's order, under the caller's labels."""
        return pd.Series(values[self.position], index=self.index, name=name)
