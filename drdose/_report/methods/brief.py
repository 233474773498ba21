"""The paragraph that a journal would print. The supplement says all that it leaves out."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

from ..._record.records import (
    AnyRecord,
    CategoryRecord,
    CurveRecord,
    SlopeRecord,
    Specification,
)
from .. import describe
from ..columns import level
from ..describe import listed
from ..works import Citations
from . import estimator, models, question, slope

MOST_WORDS = 250
_CONCERNS = {
    "Balance": "remaining imbalance",
    "Calibration": "a poorly fitting treatment model",
    "Censoring": "heavy or poorly modelled censoring",
    "Collinearity": "collinear terms",
    "FewClusters": "few clusters",
    "Formula": "a doubtful variable or term",
    "Inference": "unreliable intervals",
    "LackOfFit": "a poorly fitting curve",
    "Overlap": "poor overlap",
    "PointMass": "heaped doses",
    "Policy": "units that could not be moved",
    "Separation": "perfect prediction",
    "Specification": "sensitivity to the models' form",
}


def paragraph(record: AnyRecord, alpha: float, ci: str) -> tuple[list[str], Citations]:
    """With as much as fits: first the covariates' names give way, and then the lesser sentences."""
    for room in (2, 1, 0):
        cite = Citations()
        found = [*_sentences(record, alpha, ci, cite, room)]
        if len(" ".join(found).split()) <= MOST_WORDS:
            break
    return found, cite


def _sentences(
    record: AnyRecord, alpha: float, ci: str, cite: Citations, room: int
) -> Iterator[str]:
    spec = record.spec
    yield from _asked(record)
    yield _sample(record)
    if record.groups is not None and record.groups.records:
        yield f"We repeated the analysis within groups of {spec.shown(record.groups.name)}."
    yield _estimator(record, cite)
    yield _models(record, named=room > 1)
    if record.learning is not None:
        both = "s" * (isinstance(record, SlopeRecord) or spec.treatment_family is not None)
        learner = f"A cross-fitted super learner {cite('vanderlaan2007')}"
        yield f"{learner} set the form of the model{both}."
    if room:
        yield from _outcome(spec, cite)
    if room and isinstance(record, CurveRecord):
        yield _curve(record, cite)
    if spec.n_imputations > 1:
        yield f"We pooled {spec.n_imputations} imputations by Rubin's rules {cite('rubin1987')}."
    kind = "" if ci == "normal" else f"{ci} "
    yield f"The {level(alpha)} {kind}confidence intervals came from {_source(record, cite)}."
    needs = ["no unmeasured confounding", *["positivity"] * (not isinstance(record, SlopeRecord))]
    if spec.hazard or (spec.follow_up and spec.follow_up.n_censored):
        timed = spec.hazard or (spec.follow_up and spec.follow_up.horizon)
        needs.append("independent censoring" if timed else "outcomes missing at random")
    yield f"A causal reading assumes {listed([*needs, 'no interference'])}."
    if spec.hazard is not None:
        yield "A hazard ratio compares those still at risk, and is not a ratio of risks."
    if isinstance(record, CategoryRecord) and record.unsupported_names:
        yield f"Positivity was in doubt for {listed(record.unsupported_names)}."
    yield from _warnings(record, named=room > 0)
    yield f"We used the Python package drdose, version {spec.release}."


def _asked(record: AnyRecord) -> Iterator[str]:
    spec = record.spec
    found = slope.estimand(record) if isinstance(record, SlopeRecord) else question.estimand(record)
    yield next(found)
    if isinstance(record, SlopeRecord) and record.modifier is not None:
        names = listed([spec.shown(variable.name) for variable in record.modifier.variables])
        yield f"That could vary with {names}."
    if times := [r.spec.follow_up.horizon or 0 for r in record.earlier if r.spec.follow_up]:
        yield f"We did the same for {describe.moment(spec, times)}."


def _sample(record: AnyRecord) -> str:
    spec, text = record.spec, f"{record.spec.nobs:,} observations"
    text += f" of {record.panel.n_units:,} units" if record.panel else ""
    for role in ("subset", "group"):
        text += f" in a sub{'population' if role == 'subset' else role}" * (role in spec.labels)
        text += question.named(spec, role)
    if spec.hazard is not None:
        text += f" ({', '.join(describe.cohort(spec))})"
    elif spec.follow_up is not None and spec.follow_up.horizon is not None:
        text += f" ({spec.follow_up.n_events:,} events)"
    text += ", with sampling weights" * ("weights" in spec.labels)
    dropped = f"; {spec.n_missing:,} with missing values were excluded" * bool(spec.n_missing)
    return f"We analysed {text}{dropped}."


def _estimator(record: AnyRecord, cite: Citations) -> str:
    spec = record.spec
    if isinstance(record, SlopeRecord):
        if spec.hazard is not None and record.scale == "ratio":
            return f"We used a Cox model {cite('cox1972')} that also held the dose's fitted mean."
        kind = f"doubly robust g-estimation {cite('robins1992')}"
    elif not estimator.is_doubly_robust(spec):
        return next(estimator.method(record, cite))
    else:
        kind = f"a doubly robust estimator {cite(*estimator.sources(record))}"
    return f"We used {kind}, which is consistent if the outcome or the treatment model is correct."


