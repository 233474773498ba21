"""The point masses of a data set, and the advice on adding one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._design import Design
from .._design.units import one_sided
from .._errors import DoseResponseError
from .._outcome.methods.base import Estimator
from .._strata.doses import DoseDistribution
from .._strata.masses import LEAST_AT_MASS, MassOption, automatic_masses, named_masses
from .._types import Array


@dataclass(frozen=True)
class MassFinder:
    """For a design in which each unit stands ``copies`` times."""

    design: Design
    copies: int
    option: MassOption
    estimator: Estimator

    @property
    def drops_rows(self) -> bool:
        """Whether the treatment model has fixed effects, which lose some units to a mass."""
        effects = self.design.treatment_effects if self.estimator.uses_treatment else None
        return effects is not None and not effects.random

    def find(self, discrete: bool, method: str) -> tuple[Array, Array]:
        """The point masses that were named, and all."""
        allowed, (doses, counts) = self.estimator.allows_point_mass, self._counted(discrete)
        named = named_masses(self.option.named, doses, counts, self.design.dose_name)
        if named.size and not allowed:
            raise DoseResponseError(
                f"method={method!r} is defined for a dose with a density, so it cannot "
                "have a point_mass. Leave point_mass out, or use method='augmented'."
            )
        seeks = self.option.automatic and allowed
        return named, automatic_masses(doses, counts, named) if seeks else named

    def check_group(self, masses: Array) -> None:
        design = self.design
        for mass in masses:
            if (
                count := np.sum(design.counted[design.dose == mass]) // self.copies
            ) < LEAST_AT_MASS:
                raise DoseResponseError(
                    f"It has only {count} rows with {design.dose_name} = {mass:.12g}, a point "
                    f"mass, and needs {LEAST_AT_MASS}. Merge it with another group, or pass "
                    "point_mass=None."
                )
        named_masses((*masses.tolist(),), *self._counted(False), design.dose_name)

    def to_add(self, doses: Array) -> str | None:
        """Automatic masses stay so, since the curve may jump at any that is named."""
        design, named = self.design, self.option.named
        masses, keep = np.union1d(design.masses, doses), np.ones(len(design.y), dtype=bool)
        if not self._can_have(masses, keep):
            return None
        option = MassOption(len(design.masses) > len(named), (*np.union1d(named, doses).tolist(),))
        text = f"point_mass={option}"
        if not self.estimator.allows_point_mass:
            text += " and method='augmented'"
        if not (self.drops_rows and design.treatment_effects):
            return text
        if design.panel is not None and design.panel.baseline is not None:
            return None  # Another warning has the remedy.
        factors = list(design.treatment_effects.codes)
        while (dropped := keep & one_sided(design.dose, masses, factors, keep)).any():
            keep &= ~dropped
        if not self._can_have(masses, keep):
            return f"{text}, and take the fixed effects out of the treatment formula"
        return text + f", which leaves the fixed effects {keep.mean():.0%} of the rows" * (
            not keep.all()
        )

    def _can_have(self, masses: Array, rows: Array) -> bool:
        if not rows.any():
            return False
        try:
            named_masses((*masses.tolist(),), *self._counted(False, rows), self.design.dose_name)
        except DoseResponseError:
            return False
        return True

    def _counted(
        self, discrete: bool, rows: Array | slice = slice(None)
    ) -> tuple[DoseDistribution, Array]:
        dose, counted = self.design.dose[rows], self.design.counted[rows]
        doses = DoseDistribution(dose, self.design.weights[rows], discrete, counted.sum(), counted)
        return doses, doses.counts // self.copies
