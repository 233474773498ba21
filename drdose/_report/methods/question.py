"""What was estimated, in whom, and on which assumptions."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator

import numpy as np

from ..._record.records import (
    AnyRecord,
    CategoryRecord,
    CurveRecord,
    ShiftRecord,
    SlopeRecord,
    Specification,
)
from .. import describe
from ..categories import ranges
from ..describe import listed


def values(doses: Iterable[float]) -> str:
    return listed([f"{dose:.12g}" for dose in doses])


def estimand(record: CurveRecord | ShiftRecord | CategoryRecord) -> Iterator[str]:
    spec, quantity = record.spec, describe.quantity(record.spec)
    quantity = quantity[0].lower() + quantity[1:]
    if isinstance(record, ShiftRecord):
        yield from _policy(record, quantity)
    elif isinstance(record, CategoryRecord):
        yield from _categories(record, quantity)
    else:
        first, last = record.support
        ends = (np.ceil(first) + 0.0, np.floor(last)) if record.counted else (first, last)
        low, high = (f"{float(f'{end:.4g}'):.12g}" for end in ends)
        span = f"{low} to {high}" if low != high else describe.support(record, 4).plain
        jumps = f", and {values(record.jumps)}" if record.jumps else ""
        what = f"{quantity} that would be seen if every unit had the same {spec.dose_label}"
        if spec.hazard is not None:
            what = (
                f"{quantity}, standardised to the cohort's person-time, at each {spec.dose_label}"
            )
        yield (f"We estimated the {what} (the dose), for doses from {span}{jumps}.")


def _categories(record: CategoryRecord, quantity: str) -> Iterator[str]:
    spec, categories = record.spec, record.categories
    count, names = len(categories.names), categories.names
    kind, own = f"{count} categories", len(spec.point_masses)
    if categories.quantiles:
        masses = f" and {own} point mass{'es' * (own > 1)}" * bool(own)
        kind = f"{count - own} quantile groups{masses}"
    whom = "the cohort's person-time" if spec.hazard else "the covariates of all units"
    yield (
        f"We estimated the {quantity} in {kind} of {spec.dose_label} (the dose), "
        f"standardised to {whom}, with {names[record.base]} as the reference."
    )
    spans = zip(names, ranges(record), strict=True)
    yield f"The categories were {listed([a if a == b else f'{a} ({b})' for a, b in spans])}."
    if record.unsupported_names:
        yield f"Too many kinds of unit were never seen in {listed(record.unsupported_names)}."


def repetitions(record: AnyRecord) -> Iterator[str]:
    spec = record.spec
    if times := [r.spec.follow_up.horizon or 0 for r in record.earlier if r.spec.follow_up]:
        yield (
            f"We did the same for {describe.moment(spec, times)}; the counts and choices given "
            "here are those at the last of these times."
        )
    if spec.follow_up is not None and spec.follow_up.n_competing is not None:
        yield "Other events were treated as competing risks, and not as censoring."
    if spec.hazard is not None and spec.hazard.n_competing is not None:
        yield "Other events ended the time at risk."
    if (groups := record.groups) is not None and groups.records:
        fitted = listed([str(json.loads(label)) for label in groups.labels])
        same = ", with the same dose strata" * isinstance(record, CurveRecord)
        yield (
            f"The analysis was repeated within each group of {spec.shown(groups.name)} "
            f"({fitted}){same}; the counts given here are for all groups together."
        )


def _policy(record: ShiftRecord, quantity: str) -> Iterator[str]:
    yield (
        f"We estimated how the {quantity} would differ from that under the observed doses, with "
        f"each unit's {describe.policy(record, record.sizes)}."
    )
    if staying := sorted({*record.stay, *(record.ends if describe.has_shift(record) else ())}):
        yield f"Units with a dose of {values(staying)} were not shifted."
    if np.isfinite(record.limits).any():
        sides = zip(("below", "above"), record.limits, strict=True)
        beyond = " or ".join(f"{side} {end:.12g}" for side, end in sides if np.isfinite(end))
        yield f"A unit kept its dose if the new one would have been {beyond}."
    moved = record.overlap.moved
    shares = listed(list(map(_share, moved)))
    if len(moved) > 5:
        shares = f"from {_share(moved.min())} to {_share(moved.max())}"
    weighted = " (weighted)" * ("weights" in record.spec.labels)
    yield f"That changes the dose of {shares} of units{weighted}."
    spec = record.spec
    if (spec.outcome_range[0] == 0 or spec.binary) and np.isfinite(record.population):
        size = "exposure" if "exposure" in spec.labels else "weight" if weighted else "number"
        yield (
            f"A total is that difference times the total {size} of the observations used "
            f"({record.population:{',.0f' if record.population >= 100 else '.3g'}})."
        )
        if spec.follow_up is None or spec.follow_up.measure not in ("survival", "rmst"):
            yield (
                "The attributable fraction is 1 less the ratio of the mean under the policy to "
                "the observed mean."
            )


def _share(share: float) -> str:
    """Never rounded to none or all."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 - 1e-9 else f"{share:.0%}"


