"""Checks of a fit. Each adds a warning to the notes where it finds trouble."""
