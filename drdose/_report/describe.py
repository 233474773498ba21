"""A fit's specification in words, for summaries, comparisons and figures."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from .._inference.intervals import missing_information
from .._options import Choice
from .._record.records import (
    AnyRecord,
    CurveRecord,
    FollowUpRecord,
    ShiftRecord,
    SlopeDose,
    SlopeRecord,
    Specification,
)
from .._sampling import SurveyRecord
from .._types import Array
from . import numbers
from .columns import level
from .grid import Cell, literal, words

_RUNNERS_UP, _MOST_LISTED = 3, 4
Item = tuple[Cell, Cell]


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
    if spec.binary:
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


def _follow_up(record: AnyRecord, follow_up: FollowUpRecord) -> Iterator[tuple[str, str]]:
    formula, least = follow_up.formula or follow_up.default_terms, follow_up.least_chance
    chance = f"{least:.1%}" if least >= 0.001 else "under 0.1%"
    if follow_up.horizon is None:
        yield "Model of missing outcomes", formula
        yield (
            "Missing outcomes",
            f"{follow_up.n_censored:,}; smallest chance of a known one {chance}",
        )
        return
    yield "Measure", quantity(record.spec)
    yield "Censoring model", formula
    counts = {"events": follow_up.n_events, "competing events": follow_up.n_competing}
    counts["censored"] = follow_up.n_censored
    yield (
        "By the horizon",
        ", ".join(f"{n:,} {kind}" for kind, n in counts.items() if n is not None),
    )
    yield "Chance of being followed", f"smallest {chance}"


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


def _hazard(spec: Specification) -> Iterator[tuple[str, str]]:
    assert spec.hazard is not None
    yield "Measure", with_unit(spec)
    yield "Follow-up", ", ".join(cohort(spec))
    edges = spec.hazard.edges
    yield "Time scale", "Cox's baseline" + f"; bands cut at {', '.join(edges)}" * bool(edges)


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


def trimming(spec: Specification, count: int) -> str:
    rule = "automatic" if spec.trim == "auto" else f"at the {spec.trim} quantile"
    return f"{rule}; {count or 'no':} weight{'s' * (count != 1)} truncated"


def n_strata(record: CurveRecord) -> int:
    """In the first partition, without the point masses."""
    return int(np.sum(record.strata.slide == 0)) - len(record.spec.point_masses)


def specification(record: AnyRecord, digits: int) -> list[Item]:
    spec = record.spec
    items: list[Item] = []

    def add(name: str, value: object, option: str = "") -> None:
        mark = " (from the data)" if option in spec.chosen else ""
        for choice in record.choices:
            if choice.option == option:
                mark = f" (from the data{_runners_up(choice)})"
        items.append((words(name), literal(value) + mark))

    add("Method", spec.method_label)
    add("Outcome model", spec.outcome_formula)
    if isinstance(record, SlopeRecord):
        for name, text in _slope_models(record):
            add(name, text)
    else:
        add("Outcome family", family(spec))
    if spec.treatment_family is not None:
        add("Treatment model", spec.treatment_formula)
        if spec.scale_formula is not None:
            add("Treatment scale", spec.scale_formula)
        add("Treatment family", spec.treatment_family, "treatment_family")
    if record.learning is not None:
        folds = record.learning.n_folds
        add("Flexible", f"both models have learned scores too, cross-fitted in {folds} folds")
    if record.treatment is not None and math.isfinite(record.treatment.llf) and not spec.hazard:
        add("Treatment log-likelihood", numbers.Style(-2, commas=True)(record.treatment.llf))
    for name in ("weights", "cluster", "offset", "exposure", "subset", "group"):
        if name in spec.labels:
            detail = _clusters(spec) if name == "cluster" else ""
            add(name.capitalize(), spec.labels[name] + detail)
    if spec.survey is not None:
        add("Survey design", _survey(spec.survey))
        add("Design degrees of freedom", f"{spec.df:,}")
        if spec.hazard is None:
            add("Design effect", f"{spec.survey.design_effect:.2f} (median over the estimates)")
    add("Rows", rows(record))
    for name, text in _follow_up(record, spec.follow_up) if spec.follow_up else ():
        add(name, text)
    for name, text in _hazard(spec) if spec.hazard else ():
        add(name, text)
    if (panel := record.panel) is not None:
        periods = " to ".join(f"{count:,}" for count in dict.fromkeys(panel.periods))
        add("Units", f"{panel.n_units:,} ({spec.shown(panel.unit)}), with {periods} rows each")
        if not isinstance(record, SlopeRecord):
            add("Dose variance within units", f"{panel.within_share:.1%}")
    if spec.n_imputations > 1:
        shares, where = missing_information(record.estimates.each(), spec.reference)[0], "effects"
        if isinstance(record, CurveRecord):
            shares, where = shares[record.strata.slide == 0], "strata"
        else:
            shares = shares[1:] if isinstance(record, ShiftRecord) else shares[: len(record.doses)]
        span = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max())))
        text = f"fraction of missing information {span} in the {where}"
        add("Imputations", f"{spec.n_imputations}; {text}")
    if not isinstance(record, SlopeRecord):
        details = (
            _shift(record, digits) if isinstance(record, ShiftRecord) else _curve(record, digits)
        )
        for name, value, option in details:
            add(name, value, option)
    add("Standard errors", _inference(record))
    return items


def _runners_up(choice: Choice) -> str:
    """With how much worse each scored."""
    others = list(zip(choice.names, choice.scores, strict=True))[1 : 1 + _RUNNERS_UP]
    criterion = "BIC" if choice.option == "treatment_family" else "Cp"
    listed = ", ".join(f"{name} {score:+,.1f}" for name, score in others)
    return f"; {criterion} of {listed}" if listed else ""


def _curve(record: CurveRecord, digits: int) -> Iterator[tuple[str, object, str]]:
    """Names and values, each with the option that the data may have settled."""
    spec = record.spec
    yield "Support", support(record, digits), "support"
    if spec.point_masses:
        yield "Point mass", masses(spec, digits), "point_mass"
    yield "Strata", n_strata(record), "strata"
    yield "Slides", record.slides, "slides"
    if spec.treatment_family is not None and math.isfinite(record.delta):
        delta = numbers.dose_style(np.array([record.delta]), digits)(record.delta)
        yield "PGPS half-width δ", delta, "delta"
    if spec.cap is not None:
        yield "Cap on 1/PGPS", "at the largest fitted value" if spec.cap else "none", ""
    if spec.trim is not None and record.overlap is not None:
        yield "Trimming", trimming(spec, int(record.overlap.n_trimmed.sum())), ""
    if any(choice.option == "curve_basis" for choice in record.choices):
        yield "Curve basis", record.curve_basis, "curve_basis"
    if record.curve_basis == "polynomial":
        yield "Polynomial degree", record.basis.degree, "degree"
    else:
        yield "Curve", record.basis.describe(spec.dose_label).removeprefix("curve "), "degree"
    if "smoothness" in spec.chosen:
        yield "Smoothing", f"to {record.edf:.1f} effective degrees of freedom", "smoothness"


def _shift(record: ShiftRecord, digits: int) -> Iterator[tuple[str, object, str]]:
    spec = record.spec
    yield "Policy", policy(record, None), ""
    if staying := sorted({*record.stay, *(record.ends if has_shift(record) else ())}):
        yield "Doses that are not shifted", ", ".join(f"{dose:.12g}" for dose in staying), ""
    if np.isfinite(record.limits).any():
        yield "Limits of a new dose", "{:.12g} to {:.12g}".format(*record.limits), ""
    if spec.point_masses:
        yield "Point mass", masses(spec, digits), "point_mass"
    if spec.trim is not None:
        yield "Trimming", trimming(spec, int(record.overlap.n_trimmed.max())), ""


def _slope_models(record: SlopeRecord) -> Iterator[tuple[str, str]]:
    link = f"{record.spec.link} link"
    if record.family_link is not None:
        link += f", beside the predictions of a {record.family_link.partition('(')[0]} regression"
    yield "Outcome regression", link
    for dose in record.doses:
        link = f"{record.dose_link} link; " * (record.dose_link != "identity")
        yield "Treatment model", f"{dose.formula} ({link}R2 {1 - dose.unexplained:.2f})"
    if record.modifier is not None:
        yield "Modifier", record.modifier.formula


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


def _survey(survey: SurveyRecord) -> str:
    names = survey.names
    if survey.replicates:
        count = f"{survey.n_replicates:,} replicate weights ({names['replicate_weights']})"
        return f"{count}; {survey.replicates}"
    text = f"{survey.n_psus:,} " + (f"PSUs ({names['psu']})" if "psu" in names else "rows")
    if "strata" in names:
        text += f" in {survey.n_strata:,} strata ({names['strata']})"
    more = [
        survey.lonely,
        f"finite population correction ({names['fpc']})" if "fpc" in names else "",
    ]
    return "; ".join(filter(None, [text, *more]))


def _clusters(spec: Specification) -> str:
    if spec.two_way:
        return f" (two-way; {spec.n_clusters:,} clusters in the coarser)"
    return (
        f" ({spec.n_clusters:,} clusters{'; the units, by default' * ('cluster' in spec.chosen)})"
    )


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


def _inference(record: AnyRecord) -> str:
    if record.n_boot:
        each = " of each imputation" * (record.spec.n_imputations > 1)
        return (
            f"{inference_kind(record)}; {record.n_boot:,} replicates{each}, "
            f"{record.n_failed:,} failed{f'; seed {record.seed}' * (record.seed is not None)}"
        )
    allowing = ""
    if record.treatment is not None or isinstance(record, SlopeRecord):
        allowing = ", allowing for the estimated treatment model"
        if record.spec.has_custom_treatment:
            allowing = ", taking the treatment model as given"
    return inference_kind(record) + allowing
