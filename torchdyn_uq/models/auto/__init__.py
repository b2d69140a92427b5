"""The pool of models, and the candidates that the default forecaster starts from.

    quantile[q, lead] = Σ weight[lead, member] · quantile[q, lead, member], stretched about the median

The weights and the stretch come from held-out forecasts.
"""
