"""The random processes that models are, their rollout, and the forecasts that come of it."""
