"""Categories of the dose: the mean outcome if every unit had a dose in each."""
