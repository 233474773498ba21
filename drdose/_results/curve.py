"""Estimates that follow from the stored APOs and curve, with no refit."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._curve.basis import WithMasses
from .._curve.formula import FormulaBasis
from .._curve.information import StratumInformation
from .._errors import DoseResponseError, ExtrapolationWarning, OverlapWarning, warn
from .._inference.intervals import (
    DerivedEstimate,
    band_alpha,
    check_level,
    columns,
    mapped,
)
from .._options import numbers, one_of
from .._outcome.links import Link
from .._record.records import CurveRecord, StrataRecord
from .._strata import Quadrature
from .._strata.masses import MassOption
from .._types import Array
from .._wording import with_less_overlap


def in_dose_order(table: pd.DataFrame, strata: StrataRecord) -> pd.DataFrame:
    """A table of strata, with each point mass moved to its place among its partition's."""
    slide = strata.slide[: len(table)]
    table = table.iloc[np.lexsort((table["left"], table["right"], slide))].reset_index(drop=True)
    if strata.closed:
        table.attrs["closed_at"] = float(strata.left[0])
    return table


def is_simultaneous(band: str) -> bool:
    return one_of("band", band, ["pointwise", "simultaneous"]) == "simultaneous"


class FittedCurve:
    def __init__(self, record: CurveRecord) -> None:
        spec = record.spec
        self.record, self.theta = record, record.curve
        self.jumps = np.array(record.jumps, dtype=float)
        self.smooth = record.basis
        self.basis = WithMasses(self.smooth, self.jumps)
        self.link = Link(record.curve_link, record.curve_link_parameter)
        self.reference = spec.reference

    @cached_property
    def rule(self) -> Quadrature:
        return self.record.rule

    @cached_property
    def stratum_means(self) -> Array:
        return self.rule.mean(self.response(self.basis.at(self.rule.nodes) @ self.theta.value)[0])

    @property
    def bias(self) -> Array:
        """How far the tests allow poor overlap to have moved each APO."""
        allowance = self.record.allowance
        return np.zeros(len(self.record.strata.n)) if allowance is None else allowance.in_tests

    @property
    def information(self) -> StratumInformation | None:
        """None if the record has no such weights: its strata are then tested one by one."""
        record, strata = self.record, self.record.strata
        if strata.information is None:
            return None
        edges, limits = (strata.left, strata.right, strata.slide), record.spec.outcome_range
        return StratumInformation(
            strata.information, record.estimates.cov, *edges, strata.separated, self.bias, limits
        )

    def grid(self, size: int) -> Array:
        """Doses over the support, evenly spaced as the strata are; whole numbers for a count."""
        grid = self.smooth.grid(size)
        if not self.record.counted:
            return grid
        low = grid[0] if self.record.strata.closed else math.floor(grid[0]) + 1
        high = math.floor(grid[-1])
        return np.unique((low + (high - low) * (grid - grid[0]) / np.ptp(grid)).round())

    def snapped(self, name: str, given: object) -> Array:
        """A dose that rounding error alone parts from a point mass becomes it."""
        if isinstance(given, str) and given != "median":
            raise DoseResponseError(
                f"{name}={given!r} is not valid. Pass a finite number, a list of them, or 'median'."
            )
        doses = numbers(name, self._median(name) if isinstance(given, str) else given)
        for mass in self.record.spec.point_masses:
            doses = np.where(np.abs(doses - mass) <= 1e-12 * abs(mass), mass, doses)
        return doses

    def _median(self, name: str) -> float:
        if math.isnan(median := self.record.doses.median):
            raise DoseResponseError(
                "These results were saved by drdose 0.2.0 or earlier, which did not keep the "
                f"median dose. Pass it as a number for {name}, or refit."
            )
        return median

    def doses(self, name: str, given: object, at_jumps: bool = True, quiet: bool = False) -> Array:
        """The doses asked about. With ``at_jumps``, such a dose counts as inside the support."""
        record, dose, (low, high) = self.record, self.record.spec.dose_name, self.record.support
        doses = self.grid(101) if given is None else self.snapped(name, given)
        others = doses[~np.isin(doses, self.jumps)] if at_jumps else doses
        undefined = others[~np.isfinite(self.smooth.at(others)).all(axis=1)]
        if undefined.size:
            raise DoseResponseError(
                f"The {self.smooth.describe(dose)} has no value at {dose} = {undefined[0]:g}, "
                f"which is outside the support ({low:g} to {high:g}). Ask about doses inside it. "
                + self._to_reach(undefined[0])
            )
        outside = others[(others < record.doses.reach[0]) | (others > record.doses.reach[1])]
        if outside.size and not quiet:
            warn(
                ExtrapolationWarning,
                f"{dose} = {outside[0]:g} is outside the support, {low:g} to {high:g}. "
                "The curve extrapolates there, and its intervals do not allow for that. "
                + self._to_reach(outside[0]),
            )
        if not quiet:
            beside = np.isin(doses, self.jumps) & (not at_jumps)
            self.check_supported(np.where(beside, np.nextafter(doses, np.inf), doses))
        return doses

    def _to_reach(self, dose: float) -> str:
        counts = self.record.doses.heap_rows[self.record.doses.heaps == dose]
        if not counts.size:
            return "Refit with a wider support if the data reach that far."
        on_curve = len(self.record.spec.point_masses) > len(self.jumps)
        masses = MassOption(on_curve, (*np.union1d(self.jumps, dose).tolist(),))
        return (
            f"{counts[0]:,} rows have exactly that dose, and the curve says nothing of them. To "
            f"estimate it, pass point_mass={masses} to DoseResponse(), with a doubly robust method."
        )

    def check_supported(self, doses: Array, whose: str = "The data") -> None:
        if (poor := doses[self.record.doubtful_at(doses)]).size:
            more = f", or {len(poor) - 1} more of these doses" * (len(poor) > 1)
            warn(
                OverlapWarning,
                f"{whose} cannot support {self.record.spec.dose_name} = {poor[0]:g}{more}: too "
                "many kinds of unit never get such a dose. The estimate rests on the outcome "
                "model, and may be biased by more than its interval shows. See supported() and "
                f"overlap(), or ask {with_less_overlap(self.record.spec.hazard is not None)}.",
            )

    def off_mass(self, doses: Array) -> Array:
        """The design of the smooth curve, which runs on through any jump."""
        return self.basis.padded(self.smooth.at(doses))

    @cached_property
    def to_params(self) -> Array:
        return self.basis.padded(self.smooth.to_params())

    def linear(self, design: Array) -> DerivedEstimate:
        """Linear combinations of the curve's coefficients."""
        draws = None if self.theta.draws is None else self.theta.draws @ design.T
        return DerivedEstimate.of(design @ self.theta.value, design, self.theta, draws)

    @cached_property
    def params(self) -> DerivedEstimate:
        return self.linear(self.to_params)

    @property
    def names(self) -> list[str]:
        return self.smooth.names(self.record.spec.dose_name)

    def params_table(self, alpha: float, ci: str) -> pd.DataFrame:
        value, std_err = self.params.value, self.params.std_err
        table = columns(value, std_err, self.params.interval(alpha, ci, self.reference))
        pvalue = self.params.pvalue(self.reference)
        return pd.DataFrame({"term": self.names, **table, "pvalue": pvalue})

    def apo_table(self, all_slides: bool, mean_dose: bool, alpha: float, ci: str) -> pd.DataFrame:
        strata = self.record.strata
        names = {"slide": strata.slide, "left": strata.left, "right": strata.right, "n": strata.n}
        if mean_dose:
            names["mean_dose"] = self.rule.mean(self.rule.nodes)
        table = pd.DataFrame({**names, **self._apo(alpha, ci)})
        table = in_dose_order(table, strata)
        return table if all_slides else table[table["slide"] == 0].drop(columns="slide")

    def _apo(self, alpha: float, ci: str) -> dict[str, Array]:
        apo, link = self.record.estimates, self.link
        std_err = np.where(self.record.strata.separated, np.nan, np.sqrt(apo.cov.diagonal()))
        limits = replace(apo.each(), std_err=std_err).interval(alpha, ci, self.reference)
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
        doses = self.doses("doses", given)
        return self._table(doses, self.basis.at(doses), band, alpha, ci)

    def line(self, band: str, alpha: float, ci: str) -> pd.DataFrame:
        """The smooth curve alone, to draw."""
        return self._table(self.to_draw, self.off_mass(self.to_draw), band, alpha, ci)

    @property
    def to_draw(self) -> Array:
        return self.grid(401 if isinstance(self.smooth, FormulaBasis) else 101)  # it may step

    def _table(self, doses: Array, design: Array, band: str, alpha: float, ci: str) -> pd.DataFrame:
        check_level(alpha, ci)
        if is_simultaneous(band):
            along = np.union1d(self.grid(201), doses[~np.isin(doses, self.jumps)])
            whole = np.vstack([self.off_mass(along), self.basis.at(self.jumps)])
            alpha = band_alpha(whole, self.theta, alpha, self.reference)
        eta = self.linear(design)
        estimate, slope = self.response(eta.value)
        limits = mapped(eta.interval(alpha, ci, self.reference), self.link.inverse)
        limits = self._in_range(limits, estimate)
        return pd.DataFrame(
            {"dose": doses, **columns(estimate, np.abs(slope) * eta.std_err, limits)}
        )

    def slope(self, given: object, band: str, alpha: float, ci: str) -> pd.DataFrame:
        check_level(alpha, ci)
        doses = self.doses("doses", given, at_jumps=False)
        if is_simultaneous(band):
            gradient = self._slope(np.union1d(self.grid(201), doses))[1]
            terms = self.chosen_terms and self.smooth.degree
            gradient = gradient[gradient.any(axis=1)]
            alpha = band_alpha(gradient, self.theta, alpha, self.reference, terms)
        slope = self._slope(doses)[0]
        limits = slope.interval(alpha, ci, self.reference)
        return pd.DataFrame({"dose": doses, **columns(slope.value, slope.std_err, limits)})

    @property
    def chosen_terms(self) -> int:
        """The number of the curve's coefficients if an earlier release chose its degree, or 0."""
        return len(self.theta.value) * ("degree" in self.record.spec.chosen)

    def _slope(self, doses: Array) -> tuple[DerivedEstimate, Array]:
        """With its gradient in the coefficients."""
        theta = self.theta
        level, rise = self.off_mass(doses), self.basis.padded(self.smooth.slope_at(doses))

        def at(coef: Array) -> Array:
            return self.response(coef @ level.T)[1] * (coef @ rise.T)

        eta = level @ theta.value
        step = 1e-5 * (np.abs(eta).max() or 1.0)
        bend = (self.response(eta + step)[1] - self.response(eta - step)[1]) / (2 * step)
        gradient = self.response(eta)[1][:, None] * rise
        gradient += (bend * (rise @ theta.value))[:, None] * level
        draws = None if theta.draws is None else at(theta.draws)
        return DerivedEstimate.of(at(theta.value), gradient, theta, draws), gradient

    def _in_range(self, limits: Array, estimate: Array) -> Array:
        """Cut intervals off at the ends of the outcome's range, if the estimate is within it."""
        low, high = self.record.spec.outcome_range
        return np.where((low <= estimate) & (estimate <= high), np.clip(limits, low, high), limits)

    def response(self, eta: Array) -> tuple[Array, Array]:
        """μ and dμ/dη."""
        with np.errstate(all="ignore"):
            mu = self.link.inverse(eta)
            return mu, self.link.slope(eta, mu)
