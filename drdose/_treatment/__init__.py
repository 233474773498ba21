"""Step 1: the treatment model, and the propensity score that it gives."""
