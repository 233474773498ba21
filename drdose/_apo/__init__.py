"""Step 3: predictions averaged over rows and doses, and the derivatives of those averages."""
