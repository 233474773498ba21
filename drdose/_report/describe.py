"""What a fit measures and how, in the words that summaries, comparisons and figures share."""

from __future__ import annotations

import re

import numpy as np

from .._record.records import (
    AnyRecord,
    CurveRecord,
    ShiftRecord,
    SlopeDose,
    Specification,
)
from .._types import Array
from . import numbers
from .columns import level
from .grid import Cell

_MOST_LISTED = 4


def quantity(spec: Specification) -> str:
    """What the curve measures, such as "Mean weight"."""
    if spec.follow_up is not None and spec.follow_up.horizon is not None:
        name = spec.follow_up.measure
        when = {"risk": "by", "survival": "at"}.get(name, "up to")
        return f"{measure(name, spec)} {when} {moment(spec, [spec.follow_up.horizon])}"
    if (hazard := spec.hazard) is not None:
        kind = "Hazard" if hazard.n_competing is None else "Cause-specific hazard"
        return f"{kind} of {spec.shown(hazard.event)}"
    if "exposure" in spec.labels:
        return f"Rate of {spec.outcome_label} per unit of {spec.shown(spec.labels['exposure'])}"
    if spec.binary and ("offset" not in spec.labels or spec.outcome_range[1] == 1):
        return f"Probability of {spec.outcome_label}"
    return f"Mean {spec.outcome_label}"


def everyone(spec: Specification) -> str:
    return "every unit" if spec.hazard is None else "all person-time"


def effect(spec: Specification, scale: str, of: str = "") -> str:
    """What a contrast or a policy's effect on this scale measures, as a title."""
    name, mean = spec.outcome_label, of or quantity(spec)
    if scale in ("total", "prevented", "attributable_fraction"):
        total = f"cases of {name}" if spec.binary else f"total {name}"
        if (follow_up := spec.follow_up) is not None and follow_up.horizon is not None:
            when = mean.removeprefix(measure(follow_up.measure, spec))
            kinds = {
                "survival": "units free of",
                "rmst": "time free of",
                "time_lost": "time lost to",
            }
            total = f"{kinds.get(follow_up.measure, 'cases of')} {spec.shown(follow_up.event)}"
            total += when
        return {
            "total": f"Change in {total}",
            "prevented": f"{total[0].upper()}{total[1:]} prevented",
            "attributable_fraction": f"Attributable fraction of {total}",
        }[scale]
    if scale == "mean":
        return of or with_unit(spec)
    kind = "cumulative hazard ratio" if scale == "hazard_ratio" else scale.replace("_", " ")
    noun, _, rest = mean.partition(" of ")
    if spec.hazard is not None:
        unit = f" ({with_unit(spec).removeprefix(mean).strip()})" * (scale == "difference")
        return f"{noun} {scale.removeprefix('hazard_')} for {rest}{unit}"
    if noun in ("Risk", "Probability", "Rate"):
        start = "rate " if noun == "Rate" else "risk "
        return f"{(start * (scale in ('ratio', 'difference')) + kind).capitalize()} for {rest}"
    return f"{kind.capitalize()}: {mean[0].lower()}{mean[1:]}"


def measure(name: str, spec: Specification) -> str:
    assert spec.follow_up is not None
    risk = "Risk" if spec.follow_up.n_competing is None else "Cumulative incidence"
    start = {"risk": f"{risk} of", "survival": "Survival free of", "rmst": "Mean time free of"}
    return f"{start.get(name, 'Mean time lost to')} {spec.shown(spec.follow_up.event)}"


def moment(spec: Specification, times: list[float]) -> str:
    """Such as "time 5 and 10"; or "5 and 10 years", if the time's label gives its unit."""
    assert spec.follow_up is not None
    time, shown = spec.follow_up.time, listed([f"{time:g}" for time in times])
    if time in spec.display:
        return f"{shown} {spec.display[time]}"
    return f"{'day' if time == 'days' else 'time'} {shown}"


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def time_unit(spec: Specification) -> str:
    """Such as "person-years", if a label or a date gives the unit of a hazard's time."""
    assert spec.hazard is not None
    unit = re.search(
        r"(?<![a-z])(year|month|week|day|hour)s?\b", spec.shown(spec.hazard.time), re.IGNORECASE
    )
    plain = spec.hazard.time in spec.display or spec.hazard.time.isidentifier()
    return f"person-{unit[1].lower()}s" if unit and plain else "units of person-time"


def with_unit(spec: Specification) -> str:
    """The ``quantity``, with a hazard's unit."""
    if spec.hazard is None:
        return quantity(spec)
    return f"{quantity(spec)} per {time_unit(spec).replace('units', 'unit').removesuffix('s')}"


def cohort(spec: Specification) -> list[str]:
    """The counts of a hazard's people, events and person-time."""
    hazard = spec.hazard
    assert hazard is not None
    counts = {"people": hazard.n_people, "events": hazard.n_events}
    counts["competing events"] = hazard.n_competing
    time = f"{hazard.person_time:{',.0f' if hazard.person_time >= 100 else '.3g'}}"
    found = [f"{count:,} {kind}" for kind, count in counts.items() if count is not None]
    return [*found, f"{time} {time_unit(spec)}"]


def intervals(record: AnyRecord, alpha: float, ci: str) -> str:
    """How the intervals were made, such as "95% percentile bootstrap intervals"."""
    spec = record.spec
    kind = f"{ci} bootstrap"
    if ci == "normal":
        kind = "normal" if spec.df is None else f"t({spec.df})"
        if not isinstance(record, CurveRecord) and record.tail_df is not None:
            df = np.round(record.reference.df)
            kind = f"t({' to '.join(dict.fromkeys(f'{end:,.0f}' for end in (df.min(), df.max())))})"
        kind = "pooled t" if spec.n_imputations > 1 else kind
    if isinstance(record, CurveRecord) and ci != "percentile" and curve_link(record) != "identity":
        return f"{level(alpha)} {kind} intervals, formed on the {scale(record)}"
    return f"{level(alpha)} {kind} intervals"


