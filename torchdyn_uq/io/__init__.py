"""Data files and saved models."""
