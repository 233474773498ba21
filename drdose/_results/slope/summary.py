"""The summary of slopes."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._inference.intervals import check_level
from ..._record.records import GroupsRecord, SlopeRecord
from ..._report import describe, sections, slopes
from ..._report.summary import Summary
from ..._report.table import Table, checked_digits
from ..horizons import stacked
from ..summary import summary_of
from .modified import modifier_test, profile
from .tables import effects_table, heterogeneity_test, joint_test, linearity_test

_COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper"]


def main_scale(record: SlopeRecord) -> str:
    """That of the summary's tables after the first, and of figures."""
    every = len(slopes.elasticity_factors(record)) == len(record.doses)
    plain = all(dose.per == 1 for dose in record.doses)
    return "elasticity" if every and plain and not record.spec.hazard else record.scale


def summarise_slopes(
    record: SlopeRecord, alpha: float, ci: str, digits: int, details: bool
) -> Summary:
    check_level(alpha, ci)
    spec, digits, scale = record.spec, checked_digits(digits), main_scale(record)
    style: dict[str, Any] = {"alpha": alpha, "digits": digits}
    notes = [f"{describe.intervals(record, alpha, ci)}."]
    notes += ["Each holds the other doses fixed."] * (len(record.doses) > 1)
    notes += ["Averaged over the rows' modifiers."] * (record.modifier is not None)
    tables: dict[str, Table] = {}

    def averages(on: str) -> Table:
        frame = with_terms(record, effects_table(record, on, alpha, ci))
        return Table(
            frame,
            title=slopes.quantity(record, on),
            headers={"term": stub_of(on)},
            notes=notes,
            **style,
        )

    factors = slopes.elasticity_factors(record)
    # A slope between two logarithms is the elasticity, and needs no table of its own.
    same = scale == "elasticity" and record.scale == "difference" and set(factors.values()) == {1}
    tables["effects"] = averages(scale if same else record.scale)
    if factors and not same and not spec.hazard:
        tables["elasticities"] = averages("elasticity")
    if record.modifier is not None:
        tables["modifiers"] = _modifiers(record, scale, alpha, ci, digits)
    tables["tests"] = _tests(record, digits)
    if record.earlier:
        frame = stacked(record, lambda r: with_terms(r, effects_table(r, scale, alpha, ci)))
        title = f"{scale.capitalize()} at each horizon"
        note = "The other tables are for the last horizon."
        tables["horizons"] = Table(
            frame, title=title, headers={"term": stub_of(scale)}, notes=note, **style
        )
    if record.groups is not None and record.groups.records:
        tables["groups"] = _groups(record, record.groups, scale, alpha, ci, digits)
    doses = describe.listed([spec.shown(dose.left) for dose in record.doses])
    title = f"Slope{'s' * (len(record.doses) > 1)} of {spec.outcome_label} in {doses}"
    return summary_of(record, title, tables, {}, digits, details)


def stub_of(scale: str) -> str:
    return "With respect to" if scale == "elasticity" else "Per"


def with_terms(record: SlopeRecord, table: pd.DataFrame) -> pd.DataFrame:
    """With each dose in words, in a column that makes each row round by itself."""
    scale, doses = table["scale"].iloc[0], {dose.name: dose for dose in record.doses}
    names = [slopes.dose_name(record, doses[name], scale) for name in table["dose"]]
    words = [name.removeprefix(f"{stub_of(scale).lower()} ") for name in names]
    found = sections.contrasts(table).filter([*_COLUMNS, "pvalue"])
    found.insert(0, "term", words)
    return found


def _modifiers(record: SlopeRecord, scale: str, alpha: float, ci: str, digits: int) -> Table:
    assert record.modifier is not None
    variables, parts = record.modifier.variables, []
    for dose in record.doses:
        for variable in variables:
            own = profile(record, variable, None, dose.name, scale, "pointwise", alpha, ci)
            frame = with_terms(record, own)
            frame.insert(1, "modifier", record.spec.shown(variable.name))
            frame.insert(
                2, "value", [f"{v:.12g}" if isinstance(v, float) else str(v) for v in own["value"]]
            )
            parts.append(frame)
    frame, title = pd.concat(parts, ignore_index=True), slopes.quantity(record, scale)
    headers = {"term": stub_of(scale)}
    if len(record.doses) == 1:
        frame, headers = frame.drop(columns="term"), {}
        title += f" {slopes.dose_name(record, record.doses[0], scale)}"
    notes = [
        "A number with many values is shown at its 10th, 25th, 50th, 75th and 90th percentiles."
    ]
    notes *= not all(variable.labels for variable in variables)
    notes += ["Each modifier's rows are averaged over the other modifiers."] * (len(variables) > 1)
    return Table(
        frame,
        title=f"{title}, by modifier",
        headers=headers,
        notes=notes,
        alpha=alpha,
        digits=digits,
    )


def _tests(record: SlopeRecord, digits: int) -> Table:
    tests = [joint_test(record, True)] * (len(record.doses) > 1)
    for k, dose in enumerate(record.doses):
        if record.modifier is not None:
            names = [variable.name for variable in record.modifier.variables]
            tests += [
                modifier_test(record, name, dose.name, True)
                for name in [None, *names * (len(names) > 1)]
            ]
        tests.append(linearity_test(record, k, True))
    return sections.tests(tests, digits, "too few values of the dose, or too few clusters")


def _groups(
    record: SlopeRecord, groups: GroupsRecord, scale: str, alpha: float, ci: str, digits: int
) -> Table:
    each = [group for group in groups.records if isinstance(group, SlopeRecord)]
    parts = [with_terms(record, effects_table(group, scale, alpha, ci)) for group in each]
    test = None if groups.estimates is None else heterogeneity_test(record, groups, None, True)
    title = slopes.quantity(record, scale)
    return sections.groups(
        groups, title, parts, test, alpha, digits, headers={"term": stub_of(scale)}
    )
