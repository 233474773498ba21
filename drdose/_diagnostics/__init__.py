"""Checks of a fit. Each takes arrays, and returns what it measured with its notes."""
