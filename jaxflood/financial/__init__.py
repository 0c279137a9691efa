"""Contracts: deductibles, limits and treaties, as one rule on one tree of sums."""
