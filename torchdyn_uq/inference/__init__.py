"""Kalman filtering and smoothing, as pure functions."""
