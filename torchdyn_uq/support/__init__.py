"""Errors, argument checks, seeded randomness and other small parts that every folder uses."""
