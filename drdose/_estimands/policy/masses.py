"""The point masses of a policy's treatment model.

A shift is estimated from small differences between the weights, so a change of the treatment model
can move it by a whole standard error. A policy therefore takes a dose for a mass while it still
holds so few rows that it hardly matters, and not from the share at which a curve does.

Several heaps between the ends come from rounding, or from a ladder of prices. A shift takes one
density for them, since a probability for each would make a small shift as noisy as a large one. A
limit alone keeps their probabilities, since the rows near it may be mostly those of one heap.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._errors import DoseResponseError
from ..._inference.resampling import one_thread
from ..._strata.masses import LEAST_AT_MASS, STANDS_OUT, enough_left
from ..._study.models import Models
from ..._types import Array
from .recording import Recording
from .rules import Policy

_BETWEEN = 0.05  # of the rows, for a heap between other doses


def chooses_masses(models: Models) -> bool:
    """Whether a policy looks for masses of its own, in place of the curve's."""
    automatic = models.point_mass.automatic and models.estimator.uses_treatment
    return automatic and not models.spec.discrete and models.design.treatment_effects is None


def with_policy_masses(each: list[Models], asked: list[Policy]) -> list[Models]:
    """For the imputations of one population; as they are, if those masses cannot be fitted."""
    first, design = each[0], each[0].design
    if not chooses_masses(first):
        return each
    found = Recording.of(design)
    share = np.bincount(np.searchsorted(found.values, design.dose), design.weights) / len(design.y)
    at_end, between = found.at_end, found.heaps & ~found.at_end
    shifts = any(policy.heading for policy in asked)
    apart = (share > STANDS_OUT * (share @ between - share)) | (not shifts)
    chosen = at_end & (found.counts >= LEAST_AT_MASS) & (found.heaps | found.tied)
    chosen |= between & (apart & (share >= _BETWEEN) | np.isin(found.values, asked[0].stay))
    chosen |= np.isin(found.values, design.masses) & (apart | at_end)
    chosen |= np.isin(found.values, first.point_mass.named)
    same = np.array_equal(found.values[chosen], design.masses)
    if same or not enough_left(found.counts, np.flatnonzero(chosen)):
        return each
    try:
        return [_with_masses(models, found.values[chosen]) for models in each]
    except DoseResponseError:
        return each


def _with_masses(models: Models, masses: Array) -> Models:
    design, options = replace(models.design, masses=masses), models.options
    chosen = tuple(option for option in models.spec.chosen if option != "point_mass")
    chosen += ("point_mass",) * (len(masses) > len(models.point_mass.named))
    spec = replace(models.spec, point_masses=tuple(masses.tolist()), chosen=chosen)
    family = options.treatment_family if models.treatment.custom else models.treatment.name
    found = replace(models, spec=spec, design=design, terms=models.terms.beside_masses(design))
    found = found.with_family(family)
    with one_thread(), np.errstate(all="ignore"):
        found.treatment.model.fit(found.treatment.rows(design), design.weights, None)
    return found
