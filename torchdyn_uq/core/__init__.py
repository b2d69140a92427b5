"""Trajectories, transitions, the rollout and its result."""
