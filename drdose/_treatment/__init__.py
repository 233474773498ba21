"""Treatment models: the distribution of the dose given the covariates, one family a file."""
