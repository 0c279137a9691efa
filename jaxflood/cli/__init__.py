"""The command line: a thin layer on the Python API, with the same names and defaults."""

from jaxflood.cli.process import main

__all__ = ["main"]
