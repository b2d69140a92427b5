"""Gaussian process regression, with no notion of time."""
