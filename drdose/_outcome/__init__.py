"""The outcome model: links, families, the regression, and its average over rows and doses."""
