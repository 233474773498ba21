"""Either side of the six steps: options to a fixed analysis, and its results to a record."""
