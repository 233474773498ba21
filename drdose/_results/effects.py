"""The effects of shifts on any scale: in one population, and between groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DoseResponseError
from .._inference.intervals import DerivedEstimate, JointEstimate, columns
from .._inference.shape import linear_test
from .._inference.wald import WaldTest
from .._options import numbers, one_of
from .._outcome.links import Link
from .._record.records import GroupsRecord, ShiftRecord
from .._types import Array
from .contrast import compared, comparison
from .groups import needs_two, reference_between, signs_of
from .phi import explained, in_design

_SCALES = ("difference", "ratio", "odds_ratio", "hazard_ratio", "mean")
_TOTALS = ("total", "prevented", "attributable_fraction")


def link_of(record: ShiftRecord, scale: str) -> Link:
    one_of("scale", scale, _SCALES)
    return comparison("difference" if scale == "mean" else scale, record.spec)


def combined(
    record: ShiftRecord, joint: JointEstimate, signs: Array, scale: str, link: Link
) -> tuple[DerivedEstimate, Array, Array]:
    """Each shift's effects in the populations of ``joint``, times their ``signs`` and summed.

    With the gradient of that sum, and the size of what was summed.
    """
    count, present = len(record.sizes), np.flatnonzero(signs)
    shifted = np.hstack([np.ones((count, 1)), np.eye(count)])
    observed = shifted * (np.arange(count + 1) == 0)
    terms = [
        (signs[j] * sign, np.kron(np.arange(len(signs)) == j, rows))
        for j in present
        for sign, rows in ([(1, shifted)] if scale == "mean" else [(1, shifted), (-1, observed)])
    ]

    def total(values: Array) -> Any:
        return sum(sign * link(values @ rows.T) for sign, rows in terms)

    with np.errstate(all="ignore"):
        value, gradient, size = total(joint.value), 0.0 * terms[0][1], np.sqrt(joint.cov[0, 0])
        draws = None if joint.draws is None else total(joint.draws)
        for sign, rows in terms:
            mean = rows @ joint.value
            gradient += sign * rows / link.slope(link(mean), mean)[:, None]
            size = size + np.abs(link(mean))
    if not np.isfinite(value).all() or not (draws is None or np.isfinite(draws).all()):
        raise DoseResponseError(
            f"scale={scale!r} is undefined here: a mean, or some of its replicates, is 0 or less, "
            "or for a risk 1 or more. Use scale='difference'."
        )
    return DerivedEstimate.of(value, gradient, joint, draws), gradient, size


def effects_table(record: ShiftRecord, scale: str, alpha: float, ci: str) -> pd.DataFrame:
    if one_of("scale", scale, [*_SCALES, *_TOTALS]) in _TOTALS:
        return pd.DataFrame(
            {"shift": record.sizes, "scale": scale, **_totals(record, scale, alpha, ci)}
        )
    link = link_of(record, scale)
    reference = record.spec.reference if scale == "mean" else record.reference
    effect, _, size = combined(record, record.estimates, np.ones(1), scale, link)
    if scale == "mean":
        limits = np.clip(effect.interval(alpha, ci, reference), *record.spec.outcome_range)
        table = columns(effect.value, effect.std_err, limits)
    else:
        table = compared(effect, size, link, alpha, ci, reference)
    return pd.DataFrame({"shift": record.sizes, "scale": scale, **table})


def counts_events(record: ShiftRecord) -> bool:
    """Whether less of the outcome is something prevented, as it is not of survival."""
    follow_up = record.spec.follow_up
    return follow_up is None or follow_up.measure not in ("survival", "rmst")


def _totals(record: ShiftRecord, scale: str, alpha: float, ci: str) -> dict[str, Any]:
    if scale != "total" and not counts_events(record):
        raise DoseResponseError(
            f"scale={scale!r} is about events, and this fit measures survival. Use scale='total' "
            "for the survivors or the time gained, or fit with measure='risk'."
        )
    if scale == "attributable_fraction":
        if record.confounding is not None and record.confounding.signed:
            raise DoseResponseError(
                f"{record.spec.outcome_name} has negative values, so it has no attributable "
                "fraction, which is a share of all events. Use scale='difference' or 'total'."
            )
        ratio = effects_table(record, "ratio", alpha, ci)
        limits = 1 - ratio[["ci_upper", "ci_lower"]].to_numpy().T
        return columns(1 - ratio["estimate"].to_numpy(), ratio["std_err"].to_numpy(), limits)
    if np.isnan(record.population):
        raise DoseResponseError(
            "These results were saved by drdose 0.2.0, which did not keep the sum of the weights "
            "or the exposure. Refit the model to get totals."
        )
    effect = combined(record, record.estimates, np.ones(1), "difference", Link("identity"))[0]
    value, draws, missing = effect.value, effect.draws, effect.missing
    # A survey only estimates its population, and imputations may disagree on it.
    sampled, imputed = (
        0.0 if cov is None else 2 * value * cov[1:-1] + value**2 * cov[-1]
        for cov in (record.population_cov, record.population_between)
    )
    std_err = np.sqrt(np.maximum(effect.std_err**2 + sampled + imputed, 0))
    if missing is not None:
        between = missing * effect.std_err**2 + imputed
        missing = np.clip(between / np.maximum(std_err**2, 1e-300), 0, 1)
    size = record.population * (1 if scale == "total" else -1)
    if draws is not None:
        draws = size * (value + (draws - value) * std_err / np.maximum(effect.std_err, 1e-300))
    total = DerivedEstimate(size * value + 0.0, abs(size) * std_err, draws, missing)
    return columns(total.value, total.std_err, total.interval(alpha, ci, record.reference))


def overlap_table(record: ShiftRecord) -> pd.DataFrame:
    table = pd.DataFrame({"shift": record.sizes, **vars(record.overlap)})
    limited = {"at_most", "at_least"} & {record.kind, *record.others}
    return table if limited else table.drop(columns="ess_at_limit")


def effect_contrast(
    record: ShiftRecord, groups: GroupsRecord, pair: Any, scale: str, alpha: float, ci: str
) -> pd.DataFrame:
    signs, link = signs_of(groups, pair), link_of(record, scale)
    joint = needs_two(groups, groups.estimates)
    effect, gradient, size = combined(record, joint, signs, scale, link)
    each = [reference_between(record.spec.reference, groups, joint, row[None]) for row in gradient]
    table = compared(effect, size, link, alpha, ci, min(each, key=lambda t: t.df or 0))
    return pd.DataFrame({"shift": record.sizes, "scale": scale, **table})


def equal_effects_test(
    record: ShiftRecord, groups: GroupsRecord, scale: str, shift: object, quiet: bool = False
) -> WaldTest:
    joint, link = needs_two(groups, groups.estimates), comparison(scale, record.spec)
    steps = np.diff(np.eye(len(groups.records)), axis=0)
    found = [combined(record, joint, signs, scale, link) for signs in steps]
    null = f"the effect of the shift is the same in every group of {record.spec.shown(groups.name)}"
    null += "" if link.identity else f", on the {link.label} scale"
    tests = []
    for k in np.flatnonzero(chosen_shifts(record, shift)):
        value, std_err = np.array([(e.value[k], e.std_err[k]) for e, _, _ in found]).T
        # A shift that moves nobody has no effect in any group, but for rounding error.
        std_err = np.where(std_err > 1e-10 * found[0][2][k], std_err, np.inf)
        gradient = np.array([slopes[k] for _, slopes, _ in found]) / std_err[:, None]
        reference = reference_between(record.spec.reference, groups, joint, gradient)
        used = np.ones(len(joint.value), bool)
        tests.append(linear_test(gradient, value / std_err, joint, used, reference, null))
    return explained(in_design(bonferroni(tests), record.spec), quiet)


def chosen_shifts(record: ShiftRecord, shift: object) -> Array:
    """A mask: of the one that was asked for, or of all."""
    if shift is None:
        return np.ones(len(record.sizes), dtype=bool)
    asked = np.isclose(record.sizes, numbers("shift", shift)[0], rtol=1e-9, atol=0)
    if not asked.any():
        raise DoseResponseError(
            f"shift={shift!r} was not fitted. Choose from {record.sizes.tolist()}."
        )
    return asked & (asked.cumsum() == 1)


def bonferroni(tests: list[WaldTest]) -> WaldTest:
    """Of a test for each shift, the strongest, with its p-value multiplied by their number."""
    tests = [test for test in tests if test.df] or tests[:1]
    best = min(tests, key=lambda test: (test.pvalue, -test.statistic))
    if len(tests) == 1:
        return best
    null = f"for every shift (Bonferroni), {best.null}"
    return replace(best, null=null, pvalue=float(np.minimum(best.pvalue * len(tests), 1)))
