"""Scripts that reproduce the project's figures. Run them from the repository's root: python -m experiments.NAME."""
