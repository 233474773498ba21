"""The arguments of ``fit_slope``, checked against the whole population."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._design import Design, DoseTerms
from ..._errors import DoseResponseError
from ..._moments import moments, quantiles
from ..._options import between, interval, one_of, suggestion
from ..._outcome.links import Link
from ..._study.models import ModelOptions, Models
from ..._treatment.families import look_up
from ..._types import Array

_POSITIVE_MEANS = ("lognormal", "gamma", "poisson", "negative_binomial", "log_kernel")


@dataclass(frozen=True)
class SlopeQuestion:
    """Groups and imputations share it, so their slopes are in the same units.

    Attributes
    ----------
    link, dose_link
        Of the outcome on this scale, and of the treatment formulas' means.
    bounds
        What the treatment formulas' left sides must lie within.
    per, rules
        For each dose: the change that a slope is for; and "sd" or "iqr" if that gave it.
    """

    link: Link
    dose_link: Link
    bounds: tuple[float, float]
    terms: DoseTerms
    per: tuple[float, ...]
    rules: tuple[str, ...]
    modifier: str | None

    @classmethod
    def checked(
        cls, whole: Models, options: ModelOptions, scale: object, per: object, modifier: str | None
    ) -> SlopeQuestion:
        design, scales = whole.design, ["difference", "ratio"]
        scales += ["hazard_ratio"] * (design.person_time is not None)
        ratio = one_of("scale", scale, scales) != "difference"
        if not options.estimator.doubly_robust:
            raise DoseResponseError(
                f"method={options.method!r} has no form for a slope. Leave method out."
            )
        if ratio:
            _check_ratio(whole)
        whole.terms.check_whole()
        link, bounds = _dose_link(options)
        sides, asked = whole.terms.left_sides(design), _for_each_dose(per, design)
        for dose, values in zip(design.doses, sides, strict=True):
            if not (bounds[0] <= values.min() and values.max() <= bounds[1]):
                raise DoseResponseError(
                    f"The treatment formulas' means are those of treatment_family="
                    f"{options.treatment_family!r}, but {dose.left} is outside its range in some "
                    "rows. Leave treatment_family out."
                )
        each = zip(asked, sides, design.doses, strict=True)
        rows: Array | slice = slice(None)
        weights = design.weights
        if design.person_time is not None:  # The spread is that of the rows as they were given.
            rows = np.unique(design.source, return_index=True)[1]
            weights = design.person_time.weights[rows]
        amounts = tuple(_amount(own, t[rows], weights, dose.left) for own, t, dose in each)
        rules = tuple(own if isinstance(own, str) else "" for own in asked)
        scale_link = Link("log" if ratio else "identity")
        return cls(scale_link, link, bounds, whole.terms, amounts, rules, modifier)


def _check_ratio(whole: Models) -> None:
    design = whole.design
    if (least := design.known_y.min()) < 0:
        raise DoseResponseError(
            f"scale='ratio' needs an outcome that is never negative, and {design.outcome_name} is "
            f"as low as {least:g}. Use scale='difference'; of a logged outcome, that is the log of "
            "a ratio."
        )
    if design.offset is not None and whole.family.link.identity:
        raise DoseResponseError(
            "With the identity link an offset is added to the mean, which no constant ratio can "
            "follow. Pass family='poisson' for an offset on the log scale, or use "
            "scale='difference'."
        )


def _dose_link(options: ModelOptions) -> tuple[Link, tuple[float, float]]:
    if options.chooses_family:
        return Link("identity"), (-np.inf, np.inf)
    name = look_up(options.treatment_family)[0]
    if name.startswith("custom"):
        raise DoseResponseError(
            "A slope needs the dose's mean, which a treatment model of your own does not give. "
            "Leave treatment_family out, and pass learner= for a mean of any form."
        )
    if name == "beta":
        given = options.treatment_bounds
        return Link("logit"), (0.0, 1.0) if given is None else interval("treatment_bounds", given)
    if name in _POSITIVE_MEANS:
        return Link("log"), (0.0, np.inf)
    return Link("identity"), (-np.inf, np.inf)


def _for_each_dose(per: object, design: Design) -> list[object]:
    names = [dose.name for dose in design.doses]
    if not isinstance(per, Mapping):
        return [per] * len(names)
    lefts = {dose.left: dose.name for dose in design.doses}
    per = {lefts.get(name, name): amount for name, amount in per.items()}
    for name in per:
        if name not in names:
            raise DoseResponseError(
                f"per has the key {reprlib.repr(name)}, which is not a dose. Choose from {names}."
                f"{suggestion(name, names)}"
            )
    return [per.get(name, 1) for name in names]


def _amount(per: object, values: Array, weights: Array, left: str) -> float:
    if not isinstance(per, str):
        return between("per", per, 0)
    if one_of("per", per, ["sd", "iqr"]) == "sd":
        n = len(values)
        return float(np.sqrt(moments(values, weights)[1] * n / (n - 1)))
    # Halfway between two values where a quartile falls there, so that a reversed dose has the same.
    levels = np.array([0.25, 0.75])
    low, high = (quantiles(values, weights, levels) - quantiles(-values, weights, 1 - levels)) / 2
    if low == high:
        raise DoseResponseError(
            f"{left} has no interquartile range, since half of the rows have {low:g}. Pass "
            "per='sd', or a number."
        )
    return float(high - low)
