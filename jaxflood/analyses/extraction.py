"""From flood maps and buildings to the table of depths that `load` takes."""

import os
from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple
from warnings import warn

import polars as pl

from jaxflood.atomic import check_writable, write_files
from jaxflood.errors import InputError
from jaxflood.model.source import InputTable
from jaxflood.output.text import progress_bar
from jaxflood.readers.base import LoadOptions
from jaxflood.readers.maps.extra import require_extra

_MOST_WARNINGS = 20  # since each of thousands of maps may give one


class Extracted(NamedTuple):
    depths: pl.DataFrame
    tables: Sequence[InputTable]
    warnings: Sequence[str]


def extract(
    maps: Any,
    portfolio: Any,
    *,
    out: str | os.PathLike | None = None,
    ground: str | os.PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    depth_unit: str | None = None,
) -> pl.DataFrame:
    """The depths of flood maps at buildings, as a table for `load`. It needs the extra `maps`.

    Doubts about the input are raised as Python's warnings.

    Args:
        maps: A table (a path or a frame) with `file`, optionally `band`, and `return_period`, or
            `event_id` with `year` or `rate`. Or one GeoTIFF, NetCDF or CLIMADA hazard file that
            holds those itself.
        portfolio: A table with coordinates, an OED location file, a GeoPackage, GeoJSON, a
            shapefile or GeoParquet.
        out: Also write the table to this CSV or Parquet file.
        ground: A raster of the ground's elevation. The maps then hold water levels.
        columns: Your header for any of our column names, as in `{"risk_id": "osm_id"}`.
        decimal: "." or ",", for a table whose numbers could be read either way.
        depth_unit: Such as "m" or "cm", for maps and elevations that state none.
    """
    extracted = extract_with_notes(
        maps,
        portfolio,
        out=out,
        ground=ground,
        columns=columns,
        decimal=decimal,
        depth_unit=depth_unit,
    )
    for warning in extracted.warnings:
        warn(warning, stacklevel=2)
    return extracted.depths


def extract_with_notes(
    maps: Any,
    portfolio: Any,
    *,
    out: str | os.PathLike | None,
    ground: str | os.PathLike | None,
    columns: Mapping[str, str] | None,
    decimal: str | None,
    depth_unit: str | None,
) -> Extracted:
    """As `extract`, with the warnings and the account of the files, for the command line."""
    require_extra("Reading maps")
    from jaxflood.readers.maps.depths import Extraction

    LoadOptions(decimal=decimal).check_for_tables()
    path = None if out is None else Path(os.path.expanduser(out))
    if path and path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path}: the table of depths is CSV or Parquet. End its name so.")
    extraction = Extraction.open(
        maps,
        portfolio,
        ground=ground,
        columns=columns or {},
        decimal=decimal,
        depth_unit=depth_unit,
    )
    if path:
        check_writable([path], keep=extraction.files)
    with progress_bar("Maps") as progress:
        depths = extraction.depths(progress)
    if path:
        write_files({path: _encoded(depths, path)}, keep=extraction.files)

    warnings = extraction.warnings
    if len(warnings) > _MOST_WARNINGS:  # the last, of buildings outside the maps, always stays
        left_out = f"{len(warnings) - _MOST_WARNINGS:,} more such warnings are not shown."
        warnings = [*warnings[: _MOST_WARNINGS - 1], left_out, warnings[-1]]
    return Extracted(depths, extraction.tables, warnings)


def _encoded(depths: pl.DataFrame, path: Path) -> bytes:
    file = BytesIO()
    if path.suffix.lower() == ".csv":
        depths.write_csv(file)
    else:
        depths.write_parquet(file)
    return file.getvalue()
