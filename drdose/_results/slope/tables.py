"""Slopes as tables and tests: averages, sums, values at a modifier, and groups' differences."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DoseResponseError
from ..._inference.intervals import DerivedEstimate, JointEstimate, ReferenceDistribution
from ..._inference.shape import zero_test
from ..._inference.wald import WaldTest
from ..._options import one_of, suggestion
from ..._outcome.links import Link
from ..._record.records import GroupsRecord, SlopeRecord
from ..._report.slopes import elasticity_factors
from ..._types import Array
from ..contrast import compared
from ..groups import needs_two, reference_between, signs_of
from ..phi import declined, explained, in_design


def on_scale(record: SlopeRecord, scale: object) -> tuple[str, dict[int, float]]:
    """The scale's name; and what multiplies the slope of each dose that has a value on it."""
    if record.spec.hazard is not None and isinstance(scale, str):
        scale = scale.removeprefix("hazard_")
    name = (
        record.scale
        if scale is None
        else one_of("scale", scale, ["difference", "ratio", "elasticity"])
    )
    if name == record.scale:
        return name, dict.fromkeys(range(len(record.doses)), 1.0)
    if name != "elasticity":
        raise DoseResponseError(
            f"These slopes are each a {record.scale}, and a constant {name} is another model. Call "
            f"fit_slope(scale={name!r})."
        )
    if not (factors := elasticity_factors(record)):
        raise DoseResponseError(
            "An elasticity needs a logarithm on the left of the treatment formula, as in "
            "'np.log(price) ~ x'; and either one on the left of the outcome formula, or "
            "fit_slope(scale='ratio'). If the columns hold logarithms already, the slope is the "
            "elasticity."
        )
    return name, factors


def place_of(record: SlopeRecord, dose: object, among: Mapping[int, float] | None = None) -> int:
    """From a dose's name, or its formula's left side. None will do if there is one dose."""
    places = list(range(len(record.doses)) if among is None else among)
    names = [record.doses[k].name for k in places]
    for k in places:
        if (dose is None and len(places) == 1) or (
            isinstance(dose, str) and dose in (record.doses[k].name, record.doses[k].left)
        ):
            return k
    fault = "There are several doses" if dose is None else f"{reprlib.repr(dose)} is not a dose"
    raise DoseResponseError(f"{fault} here. Name one of {names}.{suggestion(dose, names)}")


def linear(
    joint: JointEstimate,
    rows: Array,
    scale: str,
    alpha: float,
    ci: str,
    reference: ReferenceDistribution,
) -> dict[str, Array]:
    """The columns for these combinations of the estimates, with the p-value first."""
    draws = None if joint.draws is None or ci == "normal" else joint.draws @ rows.T
    effect = DerivedEstimate.of(rows @ joint.value, rows, joint, draws)
    link = Link("log" if scale == "ratio" else "identity")
    found = compared(effect, np.zeros(1), link, alpha, ci, reference)
    return {"pvalue": found.pop("pvalue"), **found}


def _picks(record: SlopeRecord, factors: Mapping[int, float]) -> Array:
    """The rows that take those doses' averages to their scale."""
    return np.eye(len(record.doses))[list(factors)] * np.array([*factors.values()])[:, None]


def _averages(record: SlopeRecord) -> JointEstimate:
    return record.estimates.part(slice(len(record.doses)))


def _names(record: SlopeRecord, scale: str, factors: Mapping[int, float]) -> dict[str, Any]:
    doses = [record.doses[k] for k in factors]
    named = {"dose": [dose.name for dose in doses], "scale": scale}
    return named if scale == "elasticity" else named | {"per": [dose.per for dose in doses]}


def effects_table(record: SlopeRecord, scale: object, alpha: float, ci: str) -> pd.DataFrame:
    name, factors = on_scale(record, scale)
    reference = record.spec.reference.at_most(record.tail_df[list(factors)])
    found = linear(_averages(record), _picks(record, factors), name, alpha, ci, reference)
    return pd.DataFrame(_names(record, name, factors) | found)


