"""The estimator, and its settings with the rules that chose them."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator

import numpy as np

from ..._outcome.methods import METHODS
from ..._outcome.trimming import LEARNED_SHARE, TOP_ROWS, TOP_SHARE
from ..._record.records import (
    AnyRecord,
    CategoryRecord,
    CurveRecord,
    ShiftRecord,
    SlopeRecord,
    Specification,
)
from .. import describe
from ..describe import listed
from ..works import Citations
from .question import values

_COMPARATORS = {
    "hirano_imbens": ("regression on the dose and the generalized propensity score", "hirano2004"),
    "flores_mitnik": ("a regression weighted by the inverse propensity score's root", "flores2013"),
    "zhang": ("a regression with stabilised inverse propensity weights", "zhang2016"),
}
_BASES = {"polynomial": "a polynomial", "log": "a polynomial in log dose", "spline": "a spline"}
Averages = CurveRecord | ShiftRecord | CategoryRecord


def is_doubly_robust(spec: Specification) -> bool:
    return METHODS[spec.method].doubly_robust


def sources(record: Averages) -> list[str]:
    if isinstance(record, CategoryRecord):
        return ["bang2005"]
    return ["graham2015", *["diaz2012"] * isinstance(record, ShiftRecord)]


def method(record: Averages, cite: Citations) -> Iterator[str]:
    name, is_policy = record.spec.method, isinstance(record, ShiftRecord)
    if name == "outcome":
        yield (
            "We averaged an outcome model's predictions over all units, which is not doubly robust."
        )
        return
    if name in _COMPARATORS:
        yield f"The estimator was {_COMPARATORS[name][0]} {cite(_COMPARATORS[name][1])}."
        return
    weight = "the inverse generalized propensity score for each stratum of the dose"
    if is_policy:
        weight = "the ratio of the dose's density under the policy to its observed density"
    if isinstance(record, CategoryRecord):
        weight = "the inverse probability of each category"
    how = "by intercepts that are weighted with" if name == "weighted" else "by a term in"
    source = cite(*sources(record))
    yield (
        f"We used a doubly robust estimator {source}. It corrects an outcome model {how} {weight}, "
        "and then averages that model's predictions over all units."
    )
    yield from consistency(record)
    if name == "propensity_spline":
        yield (
            "The outcome model also had splines of the dose and of the predicted dose, where its "
            f"formula lacked them {cite('imai2004')}."
        )


def consistency(record: AnyRecord) -> Iterator[str]:
    follow_up = record.spec.follow_up
    lost = follow_up is not None and follow_up.n_censored
    timed, other = follow_up is not None and follow_up.horizon, "the treatment model is"
    several = isinstance(record, SlopeRecord) and len(record.doses) > 1
    if several:
        other = "all the treatment models are"
    if lost and not timed:
        other = f"both the treatment model{'s' * several} and the model of missing outcomes are"
    start = "Given a straight response, it" if isinstance(record, SlopeRecord) else "It"
    yield f"{start} is consistent if the outcome model is correct, or if {other}."
    if lost and timed:
        yield "Either way, the hazard model of censoring or that of the events must be correct too."
    linear = isinstance(record, SlopeRecord) and record.scale == "difference"
    if record.panel is not None and "|" in record.spec.outcome_formula and not linear:
        yield "With unit effects in the outcome model, the latter needs many periods for each unit."


def settings(record: Averages, cite: Citations) -> Iterator[str]:
    if isinstance(record, CurveRecord):
        yield from _strata(record)
        yield from _weights(record)
        yield from _curve(record, cite)
        return
    if isinstance(record, CategoryRecord):
        yield (
            "In the outcome model, the category took the dose's place. The test for trend was that "
            "of a line through the adjusted estimates against the categories' median doses, in "
            "which each was weighted by its precision."
        )
    elif record.spec.treatment_family and np.isfinite(record.overlap.ess_at_limit).any():
        yield (
            "Units moved to a limit were represented by the observations at or near it, in a "
            f"window whose width followed the rule of thumb {cite('silverman1986')}, with "
            "undersmoothing."
        )
    yield from _weights(record)


def _strata(record: CurveRecord) -> Iterator[str]:
    spec, chosen = record.spec, record.spec.chosen
    whose = "the whole population's" if "group" in spec.labels else "the"
    other, edges = " other" * bool(spec.point_masses), record.strata
    low, high = edges.left[0], edges.right[edges.left < edges.right].max()
    if "support" in chosen:
        yield (
            f"The curve's range covers at least the 5th to the 95th percentile of {whose}{other} "
            "doses."
        )
    cut = (
        "The range was"
        if (low, high) == record.support
        else f"Doses from {low:.4g} to {high:.4g} were"
    )
    rule = " (a number set by the sample size)" * ("strata" in chosen)
    slides = ""
    if record.slides > 1:
        slides = (
            f", and the estimation was repeated with shifted edges, for {record.slides} "
            "partitions in all"
        )
    yield f"{cut} cut into {describe.n_strata(record)} dose strata{rule}{slides}."
    if spec.treatment_family is not None and math.isfinite(record.delta):
        rule = ""
        if "delta" in chosen and not spec.discrete:
            rule = " (the smaller of 1/200 of the range and 1/20 of the narrowest stratum)"
        yield (
            f"The propensity score was the probability of a dose within {record.delta:.3g} of the "
            f"given one{rule}."
        )


def _weights(record: Averages) -> Iterator[str]:
    spec, is_curve = record.spec, isinstance(record, CurveRecord)
    is_policy = isinstance(record, ShiftRecord)
    what = "inverse propensity scores" if is_curve else "inverse probabilities"
    what = "density ratios" if is_policy else what
    if spec.trim is not None and record.overlap is not None:
        counts = record.overlap.n_trimmed
        each = "" if is_policy else " in a dose stratum" if is_curve else " in a category"
        rule = f"at their {spec.trim} quantile{each}"
        if spec.trim == "auto":
            learned = record.learning and is_curve
            share = LEARNED_SHARE if learned else METHODS[spec.method].effective_share
            rule = (
                f"wherever they would have cost over {1 - share:.0%} of the effective sample "
                f"size{each}, a limit that loosens in large samples"
            )
            if isinstance(record, CategoryRecord):
                top = f"{TOP_SHARE:.0%} of them or {TOP_ROWS}, whichever was fewer"
                rule = f"in each category: {top}. More were truncated {rule}"
        most = "at most " * (is_policy and len(counts) > 1 and bool(counts.any()))
        count = int(counts.max() if is_policy else counts.sum())
        yield f"The largest {what} were truncated {rule}."
        yield f"That lowered {most}{f'{count:,}' if count else 'none'} of them."
    if spec.cap:
        most = "the largest value in the fit"
        if isinstance(record, ShiftRecord) and spec.discrete and spec.release != "0.2.0":
            trimmed = record.overlap.n_trimmed > 0
            unless = ", or at that value if it was truncated" if trimmed.any() else ""
            most = most if trimmed.all() else f"twice {most}{unless}"
        yield f"In predictions, {what} were capped at {most}."


def _curve(record: CurveRecord, cite: Citations) -> Iterator[str]:
    spec = record.spec
    form = record.basis.describe("dose")
    yield f"A {form} was fitted to the stratum estimates, on the {describe.scale(record)}."
    if "smoothness" in spec.chosen:
        yield (
            "Each estimate was weighted by its information, and changes in the curve's second "
            "derivative were penalised. Restricted maximum likelihood chose the penalty "
            f"{cite('wood2011')}, within a limit on how far it may smooth, and gave "
            f"{record.edf:.1f} effective degrees of freedom. The intervals allow for the smoothing "
            f"{cite('nychka1988')}."
        )
        if record.groups is not None and record.groups.records:
            each = zip(record.groups.labels, record.groups.curves, strict=True)
            sizes = [f"{own.edf:.1f} for {json.loads(label)}" for label, own in each]
            yield f"Each group had its own penalty, which gave {listed(sizes)}."
    chosen = []  # by earlier releases
    for choice in record.choices:
        if choice.option == "curve_basis":
            chosen.append(f"its form (among {listed([_BASES[name] for name in choice.names])})")
    if "degree" in spec.chosen:
        chosen.append("its number of terms")
    if chosen:
        spare = "; up to two more terms were then added, to reduce bias" * ("degree" in spec.chosen)
        yield f"A criterion like Cp {cite('mallows1973')} chose {' and '.join(chosen)}{spare}."
    if chosen and record.groups is not None and record.groups.records:
        each = zip(record.groups.labels, record.groups.curves, strict=True)
        forms = [f"a {own.basis.describe('dose')} for {json.loads(label)}" for label, own in each]
        yield f"Each group made that choice for itself: {listed(forms)}."
    if record.jumps:
        yield f"The curve was free to jump at {values(record.jumps)}."
    if any(note.topic == "horizons" for note in record.notes):
        yield "Estimates that crossed between horizons were moved as little as possible into order."
