"""The user's own equations: their parameters, their hidden states, and what they lack."""
