"""Doubly robust dose-response curves for a continuous treatment."""

from ._errors import DoseResponseError, DoseResponseWarning

__all__ = ["DoseResponseError", "DoseResponseWarning"]
