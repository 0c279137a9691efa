"""Choices, defaults and limits, shared by the Python API and the command line."""

MAX_YEARS = 1_000_000
MAX_REPLICATES = 1_000_000
MAX_DRAWS = 10_000_000_000  # years times replicates
