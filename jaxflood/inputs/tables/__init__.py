"""Hazard and portfolio tables, as people save them."""

from jaxflood.inputs.tables.load import load_tables

__all__ = ["load_tables"]
