"""Oasis run directories. Start at `load`; only `reader` is imported until a run is met.

`formats` reads and checks records, whatever they mean. `settings` finds what the run's scripts
and settings choose. `tables` reads each table of the model and the portfolio. `streaming` turns
those into batches of losses.
"""
