"""Folds, the score, the search over candidates, and calibration."""
