"""The outcome, treatment and censoring models."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..._record.records import AnyRecord, CategoryRecord, Specification
from ..describe import listed
from ..works import Citations
from .question import named, values

_CANONICAL = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}
_RANDOM = re.compile(r"\(\s*1\s*\|(.*)\)")
_LEARNERS = {
    "formula": "the terms as written",
    "additive": "a penalised additive model",
    "pairwise": "one with pairwise interactions",
}
_FAMILIES = {
    "t": "Student's t",
    "poisson": "Poisson",
    "negative_binomial": "negative binomial",
    "kernel": "kernel-estimated",
    "log_kernel": "kernel-estimated (in logs)",
}


def _split(text: str, mark: str) -> list[str]:
    """At each ``mark`` that is outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == mark and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def unit_effects(formula: str, spec: Specification) -> list[str]:
    right, *absorbed = _split(_split(formula, "~")[-1], "|")
    each = (_RANDOM.fullmatch(_split(term, "-")[0]) for term in _split(right, "+"))
    found = [f"a random intercept for {spec.shown(own[1].strip())}" for own in each if own]
    if absorbed:
        found.append(f"fixed effects for {listed([*map(spec.shown, _split(absorbed[0], '+'))])}")
    return found


def terms(formula: str, spec: Specification) -> str:
    """The right side in words, with each term as it was written."""
    right, plain = _split(_split(formula, "~")[-1], "|")[0], []
    signed = [_split(part, "-") for part in _split(right, "+")]
    removed = [term for _, *others in signed for term in others]
    for term, *_ in signed:
        if term == "0":
            removed.append("1")
        elif term not in ("", "1") and not _RANDOM.fullmatch(term):
            plain.append(spec.shown(term))
    found = [f"the term{'s' * (len(plain) > 1)} {listed(plain)}"] if plain else []
    less = listed(["the intercept" if t == "1" else spec.shown(t) for t in removed or [""]])
    text = ", and ".join(found + unit_effects(formula, spec)) or "an intercept alone"
    return f"{text}, less {less}" if removed else text


def sentences(record: AnyRecord, cite: Citations) -> Iterator[str]:
    yield from _outcome(record.spec)
    yield from _treatment(record)
    more = "; the outcome model had splines of the dose and of the scores, and their products"
    if isinstance(record, CategoryRecord):
        more = "; the outcome model had splines of the scores, and their products with the category"
    yield from additions(record, cite, more)


def additions(record: AnyRecord, cite: Citations, with_scores: str = "") -> Iterator[str]:
    """The models of censoring, and any learned scores."""
    yield from _follow_up(record.spec, cite)
    if (hazard := record.spec.hazard) is not None:
        bands = f", and had a term for each of {len(hazard.edges) + 1} bands of the time scale"
        yield (
            f"Both models weighted follow-up by its time at risk{bands * bool(hazard.edges)}. The "
            f"baseline hazard was left free, as in a proportional hazards model {cite('cox1972')}"
            f"{', and each row was at risk from its own start' * hazard.delayed}."
        )
    if (learning := record.learning) is not None:
        learners = listed([_LEARNERS.get(name, name) for name in learning.learners])
        targets = listed([record.spec.shown(score.target) for score in learning.scores])
        yield (
            f"The models also took scores that were learned from those covariates (the {targets})"
            f"{with_scores}. Each score was a super learner {cite('vanderlaan2007')}, "
            f"cross-fitted in {learning.n_folds} folds, with these candidates: {learners}."
        )


def outcome_kind(spec: Specification) -> str:
    link, family = spec.link.lower(), spec.family.lower()
    if link.startswith("logit("):
        return "a quasi-likelihood regression with a logit link for the share of the horizon"
    if link == "identity":
        return "a linear regression"
    if (family, link) in _CANONICAL:
        return "a logistic regression" if link == "logit" else "a Poisson regression"
    return f"a quasi-likelihood regression with the {link} link"


def treatment_kind(spec: Specification) -> str:
    if spec.has_custom_treatment:
        return "one of our own"
    return f"a {_FAMILIES.get(spec.treatment_family or '', spec.treatment_family)} distribution"


def _outcome(spec: Specification) -> Iterator[str]:
    found = terms(spec.outcome_formula, spec)
    if spec.method == "hirano_imbens":
        found = "the dose, the propensity score, their squares and their product"
    extra = [
        f", and an {role}{named(spec, role)}"
        for role in ("offset", "exposure")
        if role in spec.labels
    ]
    yield f"The outcome model was {outcome_kind(spec)}, with {found}{''.join(extra)}."


def _treatment(record: AnyRecord) -> Iterator[str]:
    spec = record.spec
    if spec.treatment_family is None:
        return
    left = spec.shown(_split(spec.treatment_formula, "~")[0])
    found = terms(spec.treatment_formula, spec)
    if spec.has_custom_treatment:
        yield f"The treatment model for {left} was one of our own, with {found}."
    else:
        spread = (
            f"; its log spread had {terms(spec.scale_formula, spec)}" if spec.scale_formula else ""
        )
        yield f"The treatment model gave {left} {treatment_kind(spec)}, with {found}{spread}."
    for choice in record.choices:
        if choice.option == "treatment_family":
            among = listed([_FAMILIES.get(name, name) for name in choice.names])
            where = " in the whole population" * ("group" in spec.labels)
            yield (
                f"That distribution was chosen{where} by the Bayesian information criterion, "
                f"preferring those that passed a check of calibration, among these: {among}."
            )
    if spec.point_masses:
        why = ""
        if "point_mass" in spec.chosen:
            why = " (found as doses that far more units have than their neighbours)"
        model = (
            "logistic" if len(spec.point_masses) == 1 or record.panel else "multinomial logistic"
        )
        yield (
            f"A {model} model gave the probability of a dose of exactly "
            f"{values(spec.point_masses)}{why}."
        )


def _follow_up(spec: Specification, cite: Citations) -> Iterator[str]:
    if (follow_up := spec.follow_up) is None or not follow_up.n_censored:
        return
    found = terms(follow_up.formula, spec) if follow_up.formula else "the same terms"
    if follow_up.horizon is None:
        yield (
            f"The {follow_up.n_censored:,} observations without an outcome were kept, through a "
            f"doubly robust transformation {cite('rubin2007')} that used a regression of the "
            f"outcome, with {follow_up.default_terms}, and a logistic model of being observed, "
            f"with {found}."
        )
        return
    yield (
        "Censoring was handled by a doubly robust transformation of the outcome "
        f"{cite('rubin2007')}, from proportional hazards models {cite('cox1972')} of the events, "
        f"with {follow_up.default_terms}, and of censoring, with {found}."
    )
