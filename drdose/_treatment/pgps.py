"""The probabilistic generalized propensity score: windows of doses, on the family's scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design import Design
from .._effects.solver import without_effects
from .._errors import DoseResponseError
from .._linalg import least_squares
from .._options import interval
from .._types import Array
from .base import TreatmentRows, Window
from .custom import CustomModel
from .families import look_up
from .likelihood import MaximumLikelihood
from .panel import PanelModel
from .panel_masses import PanelTwoPartModel
from .spans import Span
from .truncated import TruncatedModel
from .two_part import TwoPartModel


@dataclass(frozen=True)
class ObservedDoses:
    """What it takes to judge a family's fit to the doses.

    Attributes
    ----------
    response, log_jacobian : (n,)
        The doses on the family's scale, and what puts their likelihood back on their own.
    rounding
        Around each dose, the values that would have been recorded as it; None if not rounded.
    discrete, bounded
        Whether the family is a count's, and whether it was given ``treatment_bounds``.
    to_add_masses
        The argument that would make these doses point masses too; None if it would be refused.
    """

    family: str
    response: Array
    log_jacobian: Array
    rounding: Window | None
    discrete: bool
    bounded: bool
    to_add_masses: Callable[[Array], str | None]


class TreatmentSpec:
    """The chosen family, with the map from a dose to the scale that the family describes.

    ``to_add_masses`` is for advice, as in ``ObservedDoses``.
    """

    def __init__(
        self,
        option: object,
        bounds: object,
        design: Design,
        left_side: Callable[[Array], Array],
        to_add_masses: Callable[[Array], str | None],
    ) -> None:
        self._design, self._left_side, self.masses = design, left_side, design.masses
        self._rest = design.dose[design.off_mass]
        self.name, self._entry = look_up(option)
        if bounds is not None and self.name != "beta":
            beta = ", or pass treatment_family='beta' with it" * (design.treatment_effects is None)
            raise DoseResponseError(
                f"treatment_bounds is the range of a beta dose. Leave it out{beta}. To choose the "
                "doses that the curve covers, use support=(low, high)."
            )
        self._bounded, self.to_add_masses = bounds is not None, to_add_masses
        self._bounds = (0.0, 1.0) if bounds is None else interval("treatment_bounds", bounds)
        if design.scale is not None and not self._entry.has_spread:
            other = ", or choose 'negative_binomial'" * (
                self._entry.discrete and design.treatment_effects is None
            )
            raise DoseResponseError(
                f"treatment_family {self.name} has no spread for treatment_scale to model. "
                f"Leave treatment_scale out{other}."
            )
        self.discrete, self.location_scale = self._entry.discrete, self._entry.location_scale
        self.has_spread = self._entry.has_spread
        n_distinct = int(design.distinct[design.off_mass].sum())
        self.model = self._entry.model_for(n_distinct, self.masses)
        self.custom = isinstance(self.model, CustomModel)
        if design.treatment_effects is not None:
            if not self.location_scale:
                lognormal = " 'lognormal'," * bool((left_side(self._rest) > 0).all())
                unbounded = ", without treatment_bounds" * self._bounded
                raise DoseResponseError(
                    f"treatment_family {self.name} cannot have unit effects. Choose 'normal',"
                    f"{lognormal} 't' or 'kernel'{unbounded}; or keep the effects in "
                    "the outcome formula alone."
                )
            effects, sampling = design.treatment_effects, design.sampling
            nested = (sampling.resampled if effects.random else sampling).nests(effects.codes)
            self.model = PanelModel(self.model, nested)
        self._check_doses()
        if self.masses.size and isinstance(self.model, PanelModel):
            self.model = PanelTwoPartModel(self.model, len(self.masses))
        elif self.masses.size:
            ends = self._coded_ends()
            if isinstance(self.model, MaximumLikelihood) and np.isfinite(ends).any():
                self.model = TruncatedModel(self.model, ends)
            self.model = TwoPartModel(self.model, len(self.masses))
        self._check_not_determined()

    def rows(self, design: Design) -> TreatmentRows:
        return TreatmentRows(
            self.to_scale(self._off_mass(design.dose)),
            design.treatment.rows,
            None if design.scale is None else design.scale.rows,
            self._part(design.dose),
            design.treatment.raw() if self.custom else None,
            design.treatment_effects and design.treatment_effects.sampled_with(design.weights),
        )

    def window(self, doses: Array, delta: float) -> Window:
        """The windows ``doses ± delta`` on the model's scale."""
        part, doses = self._part(doses), self._off_mass(doses)
        center = self.to_scale(doses)
        if self._design.dose_expression is None and self._entry.transform is np.asarray:
            return Window(center, np.asarray(delta / (self._bounds[1] - self._bounds[0])), part)
        # Where a window leaves the transform's domain, it takes in the whole tail.
        far = 1e4 * float(np.ptp(self.to_scale(self._rest[[0, -1]])))
        lower, upper = self.to_scale(doses - delta), self.to_scale(doses + delta)
        lower = np.where(np.isfinite(lower) & (lower < center), lower, center - far)
        upper = np.where(np.isfinite(upper) & (upper > center), upper, center + far)
        return Window((lower + upper) / 2, (upper - lower) / 2, part)

    def span(self, values: Array, parts: list[Array], weights: Array | None = None) -> Span:
        """These places among the distinct doses ``values``, each up to halfway to the next.

        With a weight for each value, a part's is the mean of its own.
        """
        masses = self.masses
        cuts = np.concatenate([[-np.inf], (values[:-1] + values[1:]) / 2, [np.inf]])
        smooth = ~np.isin(values, masses)
        weights, rank = np.ones(len(values)) if weights is None else weights, smooth.cumsum()
        runs, among = [], []
        for part in parts:
            among += [
                (1 + int(masses.searchsorted(values[j])), weights[j]) for j in part[~smooth[part]]
            ]
            part = part[smooth[part]]
            # A dose whose units stay may lie between those of the movers.
            for run in (
                np.split(part, 1 + np.flatnonzero(np.diff(rank[part]) > 1)) if part.size else ()
            ):
                low, high = self.to_scale(cuts[[run[0], run[-1] + 1]])
                first, last = self.to_scale(values[run[[0, -1]]])
                # Beside a point mass, the cut may lie outside the family's range.
                ends = low if low < first else -np.inf, high if high > last else np.inf
                runs.append((*ends, float(weights[run].mean())))
        return Span(tuple(runs), tuple(among))

    def observed(self, dose: Array, response: Array, support: tuple[float, float]) -> ObservedDoses:
        gaps = np.diff(self._rest)
        resolution = 1.0 if self.discrete else float(gaps[gaps > 0].min())
        rounded = self.discrete or resolution > 1e-3 * np.ptp(support)
        rounding = self.window(dose, resolution / 2) if rounded else None
        jacobian = self._log_jacobian(self._off_mass(dose))
        options = self.discrete, self._bounded, self.to_add_masses
        return ObservedDoses(self.name, response, jacobian, rounding, *options)

    def attainable(self, doses: Array) -> Array:
        """Which doses the model gives a density or a probability, point masses aside.

        A point mass below or above all other doses is an end of their range.
        """
        with np.errstate(all="ignore"):
            found = self.possible(doses)
        for mass in self.masses:
            if not self._rest[0] < mass < self._rest[-1]:
                found &= (doses - mass) * (self._rest[0] - mass) >= 0
        return found & ~np.isin(doses, self.masses)

    def _coded_ends(self) -> tuple[float, float]:
        """On the family's scale, the point masses next below and above all other doses."""
        with np.errstate(all="ignore"):
            inside = self.to_scale(self.masses[self.possible(self.masses) & (not self.discrete)])
        lowest, highest = self.to_scale(self._rest[[0, -1]])
        low, high = inside[inside < lowest], inside[inside > highest]
        return float(low.max(initial=-np.inf)), float(high.min(initial=np.inf))

    def _part(self, doses: Array) -> Array | None:
        if not self.masses.size:
            return None
        return (doses[..., None] == self.masses) @ np.arange(1, len(self.masses) + 1)

    def _off_mass(self, doses: Array) -> Array:
        """With a dose that the family can describe standing in for each point mass."""
        if not self.masses.size:
            return doses
        return np.where(np.isin(doses, self.masses), self._rest[len(self._rest) // 2], doses)

    def _log_jacobian(self, dose: Array) -> Array:
        """log of d(model's scale)/d(dose) at each row, to put likelihoods on the dose's scale."""
        # A step that is small beside the distance to the ends, where a transform may be singular.
        spread = float(np.ptp(dose))
        step = 1e-7 * np.minimum(spread, np.where(dose == 0, spread, np.abs(dose)))
        window = (self.to_scale(dose + step) - self.to_scale(dose)) / (dose + step - dose)
        backward = (self.to_scale(dose) - self.to_scale(dose - step)) / step
        return np.log(np.where(np.isfinite(window), window, backward))

    def check_nodes(self, nodes: Array) -> None:
        """The strata must not reach doses that the family cannot produce."""
        outside = ~self.possible(self._off_mass(nodes))
        if outside.any():
            raise DoseResponseError(
                f"The strata reach {self._design.dose_name} = {nodes[outside][0]:.6g}, which the "
                f"{self.name} treatment model cannot produce. Keep strata and support within the "
                "range of the doses."
            )

    def _to_unit(self, doses: Array) -> Array:
        (low, high), values = self._bounds, self._left_side(doses)
        return values if (low, high) == (0, 1) else (values - low) / (high - low)

    def to_scale(self, doses: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._entry.transform(self._to_unit(doses))

    def possible(self, doses: Array) -> Array:
        """Which doses are within the family's range."""
        values = self._to_unit(doses)
        if self.discrete:
            return (values >= 0) & (values == np.round(values))
        return (values > self._entry.limits[0]) & (values < self._entry.limits[1])

    def _check_doses(self) -> None:
        design = self._design
        if self.discrete and design.dose_expression is not None:
            raise DoseResponseError(
                f"treatment_family={self.name!r} models the count itself, not "
                f"{design.dose_expression}. Put {design.dose_name!r} alone on the left side."
            )
        bad = self._rest[~self.possible(self._rest)]
        if not bad.size:
            return
        if self.discrete:
            need, remedy = "a whole number, 0 or more", "Choose 'normal' or 'kernel'"
        elif self.name == "beta":
            need = "strictly between {:g} and {:g}".format(*self._bounds)
            remedy = "Pass treatment_bounds=(low, high) just outside the doses"
        else:
            need, remedy = "above 0", "Choose 'kernel' or 'normal'"
            if not bad.any():
                remedy += f", or keep only the rows with {design.dose_name} > 0"
        if len(np.unique(bad)) <= 2 and not self.discrete and (masses := self.to_add_masses(bad)):
            remedy += f"; or model those rows apart with {masses}"
        raise DoseResponseError(
            f"treatment_family={self.name!r} needs {design.dose_expression or design.dose_name!r} "
            f"to be {need}, but {bad.size} of {design.dose.size} rows are not, such as "
            f"{design.dose_name} = {bad[0]:g}. {remedy}."
        )

    def _check_not_determined(self) -> None:
        design = self._design
        basis = design.treatment.rows[:, design.off_mass]
        for response in (self._rest, self.to_scale(self._rest)):
            coef = basis @ response / len(response)
            if self.masses.size:
                coef = least_squares(basis, response, np.ones(len(response)))
            residual, least = response - coef @ basis, 1e-6 * response.std()
            if design.treatment_effects is not None and not design.treatment_effects.random:
                ones = np.ones(len(response))
                effects = design.treatment_effects.take(
                    np.arange(design.dose.size)[design.off_mass]
                )
                within = without_effects(effects, np.vstack([response, basis[1:]]))
                coef = least_squares(within[1:], within[0], ones) if len(within) > 1 else ones[:0]
                residual = within[0] - coef @ within[1:]
                least = 1e-6 * within[0].std() + 1e-12 * np.abs(response).max()
            if residual.std() < least:
                raise DoseResponseError(
                    f"The treatment formula predicts {design.dose_name!r} exactly, so no unit "
                    "could have had another dose. Remove the covariates that determine it or are "
                    "computed from it."
                )
