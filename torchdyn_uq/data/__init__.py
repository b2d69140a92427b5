"""Trajectories, time axes and their validation."""
