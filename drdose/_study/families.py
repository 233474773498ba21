"""Which treatment family fits the doses: for "auto", and for the advice on one that does not."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._diagnostics.calibration import calibration
from .._errors import DoseResponseError
from .._learning.folds import copies
from .._moments import effective_size
from .._options import Choice
from .._strata.doses import DoseDistribution, nearest
from .._treatment.base import Distribution, TreatmentRows
from .._treatment.families import FAMILIES
from .._treatment.kernel import KernelDistribution
from .._treatment.two_part import TwoPartDistribution, TwoPartModel
from .._types import Array
from .models import Models

_CELLS = 200
_MOST_ROWS = 20_000
_LEAST_CHANCE = 1e-9


@dataclass(frozen=True)
class FamilyFit:
    """A family fitted to some ``rows``, whose ``weights`` are 0 at a point mass."""

    models: Models
    rows: slice
    weights: Array
    distribution: Distribution
    bic: float

    @cached_property
    def _calibration(self) -> tuple[Array, float, float]:
        design, treatment = self.models.design, self.models.treatment
        support = self.models.doses().support(0.05, skip_mass=False)
        response = treatment.rows(design).response[self.rows]
        observed = treatment.observed(design.dose[self.rows], response, support)
        sampling = design.sampling.take(self.rows)
        return calibration(observed, self.weights, self.distribution, sampling)

    @property
    def distance(self) -> float:
        return self._calibration[1]

    @property
    def fits(self) -> bool:
        """Whether it would raise no CalibrationWarning."""
        return self.distance <= self._calibration[2]


class FamilyScorer:
    """Scores a model by the chance that it gives each row's cell: the values that round to its
    dose, or for many different doses a two-hundredth of them. Counts and densities then compare.
    """

    def __init__(self, models: Models) -> None:
        design = models.design
        # Rows are sorted by dose, so every k-th row of a large sample is a fine stand-in for all.
        step = -(-len(design.y) // _MOST_ROWS) if design.treatment_effects is None else 1
        self._rows = rows = slice(None, None, step)
        self._weights = (design.weights * ~np.isin(design.dose, design.masses))[rows]
        self._size = effective_size(np.bincount(copies(design)[rows], self._weights))
        doses = DoseDistribution(
            design.dose[design.off_mass], design.weights[design.off_mass], False, 0
        )
        self._cuts = nearest(doses.cuts[1:-1], doses.below[1:-1], np.arange(1, _CELLS) / _CELLS)
        self._cell = np.searchsorted(self._cuts, design.dose[rows])

    def __call__(self, models: Models) -> FamilyFit:
        treatment, design, weights = models.treatment, models.design, self._weights
        rows, model = treatment.rows(design), treatment.model
        if rows.effects is None:
            arrays = rows.response, rows.location, rows.scale, rows.part, rows.named
            rows = TreatmentRows(*(a if a is None else a[..., self._rows] for a in arrays))  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            if rows.effects is None:
                fit = (model.rest if isinstance(model, TwoPartModel) else model).fit(
                    rows, weights, None
                )
            else:
                fit = model.fit(rows, design.weights, None)
            found = fit.distribution
            found = found.rest if isinstance(found, TwoPartDistribution) else found
            cuts, cell = treatment.to_scale(self._cuts), self._cell
            lower = np.where(cell > 0, found.cdf(cuts[cell - 1]), 0)
            upper = np.where(cell < len(cuts), found.cdf(cuts[np.minimum(cell, len(cuts) - 1)]), 1)
            mean = np.average(np.log(np.maximum(upper - lower, _LEAST_CHANCE)), weights=weights)
            count = sum(map(len, fit.coef)) + _kernel_parameters(found, rows.response, weights)
        bic = float(count * math.log(self._size) - 2 * self._size * mean)
        return FamilyFit(
            models, self._rows, weights, found, bic if math.isfinite(bic) else math.inf
        )


def _kernel_parameters(distribution: Distribution, response: Array, weights: Array) -> float:
    """What a kernel estimate gains in log-likelihood from each row's part in its own density."""
    if not isinstance(distribution, KernelDistribution):
        return 0.0
    density = distribution.pdf(response) * np.exp(distribution.index[1])
    peak = 1 / (distribution.bandwidth * math.sqrt(2 * math.pi))
    return float(np.average(np.minimum(peak / density, len(weights)), weights=weights))


def fitted_families(models: Models) -> dict[str, FamilyFit]:
    """All that the doses and the other options allow. A beta dose needs its bounds."""
    found, scorer = {}, FamilyScorer(models)
    for name in FAMILIES:
        if name != "beta" or models.bounds is not None:
            with contextlib.suppress(DoseResponseError):
                found[name] = scorer(models.with_family(name))
    return found


def best_family(each: list[Models], counts: bool = True) -> Choice:
    """The lowest BIC over all imputations, among those that fit the first if any does."""
    if each[0].bounds is not None:
        each[0].with_family("beta")  # which says if they are wrong
    first = fitted_families(each[0])
    scores = {name: fit.bic / len(each) for name, fit in first.items()}
    scores = {name: bic for name, bic in scores.items() if counts or not FAMILIES[name].discrete}
    for found in map(fitted_families, each[1:]):
        scores = {
            name: scores[name] + found[name].bic / len(each) for name in scores if name in found
        }
    scores = scores or {"normal": 0.0}  # whose fit will say what is wrong
    ranked = sorted(scores, key=scores.__getitem__)
    chosen = next((name for name in ranked if name in first and first[name].fits), ranked[0])
    return Choice.of("treatment_family", scores, chosen)


def family_that_fits(models: Models, counts: bool) -> FamilyFit | None:
    """The best of the others that would raise no CalibrationWarning, unless "auto" passed them by.

    Without ``counts``, it is a continuous one.
    """
    if models.options.chooses_family:
        return None
    others = (
        fit
        for name, fit in fitted_families(models).items()
        if name != models.treatment.name and (counts or not FAMILIES[name].discrete)
    )
    return next((fit for fit in sorted(others, key=lambda fit: fit.bic) if fit.fits), None)