def _models(record: AnyRecord, named: bool) -> str:
    spec, treatment = record.spec, ""
    outcome = models.outcome_kind(spec)
    if isinstance(record, SlopeRecord):
        outcome = f"a {slope.MEANS[spec.link]} regression"
        treatment = f"a {slope.MEANS[record.dose_link]} regression"
    elif spec.treatment_family is not None:
        left = spec.treatment_formula.partition("~")[0].strip()
        treatment = models.treatment_kind(spec)
        treatment += f" for {spec.shown(left)}" * ("(" in left and not left.startswith("Q("))
        treatment += " with point masses" * bool(spec.point_masses)
    if spec.hazard is not None and spec.link.lower() == "log":
        outcome = "a proportional hazards regression"
    roles = [role for role in ("offset", "exposure") if role in spec.labels]
    outcome += "".join(f" with an {role}{question.named(spec, role)}" for role in roles)
    first, second = (_adjusted(spec, role, named) for role in ("outcome", "treatment"))
    if spec.method == "hirano_imbens":
        first = "for the propensity score"
    if not treatment:
        return f"The outcome model was {outcome}, adjusted {first}."
    if first == second:
        return (
            f"The outcome model was {outcome} and the treatment model {treatment}; both adjusted "
            f"{first}."
        )
    return (
        f"The outcome model was {outcome}, adjusted {first}. The treatment model was {treatment}, "
        f"adjusted {second}."
    )


def _adjusted(spec: Specification, role: str, named: bool) -> str:
    formula = spec.outcome_formula if role == "outcome" else spec.treatment_formula
    if role not in spec.covariates:  # An earlier format did not keep them.
        return f"with {models.terms(formula, spec)}" if named else "as the supplement says"
    names = [
        spec.shown(name) for name in sorted(spec.covariates[role], key=partial(_place, formula))
    ]
    if not named and len(names) > 1:
        names = [f"{len(names)} covariates"]
    effects = [effect for part in formula.split("; ") for effect in models.unit_effects(part, spec)]
    parts = [f"for {listed(names)}" if names else "for no covariates", *dict.fromkeys(effects)]
    return ", with ".join(parts)


def _place(formula: str, name: str) -> int:
    found = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", formula)
    return found.start() if found else len(formula)


def _outcome(spec: Specification, cite: Citations) -> Iterator[str]:
    if (follow_up := spec.follow_up) is not None and follow_up.n_censored:
        lost = "Censoring was" if follow_up.horizon else "Missing outcomes were"
        yield f"{lost} handled by a doubly robust transformation {cite('rubin2007')}."
    if follow_up is not None and follow_up.n_competing is not None:
        yield "Other events were competing risks."
    if spec.hazard is not None:
        entry = ", and each row was at risk from its own start" * spec.hazard.delayed
        yield f"The baseline hazard was left unspecified{entry}."


def _curve(record: CurveRecord, cite: Citations) -> str:
    form = record.basis.describe("dose")
    through = f"through the estimates in {describe.n_strata(record)} dose strata"
    if "smoothness" not in record.spec.chosen:
        return f"The curve was a {form}, {through}."
    form = "spline" if record.curve_basis == "spline" else "polynomial"
    return (
        f"The curve was a penalised {form} {through}, smoothed by restricted maximum likelihood "
        f"{cite('wood2011')}."
    )


def _source(record: AnyRecord, cite: Citations) -> str:
    spec, survey, runs = record.spec, record.spec.survey, f"{record.n_boot:,} replicates"
    if survey is not None and survey.replicates:
        return f"the survey's {survey.n_replicates:,} replicate weights"
    if survey is not None and record.n_boot:
        return f"a bootstrap of the survey's design {cite('rao1988')}, with {runs}"
    if survey is not None:
        return f"Taylor linearisation over the survey's design {cite('binder1983')}"
    by = f", {'two-way ' * spec.two_way}clustered by {spec.shown(spec.labels.get('cluster', ''))}"
    by = by.removesuffix(" by array") if spec.n_clusters else ""
    return f"a bootstrap with {runs}{by}" if record.n_boot else f"a sandwich estimator{by}"


def _warnings(record: AnyRecord, named: bool) -> Iterator[str]:
    fits = [record, *record.earlier, *(record.groups.records if record.groups else ())]
    kinds = (note.kind for fit in fits for note in fit.notes if note.kind)
    found = [re.sub("Warning$", "", kind) for kind in dict.fromkeys(kinds)]
    concerns = [_CONCERNS[kind] for kind in found if kind in _CONCERNS]
    if concerns and named:
        yield f"The fit's checks warned of {listed(concerns)}."
    elif found:
        yield "The fit's checks raised warnings, which the supplement gives."
