"""Estimates that follow from the stored APOs and polynomial, with no refit."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import pandas as pd

from .._curve.regression import LegendreBasis, stratum_rule
from .._errors import ExtrapolationWarning, warn
from .._inference.intervals import (
    DerivedEstimate,
    check_level,
    columns,
    mapped,
    simultaneous_alpha,
)
from .._options import numbers, one_of
from .._outcome.links import Link
from .._record.schema import Record
from .._strata import Quadrature
from .._types import Array


class FittedCurve:
    def __init__(self, record: Record) -> None:
        spec = record.spec
        self.record, self.theta = record, record.curve
        self.basis = LegendreBasis(spec.support, spec.degree)
        self.link = Link(spec.curve_link, spec.curve_link_parameter)
        self.reference = spec.reference

    @cached_property
    def rule(self) -> Quadrature:
        """The doses that each stratum's APO averages over."""
        strata = self.record.strata
        return stratum_rule(strata.left, strata.right, self.record.spec.discrete, strata.levels)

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
        # The support as printed, to four digits, should not count as outside itself.
        slack = 1e-3 * (high - low)
        outside = doses[(doses < low - slack) | (doses > high + slack)]
        if outside.size:
            warn(
                ExtrapolationWarning,
                f"{self.record.spec.dose_name} = {outside[0]:g} is outside the strata, which cover "
                f"{low:g} to {high:g}. The polynomial extrapolates there, and its intervals do not "
                "allow for that. Refit with a wider support if the data reach that far.",
            )
        return doses

    def linear(self, design: Array) -> DerivedEstimate:
        """Linear combinations of the polynomial's coefficients."""
        draws = None if self.theta.draws is None else self.theta.draws @ design.T
        return DerivedEstimate.of(design @ self.theta.value, design, self.theta.cov, draws)

    @cached_property
    def powers(self) -> DerivedEstimate:
        return self.linear(self.basis.to_powers())

    @property
    def names(self) -> list[str]:
        """Of ``powers``."""
        spec = self.record.spec
        powers = [f"{spec.dose_name}^{k}" for k in range(2, spec.degree + 1)]
        return ["Intercept", spec.dose_name, *powers][: spec.degree + 1]

    def params_table(self, alpha: float, ci: str) -> pd.DataFrame:
        value, std_err = self.powers.value, self.powers.std_err
        table = columns(value, std_err, self.powers.interval(alpha, ci, self.reference))
        with np.errstate(all="ignore"):
            pvalue = self.reference.pvalue(value / std_err)
        return pd.DataFrame({"term": self.names, **table, "pvalue": pvalue})

    def apo_table(self, all_slides: bool, alpha: float, ci: str) -> pd.DataFrame:
        strata = self.record.strata
        names = {"slide": strata.slide, "left": strata.left, "right": strata.right, "n": strata.n}
        table = pd.DataFrame({**names, **self._apo(alpha, ci)})
        return table if all_slides else table[strata.slide == 0].drop(columns="slide")

    def _apo(self, alpha: float, ci: str) -> dict[str, Array]:
        apo, link = self.record.apo, self.link
        std_err = np.where(self.record.strata.separated, np.nan, np.sqrt(apo.cov.diagonal()))
        limits = DerivedEstimate(apo.value, std_err, apo.draws).interval(alpha, ci, self.reference)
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
        estimate, slope = self.response(eta.value)
        limits = mapped(eta.interval(alpha, ci, self.reference), self.link.inverse)
        limits = self._in_range(limits, estimate)
        return pd.DataFrame(
            {"dose": doses, **columns(estimate, np.abs(slope) * eta.std_err, limits)}
        )

    def slope(self, given: object, alpha: float, ci: str) -> pd.DataFrame:
        doses = self.doses("doses", given)
        level, rise, theta = self.basis.at(doses), self.basis.slope_at(doses), self.theta

        def at(coef: Array) -> Array:
            return self.response(coef @ level.T)[1] * (coef @ rise.T)

        eta = level @ theta.value
        step = 1e-5 * (np.abs(eta).max() or 1.0)
        bend = (self.response(eta + step)[1] - self.response(eta - step)[1]) / (2 * step)
        gradient = self.response(eta)[1][:, None] * rise
        gradient += (bend * (rise @ theta.value))[:, None] * level
        draws = None if theta.draws is None else at(theta.draws)
        slope = DerivedEstimate.of(at(theta.value), gradient, theta.cov, draws)
        limits = slope.interval(alpha, ci, self.reference)
        return pd.DataFrame({"dose": doses, **columns(slope.value, slope.std_err, limits)})

    def _in_range(self, limits: Array, estimate: Array) -> Array:
        """Cut intervals off at the ends of the outcome's range, if the estimate is within it."""
        low, high = self.record.spec.outcome_range
        return np.where((low <= estimate) & (estimate <= high), np.clip(limits, low, high), limits)

    def response(self, eta: Array) -> tuple[Array, Array]:
        """μ and dμ/dη."""
        with np.errstate(all="ignore"):
            mu = self.link.inverse(eta)
            return mu, self.link.slope(eta, mu)
