"""Everything a fit reports, as plain data. Nothing here describes a single row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._curve.formula import FormulaBasis
from .._curve.polynomial import PolynomialBasis
from .._curve.spline import SplineBasis
from .._diagnostics.allowance import Allowance
from .._diagnostics.balance import Balance
from .._diagnostics.calibration import TreatmentRecord
from .._diagnostics.confounding import Confounding
from .._diagnostics.data import DoseHistogram
from .._diagnostics.overlap import Overlap
from .._diagnostics.panel import PanelRecord
from .._diagnostics.shift import ShiftOverlap
from .._errors import Note
from .._inference.intervals import JointEstimate, ReferenceDistribution
from .._outcome.methods.base import Phi
from .._strata import Quadrature
from .._types import Array


@dataclass(frozen=True)
class Specification:
    """What was fitted, and to how many rows.

    Attributes
    ----------
    method, method_label : str
        The option's value, and the estimator in words.
    family, link, treatment_family, curve_link : str
        Display names. ``treatment_family`` is None for a method without a treatment model.
    curve_basis : str
        The option's value.
    curve_link_parameter : float or None
        The power, or the negative binomial's alpha, for links that have one.
    cap : bool or None
        None for a method that has no cap.
    trim : str or None
        "auto" or the quantile; None if weights are never trimmed.
    chosen : tuple of str
        The options that came from the data, such as "strata".
    discrete : bool
        Whether the dose is a count, so that strata average over their integers.
    labels : dict
        For each of "weights", "cluster", "offset" and "exposure" in use: its name.
    outcome_range : (float, float)
        The limits of a mean in this family, such as (0, 1) or (0, inf).
    binary : bool
        Whether every outcome is 0 or 1, so that its mean is a probability.
    n_clusters : int or None
        With ``two_way`` clustering, the smaller number.
    """

    outcome_formula: str
    treatment_formula: str
    scale_formula: str | None
    outcome_name: str
    dose_name: str
    method: str
    method_label: str
    family: str
    link: str
    treatment_family: str | None
    curve_basis: str
    curve_link: str
    curve_link_parameter: float | None
    cap: bool | None
    trim: str | None
    delta: float
    support: tuple[float, float]
    point_masses: tuple[float, ...]
    slides: int
    chosen: tuple[str, ...]
    discrete: bool
    labels: dict[str, str]
    outcome_range: tuple[float, float]
    binary: bool
    nobs: int
    n_missing: int
    n_zero_weight: int
    n_clusters: int | None
    two_way: bool
    n_imputations: int

    @property
    def has_custom_treatment(self) -> bool:
        return (self.treatment_family or "").startswith("custom")

    @property
    def reference(self) -> ReferenceDistribution:
        return ReferenceDistribution(self.n_clusters and self.n_clusters - 1, self.n_imputations)


@dataclass(frozen=True)
class StrataRecord:
    """All S strata, the first partition (``slide == 0``) first. Each array is (S,).

    ``separated`` marks strata whose outcomes all sit on a limit of the family's range.
    A point mass has its dose as both ``left`` and ``right``. ``closed`` says that some rows lie on
    the lowest edge. ``rule`` holds the doses that each stratum averages over, if doses are tied.
    """

    left: Array
    right: Array
    slide: Array
    n: Array
    separated: Array
    closed: bool
    rule: Quadrature | None


@dataclass(frozen=True)
class GroupsRecord:
    """The groups of the column ``name``. Labels are in JSON, which keeps 1 and "1" apart.

    Attributes
    ----------
    apo, curve
        All groups' APOs of the first partition, and their curves' coefficients, end to end.
    left_out
        For each group that could not be fitted, the reason.
    """

    name: str
    labels: tuple[str, ...]
    records: tuple[Record, ...]
    apo: JointEstimate | None
    curve: JointEstimate | None
    left_out: dict[str, str]


@dataclass(frozen=True)
class Record:
    """One fit. Parts that the method does not have are None.

    ``curve`` holds the coefficients of ``basis``, then the curve at each point mass, all on the
    scale of ``curve_link``. ``seed`` is None when ``n_boot`` is 0 and no seed was given.
    """

    spec: Specification
    strata: StrataRecord
    basis: PolynomialBasis | SplineBasis | FormulaBasis
    apo: JointEstimate
    curve: JointEstimate
    phi: Phi | None
    treatment: TreatmentRecord | None
    overlap: Overlap | None
    allowance: Allowance | None
    balance: Balance | None
    confounding: Confounding | None
    groups: GroupsRecord | None
    panel: PanelRecord | None
    doses: DoseHistogram
    seed: int | None
    n_boot: int
    n_failed: int
    notes: tuple[Note, ...]

    @property
    def unsupported(self) -> Array:
        """Which of all strata leave the tests for want of overlap."""
        if self.allowance is None:
            return np.zeros(len(self.strata.slide), dtype=bool)
        return self.allowance.unsupported


@dataclass(frozen=True)
class ShiftRecord:
    """The effects of K shifts. Of ``spec``, the fields that describe a curve play no part.

    Attributes
    ----------
    kind, sizes, limits
        "by" or "factor", its (K,) values, and the range that a new dose must lie in.
    effects
        The observed mean, then each shift's difference from it.
    phi
        Each shift's correction. They come from K regressions, so only its variances are known.
    """

    spec: Specification
    kind: str
    sizes: Array
    limits: tuple[float, float]
    effects: JointEstimate
    phi: Phi | None
    treatment: TreatmentRecord | None
    overlap: ShiftOverlap
    panel: PanelRecord | None
    seed: int | None
    n_boot: int
    n_failed: int
    notes: tuple[Note, ...]


AnyRecord = Record | ShiftRecord
