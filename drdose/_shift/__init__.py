"""The effect of moving each row's own dose: the paper's device, with one column for its strata."""
