"""Sparse equations: their terms, the posterior over which of those take part, and their fit."""
