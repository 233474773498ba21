"""Uncertainty: the bootstrap, the sandwich, intervals and tests."""
