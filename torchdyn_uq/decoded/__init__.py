"""A few hidden states behind many nonlinear sensors, which a network decodes."""
