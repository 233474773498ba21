"""What was fitted, as names and values: in full, or in brief for the top of a summary."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._inference.intervals import missing_information
from .._options import Choice
from .._record.records import (
    AnyRecord,
    CategoryRecord,
    CurveRecord,
    FollowUpRecord,
    ShiftRecord,
    SlopeRecord,
    Specification,
)
from .._sampling import SurveyRecord
from . import describe, numbers
from .grid import Cell, literal, words

_RUNNERS_UP = 3
# What was asked, of whom, and with which models. All other items are details.
_IN_BRIEF = (
    *("Measure", "Policy", "Doses that are not shifted", "Limits of a new dose", "Modifier"),
    *("Support", "Point mass", "Rows", "Subset", "Group", "Follow-up", "By the horizon"),
    *("Missing outcomes", "Units", "Weights", "Survey design", "Cluster", "Imputations"),
    *("Method", "Outcome model", "Outcome family", "Outcome regression", "Offset", "Exposure"),
    *("Treatment model", "Treatment scale", "Treatment family", "Flexible", "Standard errors"),
)
Item = tuple[Cell, Cell]


def in_brief(record: AnyRecord, digits: int) -> list[Item]:
    items = specification(record, digits, with_choices=False)
    if all(name.plain != "Measure" for name, _ in items):
        items.append((words("Measure"), literal(describe.quantity(record.spec))))
    kept = [item for item in items if item[0].plain in _IN_BRIEF]
    return sorted(kept, key=lambda item: _IN_BRIEF.index(item[0].plain))


def specification(record: AnyRecord, digits: int, with_choices: bool = True) -> list[Item]:
    spec = record.spec
    items: list[Item] = []

    def add(name: str, value: object, option: str = "") -> None:
        mark = " (from the data)" if option in spec.chosen else ""
        for choice in record.choices:
            if choice.option == option:
                mark = f" (from the data{_runners_up(choice) * with_choices})"
        items.append((words(name), literal(value) + mark))

    add("Method", spec.method_label)
    add("Outcome model", spec.outcome_formula)
    if isinstance(record, SlopeRecord):
        for name, text in _slope_models(record):
            add(name, text)
    else:
        add("Outcome family", describe.family(spec))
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
    add("Rows", describe.rows(record))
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
        elif isinstance(record, CategoryRecord):
            where = "means"
        else:
            shares = shares[1:] if isinstance(record, ShiftRecord) else shares[: len(record.doses)]
        span = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max())))
        text = f"fraction of missing information {span} in the {where}"
        add("Imputations", f"{spec.n_imputations}; {text}")
    for name, value, option in _of_estimand(record, digits):
        add(name, value, option)
    add("Standard errors", _inference(record))
    return items


def _runners_up(choice: Choice) -> str:
    """With how much worse each scored."""
    others = list(zip(choice.names, choice.scores, strict=True))[1 : 1 + _RUNNERS_UP]
    criterion = "BIC" if choice.option == "treatment_family" else "Cp"
    listed = ", ".join(f"{name} {score:+,.1f}" for name, score in others)
    return f"; {criterion} of {listed}" if listed else ""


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
    yield "Measure", describe.quantity(record.spec)
    yield "Censoring model", formula
    counts = {"events": follow_up.n_events, "competing events": follow_up.n_competing}
    counts["censored"] = follow_up.n_censored
    yield (
        "By the horizon",
        ", ".join(f"{n:,} {kind}" for kind, n in counts.items() if n is not None),
    )
    yield "Chance of being followed", f"smallest {chance}"


def _hazard(spec: Specification) -> Iterator[tuple[str, str]]:
    assert spec.hazard is not None
    yield "Measure", describe.with_unit(spec)
    yield "Follow-up", ", ".join(describe.cohort(spec))
    edges = spec.hazard.edges
    yield "Time scale", "Cox's baseline" + f"; bands cut at {', '.join(edges)}" * bool(edges)


def _of_estimand(record: AnyRecord, digits: int) -> Iterator[tuple[str, object, str]]:
    """Names and values, each with the option that the data may have settled."""
    spec = record.spec
    if isinstance(record, CurveRecord):
        yield from _curve(record, digits)
    elif not isinstance(record, SlopeRecord):
        yield from _shift(record) if isinstance(record, ShiftRecord) else ()
        if spec.point_masses:
            yield "Point mass", describe.masses(spec, digits), "point_mass"
        if spec.trim is not None and record.overlap is not None:
            counts = record.overlap.n_trimmed
            count = counts.max() if isinstance(record, ShiftRecord) else counts.sum()
            yield "Trimming", _trimming(spec, int(count)), ""


def _curve(record: CurveRecord, digits: int) -> Iterator[tuple[str, object, str]]:
    spec = record.spec
    yield "Support", describe.support(record, digits), "support"
    if spec.point_masses:
        yield "Point mass", describe.masses(spec, digits), "point_mass"
    yield "Strata", describe.n_strata(record), "strata"
    yield "Slides", record.slides, "slides"
    if spec.treatment_family is not None and math.isfinite(record.delta):
        delta = numbers.dose_style(np.array([record.delta]), digits)(record.delta)
        yield "PGPS half-width δ", delta, "delta"
    if spec.cap is not None:
        yield "Cap on 1/PGPS", "at the largest fitted value" if spec.cap else "none", ""
    if spec.trim is not None and record.overlap is not None:
        yield "Trimming", _trimming(spec, int(record.overlap.n_trimmed.sum())), ""
    if any(choice.option == "curve_basis" for choice in record.choices):
        yield "Curve basis", record.curve_basis, "curve_basis"
    if record.curve_basis == "polynomial":
        yield "Polynomial degree", record.basis.degree, "degree"
    else:
        yield "Curve", record.basis.describe(spec.dose_label).removeprefix("curve "), "degree"
    if "smoothness" in spec.chosen:
        yield "Smoothing", f"to {record.edf:.1f} effective degrees of freedom", "smoothness"


def _shift(record: ShiftRecord) -> Iterator[tuple[str, object, str]]:
    yield "Policy", describe.policy(record, None), ""
    if staying := sorted({*record.stay, *(record.ends if describe.has_shift(record) else ())}):
        yield "Doses that are not shifted", ", ".join(f"{dose:.12g}" for dose in staying), ""
    if np.isfinite(record.limits).any():
        yield "Limits of a new dose", "{:.12g} to {:.12g}".format(*record.limits), ""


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


def _trimming(spec: Specification, count: int) -> str:
    rule = "automatic" if spec.trim == "auto" else f"at the {spec.trim} quantile"
    return f"{rule}; {count or 'no':} weight{'s' * (count != 1)} truncated"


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


def _inference(record: AnyRecord) -> str:
    if record.n_boot:
        each = " of each imputation" * (record.spec.n_imputations > 1)
        return (
            f"{describe.inference_kind(record)}; {record.n_boot:,} replicates{each}, "
            f"{record.n_failed:,} failed{f'; seed {record.seed}' * (record.seed is not None)}"
        )
    allowing = ""
    if record.treatment is not None or isinstance(record, SlopeRecord):
        allowing = ", allowing for the estimated treatment model"
        if record.spec.has_custom_treatment:
            allowing = ", taking the treatment model as given"
    return describe.inference_kind(record) + allowing
