"""The results of ``fit_slope``."""
