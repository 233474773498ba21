"""Step 5: the curve through the stratum APOs: its bases, its fit, and its penalty."""
