"""The polynomial through the stratum APOs, and the choice of its degree."""
