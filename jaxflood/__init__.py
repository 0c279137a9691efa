"""Guaranteed flood-loss return levels in JAX."""

__version__ = "0.1.0"
