"""The probabilistic generalized propensity score: windows of doses, on the family's scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design import Design
from .._errors import DoseResponseError
from .._options import interval
from .._types import Array
from .base import TreatmentRows, Window
from .custom import CustomModel
from .families import look_up


@dataclass(frozen=True)
class ObservedDoses:
    """What it takes to judge a family's fit to the doses.

    Attributes
    ----------
    response, log_jacobian : (n,)
        The doses on the family's scale, and what puts their likelihood back on their own.
    rounding
        Around each dose, the values that would have been recorded as it; None if not rounded.
    """

    family: str
    response: Array
    log_jacobian: Array
    rounding: Window | None


class TreatmentSpec:
    """The chosen family, with the map from a dose to the scale that the family describes."""

    def __init__(
        self, option: object, bounds: object, design: Design, left_side: Callable[[Array], Array]
    ) -> None:
        self._design, self._left_side = design, left_side
        self.name, self._entry = look_up(option)
        if bounds is not None and self.name != "beta":
            raise DoseResponseError(
                "treatment_bounds is the range of a beta dose. Pass treatment_family='beta' with "
                "it, or use support=(low, high) to choose the doses that the curve covers."
            )
        self._bounds = (0.0, 1.0) if bounds is None else interval("treatment_bounds", bounds)
        if design.scale is not None and not self._entry.has_spread:
            raise DoseResponseError(
                f"treatment_family {self.name} has no spread for treatment_scale to model. "
                "Leave treatment_scale out, or choose another family."
            )
        self.discrete = self._entry.discrete
        self.model = self._entry.build(design)
        self._check_doses()
        self._check_not_determined()

    def rows(self) -> TreatmentRows:
        design = self._design
        raw = isinstance(self.model, CustomModel)
        return TreatmentRows(
            self._to_scale(design.dose),
            design.treatment.raw() if raw else design.treatment.rows,
            None if design.scale is None else design.scale.rows,
        )

    def window(self, doses: Array, delta: float) -> Window:
        """The windows ``doses ± delta`` on the model's scale."""
        center = self._to_scale(doses)
        if self._design.dose_expression is None and self._entry.transform is np.asarray:
            return Window(center, np.asarray(delta / (self._bounds[1] - self._bounds[0])))
        # Where a window leaves the transform's domain, it takes in the whole tail.
        far = 1e4 * float(np.ptp(self._to_scale(self._design.dose[[0, -1]])))
        lower, upper = self._to_scale(doses - delta), self._to_scale(doses + delta)
        lower = np.where(np.isfinite(lower) & (lower < center), lower, center - far)
        upper = np.where(np.isfinite(upper) & (upper > center), upper, center + far)
        return Window((lower + upper) / 2, (upper - lower) / 2)

    def observed(self, response: Array, support: tuple[float, float]) -> ObservedDoses:
        dose = self._design.dose
        gaps = np.diff(dose)
        resolution = 1.0 if self.discrete else float(gaps[gaps > 0].min())
        rounded = self.discrete or resolution > 1e-3 * np.ptp(support)
        rounding = self.window(dose, resolution / 2) if rounded else None
        return ObservedDoses(self.name, response, self._log_jacobian(), rounding)

    def _log_jacobian(self) -> Array:
        """log of d(model's scale)/d(dose) at each row, to put likelihoods on the dose's scale."""
        dose = self._design.dose
        # A step that is small beside the distance to the ends, where a transform may be singular.
        spread = float(dose[-1] - dose[0])
        step = 1e-7 * np.minimum(spread, np.where(dose == 0, spread, np.abs(dose)))
        window = (self._to_scale(dose + step) - self._to_scale(dose)) / (dose + step - dose)
        backward = (self._to_scale(dose) - self._to_scale(dose - step)) / step
        return np.log(np.where(np.isfinite(window), window, backward))

    def check_nodes(self, nodes: Array) -> None:
        """The strata must not reach doses that the family cannot produce."""
        outside = ~self._possible(nodes)
        if outside.any():
            raise DoseResponseError(
                f"The strata reach {self._design.dose_name} = {nodes[outside][0]:.6g}, which the "
                f"{self.name} treatment model cannot produce. Keep strata and support within the "
                "range of the doses."
            )

    def _to_unit(self, doses: Array) -> Array:
        low, high = self._bounds
        return (self._left_side(doses) - low) / (high - low)

    def _to_scale(self, doses: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._entry.transform(self._to_unit(doses))

    def _possible(self, doses: Array) -> Array:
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
        bad = design.dose[~self._possible(design.dose)]
        if not bad.size:
            return
        if self.discrete:
            need, remedy = "a whole number, 0 or more", "Choose a continuous family"
        elif self.name == "beta":
            need = "strictly between {:g} and {:g}".format(*self._bounds)
            remedy = "Pass treatment_bounds=(low, high) just outside the doses"
        else:
            need, remedy = "above 0", "Keep the exposed rows only, or choose 'kernel' or 'normal'"
        raise DoseResponseError(
            f"treatment_family={self.name!r} needs {design.dose_expression or design.dose_name!r} "
            f"to be {need}, but {bad.size} of {design.dose.size} rows are not, such as "
            f"{design.dose_name} = {bad[0]:g}. {remedy}."
        )

    def _check_not_determined(self) -> None:
        design = self._design
        basis = design.treatment.rows
        for response in (design.dose, self._to_scale(design.dose)):
            residual = response - (basis @ response / len(response)) @ basis
            if residual.std() < 1e-6 * response.std():
                raise DoseResponseError(
                    f"The treatment formula predicts {design.dose_name!r} exactly, so no row could "
                    "have had another dose. Remove the covariates that determine it or are "
                    "computed from it."
                )
