"""The estimators behind ``method``, one a file."""

from .augmented import AugmentedRegression
from .base import Estimator
from .flores_mitnik import FloresMitnik
from .hirano_imbens import HiranoImbens
from .outcome import OutcomeRegression
from .weighted import WeightedIntercepts
from .zhang import Zhang

METHODS: dict[str, type[Estimator]] = {
    "augmented": AugmentedRegression,
    "weighted": WeightedIntercepts,
    "outcome": OutcomeRegression,
    "hirano_imbens": HiranoImbens,
    "flores_mitnik": FloresMitnik,
    "zhang": Zhang,
}
