"""Unit effects, fixed or random, as sums over groups. Both models use them; no dummies are made."""

from .factors import UnitEffects
from .henderson import HendersonStep, henderson_step
from .solver import EffectSolver

__all__ = ["EffectSolver", "HendersonStep", "UnitEffects", "henderson_step"]
