"""From two formulas and a table to the arrays that the estimator works on."""

from .arrays import Counterfactual, Design, DesignMatrix
from .build import build_design
from .formulas import FormulaEvaluator

__all__ = [
    "Counterfactual",
    "Design",
    "DesignMatrix",
    "FormulaEvaluator",
    "build_design",
]
