"""The estimators behind ``method``, one a file."""

from .augmented import AugmentedRegression
from .base import Estimator
from .flores_mitnik import FloresMitnik
from .hirano_imbens import HiranoImbens
from .outcome import OutcomeRegression
from .propensity_spline import PropensitySpline
from .weighted import WeightedIntercepts
from .zhang import Zhang

METHODS: dict[str, type[Estimator]] = {
    "augmented": AugmentedRegression,
    "weighted": WeightedIntercepts,
    "propensity_spline": PropensitySpline,
    "outcome": OutcomeRegression,
    "hirano_imbens": HiranoImbens,
    "flores_mitnik": FloresMitnik,
    "zhang": Zhang,
}
