"""Open any input, and summarise it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeVar

from jaxflood.analyses.groups import parts_risks, split_model, split_summary
from jaxflood.analyses.without_accounts import for_summary
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.periods import PeriodModel, events_needed
from jaxflood.model.rates import RatedModel
from jaxflood.model.segments import By, names_in
from jaxflood.model.source import InputTable
from jaxflood.options import MAX_YEARS, SEED, whole
from jaxflood.output.text import progress_bar
from jaxflood.readers import READERS
from jaxflood.readers.base import LoadOptions, Reader, Sources, is_path
from jaxflood.summary.cluster import summarise_on
from jaxflood.summary.node_memory import within_memory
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
    accounts: Any = None,
) -> Model | Summary:
    """Open a model, or saved summaries. A model's rows are read, and checked, when they are used.

    Args:
        source: The hazard table (a file, folder, glob, list of files, or pandas or Polars frame),
            a loss table, an Oasis run directory, or saved summaries, which are merged.
        portfolio: The table of risks, unless its columns stand in the hazard table.
        years: Length of the catalogue, years with no loss included. A table by year needs it.
        columns: Your header for any of our column names, as in `{"value": "BuildingTIV"}`.
        decimal: "." or ",", for a file whose numbers could be read either way.
        ground_up: Ignore deductibles, limits and accounts, and an Oasis run's `fm_*` files.
        ignore_correlation: Run a correlated Oasis model or summary without its correlation.
        vulnerability: The table of depth-damage curves, for a hazard table that gives depths.
        occurrence: The table of `event_id` and `year`, for a table that has no years.
        peril: The OED peril, such as "ORF", which a location or a treaty may not cover.
        depth_unit: Such as "m" or "ft", for depths and floor heights whose header states none.
        default_curve: The name of the curve of any risk that names none.
        correlation: For a table: the latent correlation of any two subrisks in one event.
        allocation_rule: For an Oasis model: 0 to 3, for the items of one coverage. By default
            the run's own.
        select: For a loss table: use only the rows with these values, as in `{"SampleType": 2}`.
        accounts: An OED account table, for a portfolio that is an OED location table.
    """
    if years is not None:
        years = whole("years", years, 1, MAX_YEARS)
    selected = {str(header): str(value) for header, value in (select or {}).items()}
    options = LoadOptions(
        portfolio=portfolio,
        years=years,
        columns=dict(columns or {}) or None,
        decimal=decimal,
        ground_up=ground_up,
        ignore_correlation=ignore_correlation,
        vulnerability=vulnerability,
        occurrence=occurrence,
        correlation=correlation,
        allocation_rule=allocation_rule,
        peril=peril,
        depth_unit=depth_unit,
        default_curve=default_curve,
        select=selected or None,
        accounts=accounts,
    )
    return _open(source, options)


def _open(source: Any, options: LoadOptions) -> Model | Summary:
    """Read the input, and note on the result how it was read."""
    sources = Sources(source)
    reader = _reader_for(sources, options)
    reader.refuse_other_options(options)
    opened = reader.read(sources, options)

    basis = replace(
        opened.basis,
        terms_ignored=options.ground_up or opened.basis.terms_ignored,
        decimal=options.decimal,
        peril=options.peril or opened.basis.peril,
    )
    provenance = replace(opened.provenance, arguments=_recorded_arguments(sources, options))
    if not provenance.tables:  # its files have no columns to account for
        kind = f"part of {reader.kind}" if isinstance(opened, Model) else reader.kind
        files = [InputTable(file=str(path), kind=kind) for path in provenance.files]
        provenance = provenance.with_tables(*files)
    opened = replace(opened, basis=basis, provenance=provenance)
    if isinstance(opened, Model) and opened.net:
        return replace(opened, ground_up=partial(_open_ground_up, source, options))
    return opened


def _open_ground_up(source: Any, options: LoadOptions) -> Model:
    model = _open(source, replace(options, ground_up=True))
    assert isinstance(model, Model)  # as it was with its terms
    return model


def _reader_for(sources: Sources, options: LoadOptions) -> Reader:
    """The first reader that recognises the input. Those after it are never imported."""
    readers = (resolve_name(name)() for name in READERS)
    return next(reader for reader in readers if reader.recognises(sources, options))


def _recorded_arguments(sources: Sources, options: LoadOptions) -> dict[str, Any]:
    """The arguments of `load` as JSON. `input` is None if any table was given as a frame."""
    tables = {name: getattr(options, name) for name in LoadOptions.TABLES}
    on_disk = not sources.in_memory and all(
        table is None or is_path(table) for table in tables.values()
    )
    inputs = [str(path) for path in sources.paths] if on_disk else None
    paths = {name: os.fspath(table) if is_path(table) else None for name, table in tables.items()}
    return {"input": inputs, **vars(options), **paths, "columns": dict(options.columns or {})}


def summarise(model: Model | Summary, *, client: Any = None, by: By = None) -> Summary:
    """Reduce a model to its summary in one pass, on a `dask.distributed` `client` if given.

    With `by`, the segments of that column of the portfolio, or of several, are kept apart. Of a
    model with accounts, it is of the insured loss if each term sees only one location. Otherwise
    it is of the ground-up loss, and has a warning.
    """
    source = for_summary(with_years(loaded(model), "A summary"))
    source = split_by(source, by)
    if isinstance(source, Summary):
        return source
    if source.insurance:
        raise parts_risks(names_in(by))
    source = replace(source, ground_up=None, read_labels=None)  # which may hold the user's frames
    with progress_bar("Reading"):
        if client is None:
            return summarise_locally(within_memory(source))
        return summarise_on(client, source)


def split_by(source: Model | Summary, by: By) -> Model | Summary:
    """The source in segments of the columns `by`. A summary must have them already."""
    names = names_in(by)
    if not names:
        return source
    return split_model(source, names) if isinstance(source, Model) else split_summary(source, names)


def loaded(source: Any) -> Model | Summary:
    """The source, which is refused unless it is a model or a summary."""
    if not isinstance(source, Model | Summary):
        raise InputError(f"Expected what jaxflood.load returns, not {type(source).__name__}.")
    return source


def with_years(source: S, purpose: str, seed: int = SEED) -> S | Model:
    """The source, or for an event loss table a catalogue of years that is drawn from it."""
    if isinstance(source, PeriodModel):
        raise events_needed(purpose)
    return source.catalogue(seed, purpose) if isinstance(source, RatedModel) else source


def table_name(table: Any) -> str | None:
    """As the record of a run has it."""
    if table is None:
        return None
    return str(table) if is_path(table) else "(a frame)"
