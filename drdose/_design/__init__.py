"""From two formulas and a table to the arrays that the estimator works on."""

from .arrays import Basis, Counterfactual, Design
from .build import build_design
from .formulas import Formulas

__all__ = ["Basis", "Counterfactual", "Design", "Formulas", "build_design"]