def named(spec: Specification, role: str) -> str:
    """In brackets; nothing if its values were given without a name."""
    name = spec.labels.get(role, "array")
    return "" if name == "array" else f" ({spec.shown(name)})"


def sample(record: AnyRecord) -> Iterator[str]:
    spec, labels = record.spec, record.spec.labels
    among = f" in a subpopulation{named(spec, 'subset')}" * ("subset" in labels)
    among += f" in one group{named(spec, 'group')}" * ("group" in labels)
    used, *others = describe.rows(record).split("; ")
    dropped = [
        part.replace(" dropped", " were dropped") for part in others if "dropped for" in part
    ]
    panel = record.panel
    units = f", from {panel.n_units:,} units ({spec.shown(panel.unit)})" if panel else ""
    yield (
        f"The analysis used {used.split()[0]} "
        f"observations{among}{units}{'; ' + listed(dropped) if dropped else ''}."
    )
    if (follow_up := spec.follow_up) is not None and follow_up.horizon is not None:
        counts = [f"{follow_up.n_events:,} had the event"]
        if follow_up.n_competing is not None:
            counts.append(f"{follow_up.n_competing:,} had a competing event")
        counts.append(
            f"{follow_up.n_censored:,} were censored"
            if follow_up.n_censored
            else "none was censored"
        )
        yield f"By {describe.moment(spec, [follow_up.horizon])}, {listed(counts)}."
    if spec.hazard is not None:
        yield f"Those used held {listed(describe.cohort(spec))}."
    if "group" in labels:
        yield "Any term below that is constant within the group was left out."
    if "weights" in labels:
        yield (f"Every model and average used the sampling weights{named(spec, 'weights')}.")


def assumptions(record: AnyRecord) -> Iterator[str]:
    spec, follow_up = record.spec, record.spec.follow_up
    reach = "each dose of the curve" if isinstance(record, CurveRecord) else "its new dose"
    reach = "a dose in each category" if isinstance(record, CategoryRecord) else reach
    needs = ["there is no unmeasured confounding"]
    if not isinstance(record, SlopeRecord):
        needs.append(f"every kind of unit could have had {reach}")
    needs.append("one unit's dose does not affect another's outcome")
    if follow_up is not None and follow_up.n_censored:
        lost = "censoring is" if follow_up.horizon else "missing outcomes are"
        needs.append(f"{lost} unrelated to the outcome, given the dose and covariates")
    if spec.hazard is not None:
        needs.append(
            "entry and censoring are unrelated to the event, given the dose and covariates"
        )
    if spec.n_imputations > 1:
        needs.append("the imputation model is correct")
    yield f"A causal reading assumes {listed([f'that {need}' for need in needs])}."
    if spec.hazard is not None:
        yield (
            "Even then, a hazard ratio compares those who are still at risk at each time. It is "
            "not a ratio of risks or the effect of a sustained dose, and it does not allow for "
            "confounders that earlier doses changed."
        )
