"""Open any input, and summarise it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeVar

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.model.segments import Segments
from jaxflood.options import MAX_YEARS, SEED, flag, whole
from jaxflood.output.text import progress_bar
from jaxflood.readers import READERS
from jaxflood.readers.base import Reader, Sources, is_path
from jaxflood.summary.cluster import summarise_on
from jaxflood.summary.stream import summarise_locally
from jaxflood.summary.summary import Summary

S = TypeVar("S", bound=Model | Summary)


def load(
    source: Any,
    portfolio: Any = None,
    *,
    years: int | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    ground_up: bool = False,
    ignore_correlation: bool = False,
    vulnerability: Any = None,
    occurrence: Any = None,
    peril: str | None = None,
    depth_unit: str | None = None,
    default_curve: str | None = None,
    correlation: float | None = None,
    allocation_rule: int | None = None,
    select: Mapping[str, object] | None = None,
) -> Model | Summary:
    """Open a model, or saved summaries. A model's rows are read, and checked, when they are used.

    Args:
        source: The hazard table (a file, folder, glob, list of files, or pandas or Polars frame),
            a loss table, an Oasis run directory, or saved summaries, which are merged.
        portfolio: The table of risks, unless its columns stand in the hazard table.
        years: Length of the catalogue, years with no loss included. A table by year needs it.
        columns: Your header for any of our column names, as in `{"value": "BuildingTIV"}`.
        decimal: "." or ",", for a file whose numbers could be read either way.
        ground_up: Ignore deductibles and limits.
        ignore_correlation: Run a correlated Oasis model or summary without its correlation.
        vulnerability: The table of depth-damage curves, for a hazard table that gives depths.
        occurrence: The table of `event_id` and `year`, for a table that has no years.
        peril: The hazard table's OED peril, such as "ORF", which a location may not cover.
        depth_unit: Such as "m" or "ft", for depths and floor heights whose header states none.
        default_curve: The name of the curve of any risk that names none.
        correlation: For a table: the latent correlation of any two subrisks in one event.
        allocation_rule: For an Oasis model: 0 to 3, for the items of one coverage. By default
            the run's own.
        select: For a loss table: use only the rows with these values, as in `{"SampleType": 2}`.
    """
    if years is not None:
        years = whole("years", years, 1, MAX_YEARS)
    sources = Sources(source)
    readers = (resolve_name(name)() for name in READERS)
    reader: Reader = next(reader for reader in readers if reader.recognises(sources))
    common = {"years": years, "ground_up": ground_up, "ignore_correlation": ignore_correlation}
    special = {"portfolio": portfolio, "columns": dict(columns or {}) or None, "decimal": decimal}
    tables = {"vulnerability": vulnerability, "occurrence": occurrence}
    words: dict[str, Any] = {"correlation": correlation, "allocation_rule": allocation_rule}
    words |= {"peril": peril, "depth_unit": depth_unit, "default_curve": default_curve}
    words["select"] = {str(header): str(x) for header, x in (select or {}).items()} or None
    special |= tables | words
    for name, value in special.items():
        if value is not None and name not in reader.takes:  # it must not pass as if it applied
            raise InputError(f"{flag(name)} does not apply to {reader.kind}. Leave it out.")
    found = reader.read(sources, **common, **{name: special[name] for name in reader.takes})

    on_disk = not sources.in_memory and all(
        table is None or is_path(table) for table in (portfolio, *tables.values())
    )
    origin = {
        "input": [str(path) for path in sources.paths] if on_disk else None,
        "portfolio": os.fspath(portfolio) if is_path(portfolio) else None,
        "years": years,
        "columns": dict(columns or {}),
        "decimal": decimal,
    }
    paths = {name: os.fspath(table) if is_path(table) else None for name, table in tables.items()}
    found = replace(
        found,
        basis=replace(
            found.basis,
            terms_ignored=ground_up or found.basis.terms_ignored,
            decimal=decimal,
            peril=peril or found.basis.peril,
        ),
        provenance=replace(found.provenance, arguments=origin | common | paths | words),
    )
    if isinstance(found, Model) and found.net:
        again: dict[str, Any] = common | special | {"ground_up": True}
        found = replace(found, ground_up=partial(load, source, **again))  # type: ignore[arg-type]
    return found


def summarise(model: Model | Summary, *, client: Any = None, by: str | None = None) -> Summary:
    """Reduce a model to its summary in one pass, on a `dask.distributed` `client` if given.

    With `by`, the segments of that column of the portfolio are kept apart.
    """
    if isinstance(model := split_by(with_years(loaded(model), "A summary"), by), Summary):
        return model
    model = replace(model, ground_up=None)  # which may hold the user's frames
    with progress_bar("Reading"):
        return summarise_locally(model) if client is None else summarise_on(client, model)


def split_by(source: Model | Summary, by: str | None) -> Model | Summary:
    if by is None:
        return source
    if isinstance(source, Model):
        return replace(source, segments=Segments.of(source.portfolio, by))
    if (source.by or "").casefold() != str(by).strip().casefold() or not source.by:
        kept = f"only the segments of {source.by}" if source.by else "no segments"
        raise InputError(f"The summary keeps {kept}. Summarise the model again with --by {by}.")
    return source


def loaded(source: Any) -> Model | Summary:
    if not isinstance(source, Model | Summary):
        raise InputError(f"Expected what jaxflood.load returns, not {type(source).__name__}.")
    return source


def with_years(source: S, purpose: str, seed: int = SEED) -> S | Model:
    """In place of an event loss table, a catalogue that is drawn from it."""
    return source.catalogue(seed, purpose) if isinstance(source, RatedModel) else source


def with_rows(model: Model | Summary, purpose: str) -> Model:
    if isinstance(model := loaded(model), Summary):
        raise InputError(
            f"{purpose} needs every row, and a summary holds none. "
            "Give it the hazard table or the Oasis run directory instead."
        )
    return with_years(model, purpose)
