"""The estimators behind ``method``, one a file."""

from .augmented import Augmented
from .base import Estimator
from .flores_mitnik import FloresMitnik
from .hirano_imbens import HiranoImbens
from .outcome import Outcome
from .weighted import Weighted
from .zhang import Zhang

METHODS: dict[str, type[Estimator]] = {
    "augmented": Augmented,
    "weighted": Weighted,
    "outcome": Outcome,
    "hirano_imbens": HiranoImbens,
    "flores_mitnik": FloresMitnik,
    "zhang": Zhang,
}
