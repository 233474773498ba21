"""The estimators behind ``method``."""

from .augmented import AugmentedRegression
from .base import Estimator
from .comparators import FloresMitnik, HiranoImbens, OutcomeRegression, Zhang
from .propensity_spline import PropensitySpline
from .weighted import WeightedIntercepts

METHODS: dict[str, type[Estimator]] = {
    "augmented": AugmentedRegression,
    "weighted": WeightedIntercepts,
    "propensity_spline": PropensitySpline,
    "outcome": OutcomeRegression,
    "hirano_imbens": HiranoImbens,
    "flores_mitnik": FloresMitnik,
    "zhang": Zhang,
}
