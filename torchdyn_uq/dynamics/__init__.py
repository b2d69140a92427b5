"""The transitions, and the processes that wrap or combine them."""
