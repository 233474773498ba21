"""What a policy does in one data set, and the rows that stand in for the units which it moves."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from ..._design import Design
from ..._moments import effective_size, quantiles
from ..._strata.masses import LEAST_AT_MASS
from ..._study.models import Models
from ..._treatment.base import Distribution
from ..._types import Array
from .recording import Recording
from .rules import Policy
from .target import DensityRatio, Kernel, Landing

# Windows of this share of the central doses' range give ratios of densities.
_NARROW = 5e-6
_SILVERMAN = 2.78  # his constant for the biweight kernel
_MOST_TILT = 30.0
_MEDIAN_DENSITY = 0.3178  # of a standard normal


class Moves:
    """For the rows of ``design``. ``central`` is the range of most doses."""

    def __init__(self, models: Models, design: Design, central: tuple[float, float]) -> None:
        self._design, self._treatment = design, models.treatment
        self._uses_treatment = models.estimator.uses_treatment
        self._delta = 0.5 if models.treatment.discrete else _NARROW * float(np.ptp(central))
        self.recording = found = Recording.of(design)
        self._codes = np.searchsorted(found.values, design.dose)
        masses, at_end = np.isin(found.values, design.masses), found.at_end
        # Other heaps come from rounding, and the family's density describes them on the whole. A
        # count's family gives a point mass a probability that compares with the other doses'.
        ends = found.heaps & at_end
        self._lumps = found.values[ends & ~masses if models.treatment.discrete else ends | masses]
        # The outcome may jump at these, so they stand in for no other dose, nor any for them.
        self._jumps = ends | masses & at_end | np.isin(found.values, models.point_mass.named)

    def of(self, policy: Policy) -> tuple[DensityRatio, DensityRatio, Array]:
        """The ratio at the doses and at the new ones; and who stays without being asked to."""
        dose = self._design.dose
        marks = np.array([*policy.limits, policy.at_most, policy.at_least])
        values = np.union1d(dose, marks[np.isfinite(marks)])
        new, held = policy.applied(dose, values, self._possible)
        lands = (new != dose) & ~self._flows(policy, dose, new, values)
        here = self._ratio(policy, dose, values)
        # The window of a dose that the family cannot produce would be undefined.
        there = self._ratio(policy, np.where(lands, dose, new), values)
        there = replace(there, dose=new, arrives=there.arrives & ~lands)
        if not (lands.any() and self._uses_treatment):
            return here, there, held
        targets, codes = np.unique(new[lands], return_inverse=True)
        landed = np.zeros(len(dose), dtype=np.int32)
        landed[lands] = codes + 1
        landings = tuple(self._landing(at, landed == j + 1) for j, at in enumerate(targets))
        here, stays = replace(here, landings=landings), there.stays.astype(float)
        whole = here.of(self._distribution)
        for j in range(len(landings)):
            rows, own = here.part(self._distribution, j)
            weights = self._design.weights[rows] * own
            stays[landed == j + 1] = weights @ (whole[rows] - own) / max(weights.sum(), 1e-300)
        return here, replace(there, stays=stays, landings=landings, landed=landed), held

    def _possible(self, doses: Array) -> Array:
        return self._treatment.possible(doses) | np.isin(doses, self._design.masses)

    def _flows(self, policy: Policy, doses: Array, new: Array, values: Array) -> Array:
        """Which of these moves a ratio of densities describes."""
        heaped = np.isin(doses, self._lumps) | np.isin(new, self._lumps)
        return (new != doses) & (new == policy.shifted(doses, values)) & ~heaped

    def _ratio(self, policy: Policy, doses: Array, values: Array) -> DensityRatio:
        treatment, origin = self._treatment, policy.backward(doses, values)
        reached = policy.applied(origin, values, self._possible)[0]
        arrives = self._flows(policy, origin, reached, values)
        arrives &= self._possible(origin) if treatment.discrete else treatment.attainable(origin)
        if self.recording.tied:
            arrives &= origin >= policy.lowest
        stays = policy.applied(doses, values, self._possible)[0] == doses
        # Narrowing the window by the factor brings in the Jacobian.
        half = self._delta if treatment.discrete else self._delta / policy.factor
        before = treatment.window(np.where(arrives, origin, doses), half)
        here = treatment.window(doses, self._delta)
        return DensityRatio(doses, here, before, arrives, stays)

    @cached_property
    def _distribution(self) -> Distribution:
        treatment, design = self._treatment, self._design
        return treatment.model.fit(treatment.rows(design), design.weights, None).distribution

    @cached_property
    def _bandwidth(self) -> float:
        """Silverman's for the dose's residual, but shrinking as n to the −1/4 and not the −1/5.

        The bias of smoothing then vanishes beside the standard error.
        """
        design, rows = self._design, self._design.off_mass
        window = self._treatment.window(design.dose, self._delta)
        rest = getattr(self._distribution, "rest", self._distribution)
        density = rest.probability(window)[rows] / (2 * self._delta)
        spread = _MEDIAN_DENSITY / quantiles(density, design.weights[rows], np.asarray(0.5))
        return float(_SILVERMAN * spread * self.recording.counts.sum() ** -0.25)

    def _landing(self, dose: float, movers: Array) -> Landing:
        """The rows that stand in get the movers' total weight, and ``dose`` as their mean."""
        design, values, (near, kernel) = self._design, self.recording.values, self._near(dose)
        sides = [near[np.sign(values[near] - dose) == side] for side in (-1, 0, 1)]
        source = self._treatment.span(values, [np.unique(self._codes[movers])])
        window = self._treatment.span(values, sides, kernel(values))
        found = Landing(kernel, (values[near[0]], values[near[-1]]), source, window)
        (rows,) = found.covers(design.dose).nonzero()
        weights = design.weights[rows] * found.odds(self._distribution, rows, len(movers))
        doses = design.dose[rows]

        def off_centre(tilt: float) -> float:
            return float((weights * replace(kernel, tilt=tilt)(doses)) @ (doses - dose))

        if off_centre(-_MOST_TILT) < 0 < off_centre(_MOST_TILT):
            kernel = replace(kernel, tilt=brentq(off_centre, -_MOST_TILT, _MOST_TILT, xtol=1e-13))
        total = design.weights[movers].sum()
        kernel = replace(kernel, scale=total / max(weights @ kernel(doses), 1e-100))
        return replace(found, kernel=kernel, mean=float(weights @ kernel(doses) ** 2 / total))

    def _near(self, dose: float) -> tuple[Array, Kernel]:
        """Those of the distinct doses whose rows stand in for units that land at this one."""
        values, counts = self.recording.values, self.recording.counts
        if self._jumps[values == dose].any():
            return np.flatnonzero(values == dose), Kernel(dose, 1.0)
        part = np.searchsorted(values[self._jumps], values) - 0.5 * self._jumps
        (usable,) = np.nonzero((part == np.searchsorted(values[self._jumps], dose)) & ~self._jumps)
        usable = usable if usable.size else np.abs(values - dose).argsort()[:1]
        distance = np.abs(values[usable] - dose)
        order = np.argsort(distance, kind="stable")
        enough = order[: 1 + np.searchsorted(counts[usable][order].cumsum(), LEAST_AT_MASS)]
        width = max(self._bandwidth, 1.5 * float(distance[enough[-1]]))
        if distance.min() > 0:  # It needs a dose on each side.
            after = np.searchsorted(values[usable], dose)
            width = max(width, float(np.ptp(values[usable][max(after - 1, 0) : after + 1])))
        return usable[distance < width * (1 - 1e-9)], Kernel(dose, width)

    def coarse(self, limit: float) -> bool:
        """Whether a dose that is not modelled as a count has in effect fewer values than this."""
        found = self.recording
        counts = found.counts[~np.isin(found.values, self._design.masses)]
        return found.tied and not self._treatment.discrete and effective_size(counts) < limit
