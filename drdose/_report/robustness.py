"""The words of a sensitivity analysis: what its figures mean, and what they assume."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._record.records import ShiftRecord, SlopeRecord, Specification, WithSensitivity
from . import describe
from .columns import level


def percent(share: float) -> str:
    """With two significant digits at least, since a rare event's shares are tiny."""
    if share >= 0.01 or not share > 0:
        return f"{share:.1%}"
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


def dose_score(spec: Specification) -> str:
    """What ``r2_dose`` is a share of."""
    return f"the {'normal score' if spec.treatment_family else 'residual'} of {spec.dose_label}"


def outcome_variance(record: WithSensitivity) -> str:
    """What ``r2_outcome`` is a share of."""
    spec, found = record.spec, record.confounding
    if spec.link.lower() == "log" and found is not None and not found.outdated:
        return f"the variance of the Pearson residuals of {spec.outcome_label}"
    return f"the residual variance of {spec.outcome_label}"


def assumption(spec: Specification) -> str:
    link = "logit" if spec.link.startswith("logit(") else spec.link.lower()
    gloss = " (its percentile among units with the same covariates, on a normal scale)"
    return (
        f"Assume that an unmeasured confounder is linear in {dose_score(spec)}"
        f"{gloss if spec.treatment_family else ' given the covariates'}, and has the same effect "
        f"on {spec.outcome_label}{'' if link == 'identity' else f', on the {link} scale,'} at "
        "every dose and in every unit."
    )


def sentence(record: WithSensitivity, row: Any, scale: str, alpha: float) -> str:
    """``row`` is one of ``Sensitivity.robustness()``."""
    spec, quantity, name = record.spec, describe.quantity(record.spec), scale.replace("_", " ")
    about = "" if spec.link.lower() == "identity" else "about "
    interval = f"The {level(alpha)} interval includes no effect even without a confounder."
    if row.robustness_value_ci:
        interval = (
            f"With {about}{percent(row.robustness_value_ci)} of both, the {level(alpha)} interval "
            "could include no effect."
        )
    e_value = ""
    if np.isfinite(row.get("e_value", np.nan)):
        e_value = f" The E-value, which does not make these assumptions, is {row.e_value:.3g}."
    if isinstance(record, ShiftRecord):
        policy = describe.policy(record, np.array([row["shift"]]))
        pair = f"between the policy ({policy}) and the doses as observed"
        if e_value and record.overlap.moved[record.sizes == row["shift"]][0] < 1 - 1e-9:
            e_value += (
                " It errs on the low side, since that ratio also counts the units whose dose the "
                "policy leaves alone."
            )
    elif isinstance(record, SlopeRecord):
        pair = describe.per(record.doses[0], spec)
    else:
        pair = f"between {spec.dose_label} = {row.dose:g} and {row.reference:g}"
    return (
        f"For the {quantity[0].lower()}{quantity[1:]}, the {name} {pair} is "
        f"{row.estimate:.3g}. {assumption(spec)} It could "
        f"then explain that {name} away if it accounted for {about}"
        f"{percent(row.robustness_value)} of both the variance of that "
        f"{'score' if spec.treatment_family else 'residual'} and {outcome_variance(record)}, but "
        f"not with less of both. {interval} A confounder of another kind, such as one that acts "
        f"only at high doses, could do so with less.{e_value}"
    )


def notes(record: WithSensitivity, benchmarked: bool, contrast: str | None) -> list[str]:
    """For the table of bounds. ``contrast`` is the sentence, if there is one."""
    spec = record.spec
    found = [
        f"R2 dose is the share of the variance of {dose_score(spec)} that the confounder explains, "
        f"and R2 outcome its share of {outcome_variance(record)}."
    ]
    if benchmarked:
        found.append("A benchmark's shares are Cinelli and Hazlett's bounds for that multiple.")
    caveat = (
        f"{assumption(spec)} The bounds are for such a confounder"
        f"{'' if spec.link.lower() == 'identity' else ', to first order'}. One of another kind, "
        "such as one that acts only at high doses, could move the estimate further."
    )
    return [*found, contrast or caveat]
