"""Tell a loss table from a hazard table, by its header."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.base import LoadOptions, Sources
from jaxflood.readers.formats import columns
from jaxflood.readers.formats.header import Layout, distinct
from jaxflood.readers.formats.table import read_headers
from jaxflood.readers.hazard.schemas import Schemas
from jaxflood.readers.hazard.tables import has_values
from jaxflood.readers.loss_tables.schema import LossLayout

_RISK_AND_DAMAGE = (
    columns.RISK,
    columns.PROBABILITY,
    *columns.SHAPES,
    *columns.MOMENTS,
    columns.DEPTH,
)


def is_loss_table(sources: Sources, options: LoadOptions) -> bool:
    """Whether every file, or the frame, has the header of a loss table.

    One file can have two headers, as a workbook can on two sheets. The hazard table is then
    preferred, if the options make a whole model of it.
    """
    layout = LossLayout.of(options.columns or {})
    if sources.in_memory or not sources.paths:
        return _is_loss_header(frame_headers(sources.source), layout)
    try:
        headers = (read_headers(sources, path, layout) for path in sources.files.tables)
        if not all(_is_loss_header(header, layout) for header in headers):
            return False
    except InputError:  # such as two sheets of losses, which do not matter beside a hazard table
        if _holds_hazard_table(sources, options):
            return False
        raise
    return options.years is None or not _holds_hazard_table(sources, options)


def _is_loss_header(headers: Sequence[str], layout: LossLayout) -> bool:
    """Whether there is a loss, and no sign of a hazard table: risks beside their damage."""
    hazard = Layout(role="hazard", columns=_RISK_AND_DAMAGE, required=(), chosen=layout.chosen)
    hazard_columns = hazard.candidates(headers)
    if not headers or ("risk_id" in hazard_columns and len(hazard_columns) > 1):
        return False
    return "loss" in layout.chosen or "loss" in layout.candidates(headers)


def frame_headers(frame: Any) -> list[str]:
    """The names of a frame's columns, without running its query. Anything else has none."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        with suppress(OSError, pl.exceptions.PolarsError):  # the last reader reports the fault
            return distinct(frame.collect_schema().names())
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        names = [*frame.index.names, *frame.columns]
        return distinct([str(name) for name in names if name is not None])
    return []


def _holds_hazard_table(sources: Sources, options: LoadOptions) -> bool:
    """Whether any file has every column that a hazard table needs under these options."""
    for path in sources.files.tables:
        with suppress(InputError):
            layout = Schemas(options).hazard
            matched = layout.match(read_headers(sources, path, layout), str(path))
            if options.portfolio is not None or has_values(matched):
                return True
    return False
