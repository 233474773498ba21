"""From a curve's options to its strata and basis, in the whole population and in each group."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._curve.choices import CurveOptions
from .._diagnostics.data import histogram, median_dose
from .._errors import DoseResponseError
from .._strata import Strata, choose_strata
from .._strata.count import SampleInformation
from .._strata.edges import LEAST_IN_GROUP, group_strata
from .._study.models import Models
from .._study.study import Population, Study, in_each
from .curve import Curve

_REMEDY = "Merge it with another group, narrow the support, or use fewer strata."


def plan_curves(
    study: Study[Population[Models]],
    without_masses: Callable[[], Study[Population[Models]]],
    options: CurveOptions,
) -> Study[list[Curve]]:
    """The curve alone does without an automatic point mass that takes rows which it needs."""

    def step(population: Population[Models], whole: list[Curve] | None) -> list[Curve]:
        return _group(population, options, whole[0]) if whole else _curves(population, options)

    study.whole[0].terms.check_whole()
    try:
        return study.then(step)
    except DoseResponseError as error:
        if "point_mass" not in study.whole[0].spec.chosen:
            raise
        try:
            return without_masses().then(step)
        except DoseResponseError:
            raise error from None


def _curves(
    population: Population[Models], options: CurveOptions, shared: Strata | None = None
) -> list[Curve]:
    """The imputations share the strata and the basis that they call for together.

    A group has the whole population's strata, ``shared``.
    """
    stacked, each = population
    design, doses, rows = stacked.design, stacked.doses(), stacked.design.off_mass
    dose, sampling = design.dose[rows], design.sampling.resampled.take(rows)
    n = len(dose) if design.n_independent == len(design.y) else int(design.distinct[rows].sum())
    n = len(dose) // stacked.copies if stacked.copies > 1 else n
    tails = options.smoothed and stacked.family.link.everywhere and stacked.spec.cap is not False
    information = SampleInformation(
        n, dose, design.y[rows], design.weights[rows], sampling, tails, options.kind == "log"
    )
    name, layout = design.dose_name, options.layout
    if shared is None:
        strata = choose_strata(doses, design.masses, name, information, options.spacing, **layout)
    else:
        strata = group_strata(shared, doses, name, information, layout["slides"])
    basis = options.basis(strata, doses, stacked.terms.curve_terms(design))
    counts = doses.counts // stacked.copies
    median = median_dose(design)
    shown = histogram(doses, strata, information.weights.sum() / len(design.y), counts, median)

    def curve(models: Models) -> Curve:
        return Curve(models, doses if models is stacked else None, options, strata, basis, shown)

    return in_each(each, curve)


def _group(population: Population[Models], options: CurveOptions, whole: Curve) -> list[Curve]:
    curves = _curves(population, options, whole.strata)
    for curve in curves:
        counts = np.diff(curve.problems[0].sample.cuts[0])
        if counts.min() < LEAST_IN_GROUP:
            raise DoseResponseError(
                f"It has only {counts.min()} rows with {whole.design.dose_name} in "
                f"{curve.strata.labels()[counts.argmin()]}, and needs {LEAST_IN_GROUP} in each "
                f"stratum. {_REMEDY}"
            )
    return curves
