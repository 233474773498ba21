"""From a curve's options to its strata and basis, in the whole population and in each group."""

from __future__ import annotations

import contextlib

import numpy as np

from ..._curve.choices import CurveOptions
from ..._diagnostics.data import histogram, median_dose
from ..._errors import DoseResponseError
from ..._inference.resampling import QUIETLY, BootstrapOptions
from ..._strata import Strata, choose_strata
from ..._strata.count import SampleInformation
from ..._strata.edges import LEAST_IN_GROUP, group_strata
from ..._study.models import Models
from ..._study.prepared import PreparedStudy
from ..._study.study import Population, Study, in_each
from .estimand import Curve

_REMEDY = "Merge it with another group, narrow the support, or use fewer strata."


class CurvePlan:
    """Lays out a study's curves once, and no sooner than it must, since a shift has no strata."""

    def __init__(self, study: PreparedStudy, options: CurveOptions) -> None:
        """Given options are checked at once, and the user's functions run before anything that
        they read can change. Learning waits for a fit, unless those functions need its scores.
        """
        self._study, self._options = study, options
        self._curves: Study[list[Curve]] | None = None
        users_code = study.specified.whole.stacked.terms.calls_users_code
        learns = study.options.learners is not None
        if options.given and learns and not (users_code or options.formula):
            self._planned(study.specified, QUIETLY)
        elif options.given:
            self.curves()
        elif users_code:
            self.try_now()

    def curves(self, run: BootstrapOptions = QUIETLY) -> Study[list[Curve]]:
        if self._curves is None:
            self._curves = self._planned(self._study.models(run), run)
        return self._curves

    def try_now(self) -> None:
        with contextlib.suppress(DoseResponseError):  # A fit raises it again.
            self.curves()

    def _planned(
        self, study: Study[Population[Models]], run: BootstrapOptions
    ) -> Study[list[Curve]]:
        """The curve alone does without an automatic point mass that takes rows which it needs."""

        def step(population: Population[Models], whole: list[Curve] | None) -> list[Curve]:
            if whole is None:
                return _curves(population, self._options)
            return _group(population, self._options, whole[0])

        study.whole.stacked.terms.check_whole()
        try:
            return study.then(step)
        except DoseResponseError as error:
            if "point_mass" not in study.whole.stacked.spec.chosen:
                raise
            try:
                return self._study.without_automatic_masses(run).then(step)
            except DoseResponseError:
                raise error from None


def _curves(
    population: Population[Models], options: CurveOptions, shared: Strata | None = None
) -> list[Curve]:
    """The imputations share the strata and the basis that they call for together.

    A group has the whole population's strata, ``shared``.
    """
    stacked, each = population.stacked, population.each
    design, doses, rows = stacked.design, stacked.doses(), stacked.design.off_mass
    dose, sampling = design.dose[rows], design.sampling.resampled.take(rows)
    n = len(dose) if design.n_independent == len(design.y) else int(design.distinct[rows].sum())
    counted = int(design.counted[rows].sum())
    n = counted // stacked.copies if stacked.copies > 1 else n
    tails = options.smoothed and stacked.family.link.everywhere and stacked.spec.cap is not False
    pieces = design.person_time
    rarity = counted / max(pieces.happened[rows].sum(), 1) if pieces else None
    information = SampleInformation(
        n,
        dose,
        design.y[rows],
        design.weights[rows],
        sampling,
        tails,
        options.kind == "log",
        rarity,
    )
    name, layout = design.dose_name, options.layout
    if shared is None:
        strata = choose_strata(doses, design.masses, name, information, options.spacing, **layout)
    else:
        strata = group_strata(shared, doses, name, information, layout["slides"])
    basis = options.basis(strata, doses, stacked.terms.curve_terms(design))
    counts = doses.counts // stacked.copies
    median = median_dose(design.dose, design.weights, design.masses)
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
