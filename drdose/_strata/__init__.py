"""Strata of the dose: their edges, their slides, and the nodes that average over them."""

from .edges import Strata, choose_strata
from .quadrature import Quadrature, quadrature

__all__ = ["Quadrature", "Strata", "choose_strata", "quadrature"]
