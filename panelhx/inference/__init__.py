"""Covariances and tests, one to a file."""
