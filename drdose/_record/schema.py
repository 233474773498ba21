"""Everything a fit reports, as plain data. Nothing here describes a single row."""

from __future__ import annotations

from dataclasses import dataclass

from .._diagnostics.balance import Balance
from .._diagnostics.calibration import TreatmentRecord
from .._diagnostics.data import DoseHistogram
from .._diagnostics.overlap import Overlap
from .._errors import Note
from .._inference.intervals import JointEstimate, ReferenceDistribution
from .._outcome.methods.base import Phi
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
    curve_link_parameter : float or None
        The power, or the negative binomial's alpha, for links that have one.
    cap : bool or None
        None for a method that has no cap.
    chosen : tuple of str
        Which of "strata", "slides", "support", "delta" and "degree" came from the data.
    discrete : bool
        Whether the dose is a count, so that strata average over their integers.
    labels : dict
        For each of "weights", "cluster", "offset" and "exposure" in use: its name.
    outcome_range : (float, float)
        The limits of a mean in this family, such as (0, 1) or (0, inf).
    binary : bool
        Whether every outcome is 0 or 1, so that its mean is a probability.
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
    curve_link: str
    curve_link_parameter: float | None
    cap: bool | None
    delta: float
    support: tuple[float, float]
    slides: int
    degree: int
    chosen: tuple[str, ...]
    discrete: bool
    labels: dict[str, str]
    outcome_range: tuple[float, float]
    binary: bool
    nobs: int
    n_missing: int
    n_zero_weight: int
    n_clusters: int | None

    @property
    def reference(self) -> ReferenceDistribution:
        return ReferenceDistribution(self.n_clusters and self.n_clusters - 1)


@dataclass(frozen=True)
class StrataRecord:
    """All S strata, the unslid partition (``slide == 0``) first. Each array is (S,).

    ``separated`` marks strata whose outcomes all sit on a limit of the family's range.
    ``levels`` are the doses that strata average over, if the dose takes only a few values.
    """

    left: Array
    right: Array
    slide: Array
    n: Array
    separated: Array
    levels: Array | None


@dataclass(frozen=True)
class Record:
    """One fit. Parts that the method does not have are None.

    ``curve`` holds the polynomial's coefficients in Legendre polynomials of the dose, with the
    support mapped to [-1, 1]. ``seed`` is None when ``n_boot`` is 0 and no seed was given.
    """

    spec: Specification
    strata: StrataRecord
    apo: JointEstimate
    curve: JointEstimate
    phi: Phi | None
    treatment: TreatmentRecord | None
    overlap: Overlap | None
    balance: Balance | None
    doses: DoseHistogram
    seed: int | None
    n_boot: int
    n_failed: int
    notes: tuple[Note, ...]
