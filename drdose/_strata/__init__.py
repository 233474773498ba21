"""Steps 2 and 4: the strata, their slides, and the doses that each one averages over."""

from .edges import choose_strata
from .quadrature import Quadrature, quadrature
from .strata import Strata

__all__ = ["Quadrature", "Strata", "choose_strata", "quadrature"]