def combination(
    record: SlopeRecord, weights: object, scale: object, alpha: float, ci: str
) -> pd.DataFrame:
    name, factors = on_scale(record, scale)
    weights = {record.doses[k].name: 1 for k in factors} if weights is None else weights
    weights = weights.to_dict() if isinstance(weights, pd.Series) else weights
    numeric = isinstance(weights, Mapping) and all(
        isinstance(w, Real) and abs(float(w)) < np.inf for w in weights.values()
    )
    if not (isinstance(weights, Mapping) and numeric and any(weights.values())):
        first, last = record.doses[0].name, record.doses[-1].name
        raise DoseResponseError(
            f"weights={reprlib.repr(weights)} is not valid. Pass a dict from a dose to its change, "
            f"such as { {last: -1, first: 1} }, that is not all 0."
        )
    row, text = np.zeros(len(record.doses)), ""
    for dose, weight in weights.items():
        k = place_of(record, dose, factors)
        row[k] += weight * factors[k]
        times = "" if abs(weight) == 1 else f"{abs(weight):g} "
        text += (
            f" {'-' if weight < 0 else '+'} {times}{record.spec.shown(record.doses[k].name)}"
            * bool(weight)
        )
    reference = record.spec.reference.at_most(record.tail_df[row != 0].min(initial=np.inf))
    found = linear(_averages(record), row[None], name, alpha, ci, reference)
    return pd.DataFrame({"combination": text.removeprefix(" +").strip(), "scale": name, **found})


def tested(
    record: SlopeRecord,
    joint: JointEstimate,
    rows: Array | None,
    df: float,
    null: str,
    quiet: bool = False,
) -> WaldTest:
    test = zero_test(joint, record.spec.reference.at_most(df), null, rows)
    return explained(in_design(test, record.spec), quiet)


def joint_test(record: SlopeRecord, quiet: bool = False) -> WaldTest:
    several = len(record.doses) > 1
    null = f"{'every' if several else 'the'} {'average ' * bool(record.modifier)}slope is 0"
    null = null.replace("slope is 0", "ratio is 1") if record.scale == "ratio" else null
    df = record.joint_df[0] if several else record.tail_df[0]
    return tested(record, _averages(record), None, df, null, quiet)


def linearity_test(record: SlopeRecord, k: int, quiet: bool = False) -> WaldTest:
    dose, on = record.doses[k], ", on the log scale" * (record.scale == "ratio")
    null = f"the response is straight in {record.spec.shown(dose.left)}{on}"
    if dose.bend is None:
        reason = f"{dose.name} has too few values to bend, or the outcome is fitted exactly."
        return declined(WaldTest(0.0, 0, None, 1.0, null, "sandwich"), reason, quiet)
    return tested(record, dose.bend, None, dose.bend_df, null, quiet)


def one_dose(record: SlopeRecord, k: int) -> SlopeRecord:
    """As if the k-th average were all that was fitted."""
    dose, some = record.doses[k], slice(k, k + 1)
    spec = replace(record.spec, dose_name=dose.left)
    return replace(
        record,
        spec=spec,
        doses=(dose,),
        estimates=record.estimates.part(some),
        tail_df=record.tail_df[some],
        modifier=None,
    )


def _between(record: SlopeRecord, groups: GroupsRecord, rows: Array) -> ReferenceDistribution:
    """Each group's slopes have only the degrees of freedom that its own rows give them."""
    joint = needs_two(groups, groups.estimates)
    own = [r for r in groups.records if isinstance(r, SlopeRecord)]
    each = tuple(replace(r, spec=replace(r.spec, df=round(r.reference.df.min()))) for r in own)
    whole = record.spec.reference.at_most(record.spec.nobs)
    return reference_between(whole, replace(groups, records=each), joint, rows)


def group_contrast(
    record: SlopeRecord,
    groups: GroupsRecord,
    pair: tuple[Any, Any],
    scale: object,
    alpha: float,
    ci: str,
) -> pd.DataFrame:
    signs, (name, factors) = signs_of(groups, pair), on_scale(record, scale)
    joint, rows = needs_two(groups, groups.estimates), np.kron(signs, _picks(record, factors))
    df = np.array([_between(record, groups, row[None]).df for row in rows])
    found = linear(joint, rows, name, alpha, ci, record.spec.reference.at_most(df))
    return pd.DataFrame(_names(record, name, factors) | found)


def heterogeneity_test(
    record: SlopeRecord, groups: GroupsRecord, dose: object, quiet: bool = False
) -> WaldTest:
    joint, count = needs_two(groups, groups.estimates), len(record.doses)
    places = list(range(count)) if dose is None else [place_of(record, dose)]
    rows = np.kron(np.diff(np.eye(len(groups.records)), axis=0), np.eye(count)[places])
    rows /= np.sqrt((rows @ joint.cov @ rows.T).diagonal())[:, None] + 1e-300
    what = (
        "each slope"
        if len(places) > 1
        else f"the slope of {record.spec.shown(record.doses[places[0]].left)}"
    )
    null = f"{what} is the same in every group of {record.spec.shown(groups.name)}"
    return tested(record, joint, rows, _between(record, groups, rows).df, null, quiet)
