"""Estimates that follow from the stored APOs and polynomial, with no refit."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import pandas as pd

from .._curve.polynomial import Basis
from .._errors import BoundaryWarning, DoseResponseError, ExtrapolationWarning, warn
from .._inference.intervals import (
    Quantity,
    Reference,
    check_level,
    columns,
    mapped,
    simultaneous_alpha,
)
from .._options import numbers, one_of
from .._outcome.links import Link
from .._types import Array
from .record import Record

_SCALES = {"difference": Link("identity"), "ratio": Link("log"), "odds_ratio": Link("logit")}
_NORMAL_DRAWS = 9999


class Curve:
    def __init__(self, record: Record) -> None:
        spec = record.spec
        self.record, self.theta = record, record.curve
        self.basis = Basis(spec.support, spec.degree)
        self.link = Link(spec.curve_link, spec.curve_link_parameter)
        self.reference = Reference(spec.n_clusters and spec.n_clusters - 1)

    def grid(self, size: int) -> Array:
        """Evenly spaced doses over the support; whole numbers for a count."""
        low, high = self.basis.support
        if not self.record.spec.discrete:
            return np.linspace(low, high, size)
        return np.unique(np.linspace(math.floor(low) + 1, math.floor(high), size).round())

    def doses(self, name: str, given: object) -> Array:
        if given is None:
            return self.grid(101)
        doses, (low, high) = numbers(name, given), self.basis.support
        slack = 1e-6 * (high - low)
        outside = doses[(doses < low - slack) | (doses > high + slack)]
        if outside.size:
            warn(
                ExtrapolationWarning,
                f"{self.record.spec.dose_name} = {outside[0]:g} is outside the strata, which cover "
                f"{low:g} to {high:g}. The polynomial extrapolates there, and its intervals do not "
                "allow for that. Refit with a wider support if the data reach that far.",
            )
        return doses

    def linear(self, design: Array) -> Quantity:
        """Linear combinations of the polynomial's coefficients."""
        draws = None if self.theta.draws is None else self.theta.draws @ design.T
        return Quantity.of(design @ self.theta.value, design, self.theta.cov, draws)

    @cached_property
    def powers(self) -> Quantity:
        return self.linear(self.basis.to_powers())

    def apo(self, alpha: float, ci: str) -> dict[str, Array]:
        apo, link = self.record.apo, self.link
        std_err = np.where(self.record.strata.separated, np.nan, np.sqrt(apo.cov.diagonal()))
        limits = Quantity(apo.value, std_err, apo.draws).interval(alpha, ci, self.reference)
        if ci != "percentile" and not link.identity:
            # Normal and basic limits would leave the range of a risk or a rate.
            with np.errstate(all="ignore"):
                eta = link(apo.value)
                slope = link.slope(eta, apo.value)
                inside = mapped(eta + (limits - apo.value) / slope, link.inverse)
            limits = np.where(np.isfinite(eta), inside, limits)
        limits = self._in_range(limits, apo.value)
        return columns(apo.value, std_err, np.where(np.isnan(std_err), np.nan, limits))

    def table(self, given: object, band: str, alpha: float, ci: str) -> pd.DataFrame:
        check_level(alpha, ci)
        doses = self.doses("doses", given)
        if one_of("band", band, ["pointwise", "simultaneous"]) == "simultaneous":
            whole = self.basis.at(np.union1d(self.grid(201), doses))
            draws = self.theta.draws
            deviations = None if draws is None else draws - self.theta.value
            alpha = simultaneous_alpha(whole, self.theta.cov, deviations, alpha, self.reference)
        eta = self.linear(self.basis.at(doses))
        estimate, slope = self._response(eta.value)
        limits = mapped(eta.interval(alpha, ci, self.reference), self.link.inverse)
        limits = self._in_range(limits, estimate)
        return pd.DataFrame(
            {"dose": doses, **columns(estimate, np.abs(slope) * eta.std_err, limits)}
        )

    def slope(self, given: object, alpha: float, ci: str) -> pd.DataFrame:
        doses = self.doses("doses", given)
        level, rise, theta = self.basis.at(doses), self.basis.slope_at(doses), self.theta

        def at(coef: Array) -> Array:
            return self._response(coef @ level.T)[1] * (coef @ rise.T)

        eta = level @ theta.value
        step = 1e-5 * (np.abs(eta).max() or 1.0)
        bend = (self._response(eta + step)[1] - self._response(eta - step)[1]) / (2 * step)
        gradient = self._response(eta)[1][:, None] * rise
        gradient += (bend * (rise @ theta.value))[:, None] * level
        draws = None if theta.draws is None else at(theta.draws)
        slope = Quantity.of(at(theta.value), gradient, theta.cov, draws)
        limits = slope.interval(alpha, ci, self.reference)
        return pd.DataFrame({"dose": doses, **columns(slope.value, slope.std_err, limits)})

    def contrast(
        self, dose: object, reference: object, scale: str, alpha: float, ci: str
    ) -> pd.DataFrame:
        compare = _SCALES[one_of("scale", scale, _SCALES)]
        if scale == "odds_ratio" and tuple(self.record.spec.outcome_range) != (0, 1):
            raise DoseResponseError(
                "An odds ratio needs a risk, and this outcome's family is "
                f"{self.record.spec.family}. Use scale='ratio', or fit with family='binomial'."
            )
        first = self.doses("dose", numbers("dose", dose))
        second = self.doses("reference", numbers("reference", reference))
        if len(first) != len(second) and 1 not in (len(first), len(second)):
            raise DoseResponseError(
                f"dose has {len(first)} values and reference {len(second)}. Pass one reference, "
                "or one for each dose."
            )
        first, second = np.broadcast_arrays(first, second)
        (a, gradient_a, draws_a), (b, gradient_b, draws_b) = (
            self._on_scale(doses, compare, scale) for doses in (first, second)
        )
        draws = None if draws_a is None or draws_b is None else draws_a - draws_b
        effect = Quantity.of(a - b, gradient_a - gradient_b, self.theta.cov, draws)
        limits = effect.interval(alpha, ci, self.reference)
        # A dose against itself, or an exactly flat curve, differs by rounding error alone.
        differs = np.abs(effect.value) > 1e-12 * (np.abs(a) + np.abs(b))
        with np.errstate(all="ignore"):
            pvalue = np.where(differs, self.reference.pvalue(effect.value / effect.std_err), 1.0)
            estimate, std_err = effect.value, effect.std_err
            if not compare.identity:
                estimate, limits = np.exp(estimate), np.exp(limits)
                std_err = estimate * std_err
        table = columns(estimate, std_err, limits)
        return pd.DataFrame({"dose": first, "reference": second, **table, "pvalue": pvalue})

    def optimum(self, kind: str, alpha: float, ci: str) -> pd.DataFrame:
        check_level(alpha, ci)
        spec, theta = self.record.spec, self.theta
        if spec.degree == 0:
            raise DoseResponseError("A curve of degree 0 is flat and has no optimum. Raise degree.")
        rising = np.sign(self._response(self.basis.at(self.grid(3)) @ theta.value)[1].sum())
        sign = rising * (1 if one_of("kind", kind, ["max", "min"]) == "max" else -1)
        draws = theta.draws
        if draws is None:
            # The best dose is no smooth function of the coefficients, so the delta method fails.
            # A fixed seed keeps this integration over their normal distribution reproducible.
            variances, directions = np.linalg.eigh(theta.cov)
            root = (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
            noise = np.random.default_rng(0).standard_normal((_NORMAL_DRAWS, len(root)))
            draws = theta.value + noise @ root
        best, others = self._peaks(sign * theta.value[None]), self._peaks(sign * draws)[:, None]
        found = Quantity(best, others.std(axis=0, ddof=1), others)
        ends = self.grid(2)[[0, -1]]
        limits = np.clip(found.interval(alpha, ci, self.reference), *ends)
        limits = np.array([np.minimum(limits[0], best), np.maximum(limits[1], best)])
        on_boundary = bool(best[0] in ends)
        if on_boundary:
            warn(
                BoundaryWarning,
                f"The curve's {kind}imum lies on the boundary of the strata, at {spec.dose_name} = "
                f"{best[0]:g}. The best dose may lie beyond it, or the curve may not turn at all.",
            )
        response = self._response(self.basis.at(best) @ theta.value)[0]
        table = columns(best, found.std_err, limits)
        return pd.DataFrame(
            {"kind": kind, **table, "response": response, "on_boundary": on_boundary}
        )

    def _peaks(self, coef: Array) -> Array:
        """For each row of coefficients, the dose in the support where its polynomial is highest."""
        grid = self.grid(401)
        design = self.basis.at(grid).T
        parts = np.array_split(coef, -(-len(coef) // 2000))
        best = grid[np.concatenate([(part @ design).argmax(axis=1) for part in parts])]
        if self.record.spec.discrete:
            return best
        low, high = (np.clip(best + side * (grid[1] - grid[0]), *grid[[0, -1]]) for side in (-1, 1))
        for _ in range(45):
            middle = (low + high) / 2
            rising = (self.basis.slope_at(middle) * coef).sum(axis=1) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return np.where(low == grid[0], low, high)

    def _in_range(self, limits: Array, estimate: Array) -> Array:
        """Cut intervals off at the ends of the outcome's range, if the estimate is within it."""
        low, high = self.record.spec.outcome_range
        return np.where((low <= estimate) & (estimate <= high), np.clip(limits, low, high), limits)

    def _response(self, eta: Array) -> tuple[Array, Array]:
        """μ and dμ/dη."""
        with np.errstate(all="ignore"):
            mu = self.link.inverse(eta)
            return mu, self.link.slope(eta, mu)

    def _on_scale(
        self, doses: Array, compare: Link, scale: str
    ) -> tuple[Array, Array, Array | None]:
        """compare(μ) at the doses, its gradient in the coefficients, and its draws."""
        design = self.basis.at(doses)
        eta = self.linear(design)
        if compare == self.link:
            return eta.value, design, eta.draws
        mu, slope = self._response(eta.value)
        with np.errstate(all="ignore"):
            value = compare(mu)
            draws = None if eta.draws is None else compare(self._response(eta.draws)[0])
        if not np.isfinite(value).all() or (draws is not None and not np.isfinite(draws).all()):
            raise DoseResponseError(
                f"scale={scale!r} is undefined here: at these doses the curve, or some of its "
                "replicates, is 0 or less, or for a risk 1 or more. Use scale='difference', or a "
                "family whose link keeps the curve in range."
            )
        return value, (slope / compare.slope(value, mu))[:, None] * design, draws
