"""The linear algebra that several models share: the SVD, POD, completion of gaps, and the delays of inputs.

y = mean + z · basis + noise
"""
