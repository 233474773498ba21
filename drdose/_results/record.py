"""Everything a fit reports, as plain data. Nothing here describes a single row."""

from __future__ import annotations

from dataclasses import dataclass

from .._errors import Note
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
class Estimates:
    """k estimates: ``value`` (k,), ``cov`` (k, k), and the bootstrap's ``draws`` (B, k), if any."""

    value: Array
    cov: Array
    draws: Array | None


@dataclass(frozen=True)
class PhiRecord:
    """The bias corrections of the unslid partition's Q strata.

    ``cov`` holds a (Q, Q) covariance for each ``cov_type``, the default first.
    """

    value: Array
    cov: dict[str, Array]


@dataclass(frozen=True)
class TreatmentRecord:
    """The fitted treatment model.

    Attributes
    ----------
    names, value, std_err
        Its parameters: first the ``n_mean`` coefficients of the treatment formula, then those of
        spread and shape. Empty for a user's own model.
    llf : float
        The log-likelihood on the dose's own scale.
    pit : (20,)
        The share of rows in each twentieth of the probability integral transform.
    pit_distance, pit_limit : float
        Its Kolmogorov distance from uniform, and the distance above which the fit warns.
    """

    names: tuple[str, ...]
    n_mean: int
    value: Array
    std_err: Array
    llf: float
    pit: Array
    pit_distance: float
    pit_limit: float


@dataclass(frozen=True)
class OverlapRecord:
    """For each of the unslid partition's Q strata; ``flagged`` ones raised an OverlapWarning."""

    ess: Array
    max_share: Array
    cap_share: Array
    flagged: Array


@dataclass(frozen=True)
class BalanceRecord:
    """Each covariate's correlation with the dose, before and after weighting."""

    names: tuple[str, ...]
    before: Array
    after: Array


@dataclass(frozen=True)
class Histogram:
    """The share of all rows in each bin (left, right] of ``edges``, which span the support."""

    edges: Array
    share: Array


@dataclass(frozen=True)
class Record:
    """One fit. Parts that the method does not have are None.

    ``curve`` holds the polynomial's coefficients in Legendre polynomials of the dose, with the
    support mapped to [-1, 1]. ``seed`` is None when ``n_boot`` is 0 and no seed was given.
    """

    spec: Specification
    strata: StrataRecord
    apo: Estimates
    curve: Estimates
    phi: PhiRecord | None
    treatment: TreatmentRecord | None
    overlap: OverlapRecord | None
    balance: BalanceRecord | None
    doses: Histogram
    seed: int | None
    n_boot: int
    n_failed: int
    notes: tuple[Note, ...]
