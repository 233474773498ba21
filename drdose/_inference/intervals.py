"""Standard errors and intervals for any smooth function of the estimates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, fdtri, ndtr, ndtri, stdtr, stdtrit

from .._errors import DoseResponseError, InferenceWarning, warn
from .._options import between, one_of
from .._types import Array

CI = Literal["normal", "percentile", "basic"]


@dataclass(frozen=True)
class ReferenceDistribution:
    """The distribution of estimate / std_err: normal, or t on ``df``, one or one for each."""

    df: Any
    imputations: int = 1

    def given(self, missing: Array | None) -> ReferenceDistribution:
        """Barnard and Rubin's, for estimates with these shares of variance between imputations."""
        if missing is None:
            return self
        inverse, complete = missing**2 / (self.imputations - 1), self.df
        if complete is not None:
            observed = np.maximum(1 - missing, 1e-6) * complete * (complete + 1) / (complete + 3)
            inverse = inverse + 1 / observed
        return ReferenceDistribution(1 / np.clip(np.nan_to_num(inverse), 1e-9, 2))

    def at_most(self, df: Any) -> ReferenceDistribution:
        """With no more degrees of freedom than these."""
        return ReferenceDistribution(np.minimum(df, self.df or np.inf), self.imputations)

    def critical(self, alpha: float) -> Any:
        return -(ndtri(alpha / 2) if self.df is None else stdtrit(self.df, alpha / 2))

    def tail(self, alpha: float) -> float:
        """The normal distribution's share beyond the critical value."""
        return float(ndtr(-np.max(self.critical(alpha))))

    def pvalue(self, z: Array) -> Array:
        return 2 * (ndtr(-np.abs(z)) if self.df is None else stdtr(self.df, -np.abs(z)))


@dataclass(frozen=True)
class JointEstimate:
    """k estimates: ``value`` (k,), ``cov`` (k, k), and the bootstrap's ``draws`` (B, k), if any.

    Pooled over imputations they have no draws, and ``between`` is the part of ``cov`` that comes
    from the differences between those.
    """

    value: Array
    cov: Array
    draws: Array | None
    between: Array | None = None

    @classmethod
    def pooled(cls, parts: Sequence[JointEstimate]) -> JointEstimate:
        """By Rubin's rules, T = Ū + (1 + 1/m) B."""
        values = np.array([part.value for part in parts])
        apart = values - values.mean(axis=0)
        between = (1 + 1 / len(parts)) * (apart.T @ apart) / (len(parts) - 1)
        within = np.mean([part.cov for part in parts], axis=0)
        return cls(values.mean(axis=0), within + between, None, between)

    def part(self, some: slice | Array) -> JointEstimate:
        draws = None if self.draws is None else self.draws[:, some]
        between = None if self.between is None else self.between[some][:, some]
        return JointEstimate(self.value[some], self.cov[some][:, some], draws, between)

    def each(self) -> DerivedEstimate:
        variance, between = self.cov.diagonal(), self.between
        missing = None if between is None else _share(between.diagonal(), variance)
        return DerivedEstimate(self.value, np.sqrt(variance), self.draws, missing)

    @classmethod
    def from_draws(cls, value: Array, draws: Array) -> JointEstimate:
        draws = np.ascontiguousarray(draws)
        return cls(value, np.atleast_2d(np.cov(draws, rowvar=False)), draws)


@dataclass(frozen=True)
class DerivedEstimate:
    """k estimates with their standard errors and, from a bootstrap, their (B, k) draws.

    ``missing`` is the share of each one's variance that lies between imputations.
    """

    value: Array
    std_err: Array
    draws: Array | None
    missing: Array | None = None

    @classmethod
    def of(
        cls, value: Array, gradient: Array, joint: JointEstimate, draws: Array | None
    ) -> DerivedEstimate:
        """Standard errors from the draws, or without them by the delta method."""
        if draws is not None:
            return cls(value, draws.std(axis=0, ddof=1), draws)
        variance = np.maximum(((gradient @ joint.cov) * gradient).sum(axis=1), 0)
        missing = None
        if joint.between is not None:
            missing = _share(((gradient @ joint.between) * gradient).sum(axis=1), variance)
        return cls(value, np.sqrt(variance), None, missing)

    def pvalue(self, reference: ReferenceDistribution) -> Array:
        with np.errstate(all="ignore"):
            return reference.given(self.missing).pvalue(self.value / self.std_err)

    def reaches(self, tail: float) -> bool:
        """Whether there are draws enough for a quantile this far out."""
        return self.draws is not None and (len(self.draws) + 1) * tail >= 1 - 1e-9

    def interval(self, alpha: float, ci: str, reference: ReferenceDistribution) -> Array:
        """(2, k) lower and upper limits."""
        check_level(alpha, ci)
        reference = reference.given(self.missing)
        if ci == "normal":
            return self.value + np.array([[-1], [1]]) * reference.critical(alpha) * self.std_err
        if self.draws is None and self.missing is not None:
            raise DoseResponseError(
                f"ci={ci!r} has no meaning for estimates pooled over imputations, whose variances "
                "are combined. Use ci='normal'."
            )
        if self.draws is None:
            raise DoseResponseError(
                f"ci={ci!r} needs bootstrap replicates. Use ci='normal'; or, if you passed "
                "n_boot=0, refit with n_boot=999. A survey's replicate weights give none, nor "
                "does a comparison of groups under two-way clustering."
            )
        # With few clusters the draws are too tight, as the normal quantile is: widen alike.
        tail = reference.tail(alpha)
        if not self.reaches(tail):
            remedy = f"Refit with n_boot={int(5 / tail)} or more, or use" if tail > 5e-6 else "Use"
            warn(
                InferenceWarning,
                f"{len(self.draws)} replicates are too few for these {ci} limits, which will be "
                f"too narrow. {remedy} ci='normal'.",
            )
        limits = np.quantile(self.draws, [tail, 1 - tail], axis=0, method="weibull")
        return limits if ci == "percentile" else 2 * self.value - limits[::-1]


