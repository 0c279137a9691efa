"""Flood maps and layers of buildings. No other folder imports the libraries of the extra `maps`."""
