"""Quicker ways to what ``_apo`` computes plainly. Each is tested against that."""
