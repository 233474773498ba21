"""Step 5: the polynomial through the stratum APOs, and the choice of its degree."""
