"""What a slope is, and how it was estimated."""

from __future__ import annotations

from collections.abc import Iterator

from ..._record.records import SlopeRecord
from .. import describe
from ..describe import listed
from ..slopes import elasticity_factors
from ..works import Citations
from .estimator import consistency
from .models import additions, terms
from .question import named

MEANS = {"identity": "linear", "log": "log-linear", "logit": "fractional logistic"}


def estimand(record: SlopeRecord) -> Iterator[str]:
    spec, quantity = record.spec, describe.quantity(record.spec)
    what = "factor by which" if record.scale == "ratio" else "amount by which"
    doses = listed([describe.per(dose, spec) for dose in record.doses])
    fixed = ", each with the other doses held fixed" * (len(record.doses) > 1)
    yield f"We estimated the {what} the {quantity[0].lower()}{quantity[1:]} changes {doses}{fixed}."
    if (factors := elasticity_factors(record)) and not spec.hazard:
        names = listed([spec.shown(record.doses[k].name) for k in factors])
        yield f"That gives its elasticity with respect to {names}."
    if record.modifier is not None:
        mean = "geometric mean" if record.scale == "ratio" else "mean"
        yield (
            f"The slope could vary with {terms(record.modifier.formula, spec)}, which joined both "
            f"models; its average is its {mean} over all units."
        )
    if len(record.doses) == 1:
        yield (
            "If the response is not straight, a slope is an average of its derivatives, weighted "
            "by where the dose varies given the covariates."
        )


def method(record: SlopeRecord, cite: Citations) -> Iterator[str]:
    spec = record.spec
    if is_cox := spec.hazard is not None and record.scale == "ratio":
        yield (
            "We added the fitted mean of the dose to a regression of the hazard. That is "
            "consistent if the outcome model is correct; or if the treatment model is, and the "
            "dose's spread about that mean does not depend on the covariates."
        )
    else:
        yield (
            f"We used doubly robust g-estimation {cite('robins1992')}, which relates the outcome "
            "to the part of the dose that a model of its mean leaves unexplained."
        )
        yield from consistency(record)
    extra = [
        f", and an {role}{named(spec, role)}"
        for role in ("offset", "exposure")
        if role in spec.labels
    ]
    yield (
        f"The outcome model was a {MEANS[spec.link]} regression, with "
        f"{terms(spec.outcome_formula, spec)}{''.join(extra)}. The slope took the place of any "
        f"terms in the dose{', and the fitted dose was a further covariate' * (not is_cox)}."
    )
    if record.family_link is not None:
        link = record.family_link.partition("(")[0]
        yield f"So was the prediction of a regression on the same terms with the {link} link."
    for dose in record.doses:
        found = terms(dose.formula, spec).replace("a random intercept", "fixed effects")
        yield (
            f"The treatment model for {spec.shown(dose.left)} was a {MEANS[record.dose_link]} "
            f"regression, with {found}."
        )
    yield from additions(record, cite)
