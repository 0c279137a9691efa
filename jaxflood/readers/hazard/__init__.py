"""Hazard tables of damage ratios or depths, with their portfolio and occurrences."""
