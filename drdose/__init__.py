"""Doubly robust dose-response curves for a continuous treatment. Start at ``DoseResponse``."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import (
    BalanceWarning,
    BoundaryWarning,
    CalibrationWarning,
    CensoringWarning,
    CollinearityWarning,
    DisclosureWarning,
    DoseResponseError,
    DoseResponseWarning,
    EstimationError,
    ExtrapolationWarning,
    FewClustersWarning,
    FormulaWarning,
    GroupWarning,
    InferenceWarning,
    LackOfFitWarning,
    OverlapWarning,
    PointMassWarning,
    PolicyWarning,
    SeparationWarning,
    SpecificationWarning,
)
from ._version import __version__

if TYPE_CHECKING:
    from . import datasets
    from ._data.survey import Survey
    from ._inference.wald import WaldTest
    from ._model import DoseResponse
    from ._report import Summary, Table
    from ._results.category.results import CategoryResults
    from ._results.compare import Comparison, compare
    from ._results.load import load
    from ._results.results import DoseResponseResults
    from ._results.sensitivity import Sensitivity
    from ._results.shift import ShiftResults
    from ._results.slope.results import SlopeResults
    from ._results.treatment import TreatmentResults
    from ._treatment.custom import TreatmentFamily

# Imported on first use: bootstrap workers need neither pandas nor statsmodels, and start a
# second sooner without them.
_HOMES = {
    "CategoryResults": "._results.category.results",
    "Comparison": "._results.compare",
    "DoseResponse": "._model",
    "DoseResponseResults": "._results.results",
    "Sensitivity": "._results.sensitivity",
    "ShiftResults": "._results.shift",
    "SlopeResults": "._results.slope.results",
    "Summary": "._report",
    "Survey": "._data.survey",
    "Table": "._report",
    "TreatmentFamily": "._treatment.custom",
    "TreatmentResults": "._results.treatment",
    "WaldTest": "._inference.wald",
    "compare": "._results.compare",
    "load": "._results.load",
}

__all__ = [
    "BalanceWarning",
    "BoundaryWarning",
    "CalibrationWarning",
    "CategoryResults",
    "CensoringWarning",
    "CollinearityWarning",
    "Comparison",
    "DisclosureWarning",
    "DoseResponse",
    "DoseResponseError",
    "DoseResponseResults",
    "DoseResponseWarning",
    "EstimationError",
    "ExtrapolationWarning",
    "FewClustersWarning",
    "FormulaWarning",
    "GroupWarning",
    "InferenceWarning",
    "LackOfFitWarning",
    "OverlapWarning",
    "PointMassWarning",
    "PolicyWarning",
    "Sensitivity",
    "SeparationWarning",
    "ShiftResults",
    "SlopeResults",
    "SpecificationWarning",
    "Summary",
    "Survey",
    "Table",
    "TreatmentFamily",
    "TreatmentResults",
    "WaldTest",
    "__version__",
    "compare",
    "datasets",
    "load",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "datasets":
            return importlib.import_module(".datasets", __name__)
        if name in _HOMES:
            return getattr(importlib.import_module(_HOMES[name], __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
