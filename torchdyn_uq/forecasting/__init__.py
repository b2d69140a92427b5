"""`Forecaster` and the calls that every model shares: fit, forecast, update, denoise and backtest.

Nothing here knows any model but the two naive forecasts. A model supplies a `Process`, and that answers for itself.
"""