def missing_information(
    estimate: DerivedEstimate, reference: ReferenceDistribution
) -> tuple[Array, Array]:
    """Rubin's fraction of missing information, and the degrees of freedom, of pooled estimates."""
    assert estimate.missing is not None
    df = reference.given(estimate.missing).df
    # With clusters, their own lack of degrees of freedom is not missing information.
    rubin = ReferenceDistribution(None, reference.imputations).given(estimate.missing).df
    return estimate.missing + (1 - estimate.missing) * 2 / (rubin + 3), df


def tail_df(influence: Array) -> float:
    """The degrees of freedom of a t interval, if a few rows have much of this influence.

    They make the standard error uncertain, as in Satterthwaite's approximation, and they skew the
    estimate, which to second order widens a symmetric interval too (Hall).
    """
    if not influence.any():
        return float(len(influence))
    part = influence / np.linalg.norm(influence)
    squares = part * part
    inverse = np.sum((squares - 1 / len(part)) ** 2) / 2 + (squares @ part) ** 2
    return float(1 / np.clip(inverse, 1 / len(part), 1 / 2))


def _share(part: Array, whole: Array) -> Array:
    return np.clip(np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0), 0, 1)


def check_level(alpha: float, ci: str) -> None:
    if between("alpha", alpha, 0, 1) > 0.5:
        raise DoseResponseError(
            f"alpha={alpha} would give {1 - alpha:.0%} intervals. For {alpha:.0%} intervals, pass "
            f"alpha={1 - alpha:.3g}."
        )
    one_of("ci", ci, ["normal", "percentile", "basic"])


def columns(estimate: Array, std_err: Array, limits: Array) -> dict[str, Array]:
    return {"estimate": estimate, "std_err": std_err, "ci_lower": limits[0], "ci_upper": limits[1]}


def mapped(limits: Array, inverse: Callable[[Array], Array]) -> Array:
    """Limits carried through a monotone function; beyond its domain they are 0 or infinite."""
    with np.errstate(all="ignore"):
        ends = inverse(limits)
        beyond = np.isnan(ends) & ~np.isnan(limits)
        if beyond.any():
            edge = np.nanmax(inverse(np.array([-1e-300, 1e-300])))
            ends[beyond] = np.inf if edge > 1 else 0.0
    return np.sort(ends, axis=0)


def band_alpha(
    design: Array,
    joint: JointEstimate,
    alpha: float,
    reference: ReferenceDistribution,
    chosen: int = 0,
) -> float:
    """The pointwise level at which intervals for ``design @ theta`` all hold together.

    From a bootstrap, the critical value is the quantile of the largest |t| along the curve.
    Otherwise it solves Hotelling's tube formula, which needs the rows of ``design`` in order, on
    the fewest degrees of freedom along the curve.

    Neither allows for the choice of the degree. If an earlier release chose a band's number of
    terms, pass that as ``chosen``: the value is then at least Scheffé's, which grows with it.
    """
    if not len(design):  # a flat curve has no contrasts
        return alpha
    along = reference.given(DerivedEstimate.of(design @ joint.value, design, joint, None).missing)
    reference = ReferenceDistribution(None if along.df is None else float(np.min(along.df)))
    found, df = _sup_t_alpha(design, joint, alpha, reference), reference.df
    if not chosen:
        return found
    square = chdtri(chosen, alpha) if df is None else chosen * fdtri(chosen, df, 1 - alpha)
    return min(found, float(reference.pvalue(np.sqrt(square))))


def _sup_t_alpha(
    design: Array, joint: JointEstimate, alpha: float, reference: ReferenceDistribution
) -> float:
    variances, directions = np.linalg.eigh(joint.cov)
    paths = design @ directions * np.sqrt(np.maximum(variances, 0))
    std_err = np.linalg.norm(paths, axis=1)
    if not (len(std_err) and (std_err > 0).all()):
        return alpha
    if joint.draws is not None:
        largest = np.abs((joint.draws - joint.value) @ (design.T / std_err)).max(axis=1)
        critical = np.quantile(largest, 1 - alpha, method="weibull")
        return float(np.clip(2 * ndtr(-critical), 1e-300, alpha))
    length = np.linalg.norm(np.diff(paths / std_err[:, None], axis=0), axis=1).sum()

    def excess(c: float) -> float:
        df = reference.df
        tube = np.exp(-c * c / 2) if df is None else (1 + c * c / df) ** (-df / 2)
        return float(length / np.pi * tube + reference.pvalue(np.asarray(c)) - alpha)

    return float(reference.pvalue(np.asarray(brentq(excess, 0, 1e12, maxiter=500))))
