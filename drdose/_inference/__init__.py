"""Step 6: the bootstrap, the sandwich, intervals and tests."""
