"""The results of categories."""
