"""Steps 2 and 4: the strata, their slides, and the nodes that average over them."""

from .edges import Strata, choose_strata
from .quadrature import Quadrature, quadrature

__all__ = ["Quadrature", "Strata", "choose_strata", "quadrature"]
