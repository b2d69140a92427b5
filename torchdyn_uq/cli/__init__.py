"""The command line. It imports nothing heavy until a command runs."""

from .parser import main

__all__ = ["main"]
