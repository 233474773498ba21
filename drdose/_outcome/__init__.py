"""Step 2: the outcome regression, augmented with 1/π or corrected by another method."""
