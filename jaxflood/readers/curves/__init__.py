"""Depth-damage curves, in each of the forms in which they are published."""
