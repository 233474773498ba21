"""From the ``treatment_family`` option to a model and the doses that it can describe."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._errors import DoseResponseError
from .._options import one_of
from .._types import Array
from .base import TreatmentModel
from .beta import Beta
from .counts import NegativeBinomial, Poisson
from .custom import CustomModel
from .gamma import Gamma
from .kernel import KernelModel
from .likelihood import MaximumLikelihood
from .normal import NormalModel
from .student import Student

_REAL, _POSITIVE = (-math.inf, math.inf), (0.0, math.inf)


@dataclass(frozen=True)
class FamilyEntry:
    """``build`` takes the number of distinct rows that the model is for, and the point masses.

    ``limits`` apply to the treatment formula's left side, before ``transform``.
    """

    build: Callable[[int, tuple[float, ...]], TreatmentModel]
    limits: tuple[float, float] = _REAL
    transform: Callable[[Array], Array] = np.asarray
    discrete: bool = False
    has_spread: bool = True
    has_unit_effects: bool = False


_FAMILIES = {
    "normal": FamilyEntry(lambda *_: NormalModel(), has_unit_effects=True),
    "lognormal": FamilyEntry(lambda *_: NormalModel(), _POSITIVE, np.log, has_unit_effects=True),
    "gamma": FamilyEntry(lambda *_: MaximumLikelihood(Gamma), _POSITIVE),
    "t": FamilyEntry(lambda *_: MaximumLikelihood(Student), has_unit_effects=True),
    "beta": FamilyEntry(lambda *_: MaximumLikelihood(Beta), (0.0, 1.0)),
    "poisson": FamilyEntry(
        lambda _, masses: MaximumLikelihood(Poisson, masses), discrete=True, has_spread=False
    ),
    "negative_binomial": FamilyEntry(
        lambda _, masses: MaximumLikelihood(NegativeBinomial, masses), discrete=True
    ),
    "kernel": FamilyEntry(lambda n, _: KernelModel(n), has_unit_effects=True),
}


def look_up(option: object) -> tuple[str, FamilyEntry]:
    if isinstance(option, type):
        raise DoseResponseError(
            f"treatment_family needs an instance, not a class: pass {option.__name__}()."
        )
    if callable(getattr(option, "fit", None)):
        if hasattr(option, "get_params") or hasattr(option, "rvs"):
            raise DoseResponseError(
                f"treatment_family cannot use a {type(option).__name__} as it is. Wrap it in a "
                "class whose fit(X, dose, weights) returns each row's distribution: see "
                "help(drdose.TreatmentFamily)."
            )
        model = CustomModel(option)  # type: ignore[arg-type]
        return f"custom ({type(option).__name__})", FamilyEntry(lambda *_: model, has_spread=False)
    name = one_of("treatment_family", option, _FAMILIES)
    return name, _FAMILIES[name]
