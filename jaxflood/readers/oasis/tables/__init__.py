"""The tables of a run: its items, event set, footprint, vulnerabilities and amplification."""
