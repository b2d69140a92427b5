"""Processes that add one thing to any others, in the same coordinates.

They fill gaps, fence in escapes, screen bad readings, pool several processes, and keep relations between columns.
"""