def curve_link(record: CurveRecord) -> str:
    parameter = "" if record.curve_link_parameter is None else f"({record.curve_link_parameter:g})"
    return record.curve_link.lower() + parameter


def scale(record: CurveRecord) -> str:
    if record.curve_link == "logit" and record.curve_link_parameter:
        return "logit scale of the share of the horizon"
    return "response scale" if curve_link(record) == "identity" else f"{curve_link(record)} scale"


def family(spec: Specification) -> str:
    if spec.link.startswith("logit("):
        return "Quasi-binomial, logit link of the share of the horizon"
    return f"{spec.family}, {spec.link.lower()} link"


def support(record: CurveRecord, digits: int) -> Cell:
    style = numbers.dose_style(np.array(record.support), digits)
    return "[" + style(record.support[0]) + ", " + style(record.support[1]) + "]"


def masses(spec: Specification, digits: int) -> str:
    style = numbers.dose_style(np.array(spec.point_masses), digits)
    return ", ".join(style(dose).plain for dose in spec.point_masses)


def n_strata(record: CurveRecord) -> int:
    """In the first partition, without the point masses."""
    return int(np.sum(record.strata.slide == 0)) - len(record.spec.point_masses)


def per(dose: SlopeDose, spec: Specification) -> str:
    """Such as "per SD (4.2) of bmi"."""
    if dose.per == 1 and dose.left.removeprefix("np.") == f"log2({dose.name})":
        return f"per doubling of {spec.shown(dose.name)}"
    amount = "unit" if dose.per == 1 else f"{dose.per:g} units"
    if dose.rule:
        amount = f"{'SD' if dose.rule == 'sd' else 'interquartile range'} ({dose.per:.4g})"
    return f"per {amount} of {spec.shown(dose.left)}"


def has_shift(record: ShiftRecord) -> bool:
    return bool({"by", "factor"} & {record.kind, *record.others})


def shift(record: ShiftRecord) -> str:
    """What differs between the policies, as the label of an axis."""
    start = {"by": "Amount added to", "factor": "Factor multiplying"}
    start |= {"at_most": "Ceiling on", "at_least": "Floor under"}
    return f"{start[record.kind]} {record.spec.dose_label}"


def shift_header(record: ShiftRecord) -> dict[str, str]:
    return {"shift": {"at_most": "Ceiling", "at_least": "Floor"}.get(record.kind, "Shift")}


def policy(record: ShiftRecord, asked: Array | None) -> str:
    """Such as "pm25 multiplied by 0.9, but not taken below 5". None refers to the tables."""
    sizes = {name: np.array([value]) for name, value in record.others.items()}
    sizes[record.kind] = record.sizes if asked is None else asked
    steps = sizes["by"] if "by" in sizes else sizes.get("factor", np.ones(1)) - 1
    shown, down = {name: _alternatives(values) for name, values in sizes.items()}, steps.max() < 0
    if down and "by" in sizes:
        shown["by"] = _alternatives(-steps)
    if asked is None:
        nouns = {"by": "amount", "factor": "factor", "at_most": "ceiling", "at_least": "floor"}
        shown[record.kind], down = f"the {nouns[record.kind]} shown", down and record.kind != "by"
    parts = []
    if "factor" in sizes:
        parts.append(f"multiplied by {shown['factor']}")
    if "by" in sizes:
        verb = "raised" if steps.min() > 0 else "lowered" if down else "changed"
        parts.append(f"{verb} by {shown['by']}")
    for name, side, verb, stops in [
        ("at_most", "above", "lowered", steps > 0),
        ("at_least", "below", "raised", steps < 0),
    ]:
        if name in sizes and stops.any():
            others = f" (a shift that is not towards that limit ends with no dose {side} it)"
            parts.append(f"but not taken {side} {shown[name]}{'' if stops.all() else others}")
        elif name in sizes:
            parts.append(
                f"{'and ' * bool(parts)}{verb} to {shown[name]} wherever it is {side} that"
            )
    return f"{record.spec.dose_label} {', '.join(parts)}"


def _alternatives(values: Array) -> str:
    *others, last = (f"{value:g}" for value in values)
    if len(others) > _MOST_LISTED:
        return f"each of {len(values)} values from {values.min():g} to {values.max():g}"
    return f"{', '.join(others)} or {last}" if others else last


def rows(record: AnyRecord) -> str:
    spec, panel = record.spec, record.panel
    constant = "changes too little" if spec.point_masses else "is constant"
    dropped = [
        f"{count:,} dropped for {reason}"
        for count, reason in [
            (spec.n_missing, "missing values"),
            (spec.n_zero_weight, "zero weight"),
            (spec.hazard.n_empty if spec.hazard else 0, "having no time at risk"),
            (panel.n_singletons if panel else 0, "being singletons"),
            (panel.n_unchanging_rows if panel else 0, f"a dose that {constant} in the unit"),
        ]
        if count
    ]
    outside = f"; {spec.n_outside:,} outside the subset" * bool(spec.n_outside)
    return f"{spec.nobs:,} used; {'; '.join(dropped) or 'none dropped'}{outside}"


def inference_kind(record: AnyRecord) -> str:
    if (survey := record.spec.survey) is not None:
        resampled = "replicate weights" if survey.replicates else "Rao-Wu bootstrap"
        return resampled if record.n_boot else "Taylor linearisation"
    kind = "bootstrap" if record.n_boot else "sandwich"
    return kind if record.spec.n_clusters is None else f"cluster {kind}"
