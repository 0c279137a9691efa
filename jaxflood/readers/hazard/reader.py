"""The reader of hazard tables, which joins one to its portfolio, curves and occurrences."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from jaxflood.errors import InputError
from jaxflood.losses.cover import Cover
from jaxflood.model.batch import Part
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.model.source import Basis
from jaxflood.readers.base import LoadOptions, Reader, Sources
from jaxflood.readers.curves.library import Library
from jaxflood.readers.formats import units
from jaxflood.readers.formats.account import scale_warnings
from jaxflood.readers.formats.columns import DEEPEST, FLOOR, key
from jaxflood.readers.formats.meanings import words
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.damage_rows import read_batches
from jaxflood.readers.hazard.dates import read_dates
from jaxflood.readers.hazard.depth_plan import Plan
from jaxflood.readers.hazard.depth_rows import DepthTables
from jaxflood.readers.hazard.frequencies import read_frequencies
from jaxflood.readers.hazard.occurrence import read_occurrences
from jaxflood.readers.hazard.provenance import (
    Lengths,
    peril_column_warnings,
    provenance_of,
    unused_column_warnings,
)
from jaxflood.readers.hazard.risks import ChooseSplit, Portfolio
from jaxflood.readers.hazard.schemas import Schemas
from jaxflood.readers.hazard.tables import ModelTables, check_chosen_headers, open_model_tables
from jaxflood.readers.oed import location, perils

_PAST_THE_CURVES = 10  # depths up to this many times the curves' last pass too, whatever the unit
_WATER_LEVEL = r"\b(level|elev\w*|stage|wse|wsel|wl|surface|aod|nap|msl)\b"


class HazardTables(Reader):
    """It takes whatever no other reader recognises, and says what is wrong with it."""

    kind = "a hazard table"
    takes: ClassVar[tuple[str, ...]] = (
        "portfolio",
        "columns",
        "decimal",
        "correlation",
        "vulnerability",
        "occurrence",
        "peril",
        "depth_unit",
        "default_curve",
        "select",  # only to refuse it late: the input may be a loss table with a faulty header
    )

    def recognises(self, sources: Sources, options: LoadOptions) -> bool:
        return True

    def read(self, sources: Sources, options: LoadOptions) -> Model:
        model, _ = self.read_with_cover(sources, options)
        return model

    def read_with_cover(
        self, sources: Sources, options: LoadOptions, choose_split: ChooseSplit | None = None
    ) -> tuple[Model, Cover]:
        options.check_for_tables()
        model, cover = _read_model(sources, options, choose_split)
        if options.select:
            raise self.inapplicable("select")
        correlation = 0 if options.correlation is None else options.correlation
        return with_correlation(model, correlation), cover


def _read_model(
    sources: Sources, options: LoadOptions, choose_split: ChooseSplit | None
) -> tuple[Model, Cover]:
    """Read the small tables, and the hazard table's header. Its rows are checked as they stream."""
    needs_curves = options.depth_unit is not None or options.default_curve is not None
    if needs_curves and options.vulnerability is None:
        raise InputError("--depth-unit and --default-curve need curves, with --vulnerability.")
    schemas = Schemas(options)
    tables = open_model_tables(sources, schemas, options)
    present = tables.hazard[0].header_of
    if "water_level" in present or "return_period" in present:  # which need columns of their own
        schemas = Schemas(options, present)
        tables = open_model_tables(sources, schemas, options)
    check_chosen_headers(tables, schemas)

    library = Library(tables.curves, options.default_curve) if tables.curves else None
    risk_columns = [column.name for column in schemas.portfolio.columns]
    peril = 0 if options.peril is None else perils.named(options.peril)
    portfolio = Portfolio(
        tables.portfolio,
        tables.hazard,
        risk_columns,
        peril,
        library,
        choose_split,
        has_accounts=options.accounts is not None,
    )
    # A missing or unreadable file is a likelier mistake than a missing --years, so this comes late.
    warnings = list(tables.warnings)
    frequencies = read_frequencies(
        tables.hazard, options.years, warnings, has_occurrences=bool(tables.occurrence)
    )
    if frequencies.periods is not None and options.correlation:
        raise InputError("--correlation needs floods with their years or rates. Leave it out.")
    years = options.years

    parts: Sequence[Part]
    lengths: Lengths = {}
    if library is None:
        deeper = None
        parts = [partial(read_batches, table, portfolio.risks, years) for table in tables.hazard]
    else:
        depths, lengths = _depth_tables(tables, years, portfolio, library, options.depth_unit)
        deeper = depths.parts
        parts = deeper(0)

    occurrences = None
    if tables.occurrence and years:
        occurrences, repeat_warnings = read_occurrences(tables.occurrence, years)
        warnings += repeat_warnings
    dates = occurrences.dates if occurrences else read_dates(tables.hazard, warnings)
    for table in tables.all:
        warnings += table.source.warnings
    for table in (tables.hazard[0], *tables.portfolio[:1]):
        warnings += scale_warnings(table)
    warnings += unused_column_warnings(tables, portfolio, ground_up=options.ground_up)
    if options.peril:
        warnings += peril_column_warnings(tables, options.peril)
    if not options.ground_up:
        warnings += location.condition_warnings(portfolio.locations)
        warnings += location.account_file_warnings(tables.portfolio)
    warnings += portfolio.warnings

    rows = Model(
        event_set=replace(frequencies.event_set, dates=dates),
        basis=Basis(
            has_terms=portfolio.net,
            currency=portfolio.currency,
            omitted=tuple(portfolio.omitted),
        ),
        provenance=provenance_of(tables, portfolio, library, lengths),
        warnings=tuple(dict.fromkeys(warnings)),
        parts=parts,
        portfolio=portfolio.frame,
        occurrences=occurrences,
        deeper=deeper,
    )
    model = frequencies.model(rows, protection=portfolio.locations.numbers("protection"))
    return model, portfolio.risks.cover


def _depth_tables(
    tables: ModelTables,
    years: int | None,
    portfolio: Portfolio,
    library: Library,
    depth_unit: str | None,
) -> tuple[DepthTables, Lengths]:
    """Settle the unit of each length, and make the first pass over the rows."""
    hazards = tables.hazard
    water = "depth" if "depth" in hazards[0].header_of else "water_level"
    header_units = [
        units.stated_length(table.header_of[water], table.source.titles, table.name)
        for table in hazards
    ]
    # The unit of each place that holds lengths: None if it states none, and NaN if each row does.
    stated: dict[str, float | None] = {}
    for table, unit in zip(hazards, header_units, strict=True):
        place = f"column {table.header_of[water]!r} of {table.name}"
        stated[place] = np.nan if "unit" in table.header_of else unit
    stated |= library.units

    heights = portfolio.heights(has_levels=water == "water_level")
    depth_units = set(stated.values())
    # A height that states no unit shares that of the depths, if they have one between them.
    shared_unit = depth_units.pop() if len(depth_units) == 1 and not depth_unit else None
    height_units = {name: height.unit or shared_unit for name, height in heights.items()}
    for name, unit in height_units.items():
        stated[f"the portfolio's column {portfolio.locations.header_of[name]!r}"] = unit
    default_unit, unit_warnings = units.unstated_length(stated, depth_unit)
    portfolio.warnings += unit_warnings

    table_units = [
        unit if unit or "unit" in table.header_of else default_unit
        for table, unit in zip(hazards, header_units, strict=True)
    ]
    curves = library.curves(default_unit)
    _note_blended_curves(portfolio, curves.is_uncertain())
    if curves.sd.any() or "probability" in hazards[0].header_of:
        _note_independent_coverages(portfolio)
    settled_units = {name: unit or default_unit for name, unit in height_units.items()}
    metres = {name: heights[name].values * unit for name, unit in settled_units.items()}
    deepest = max(DEEPEST, _PAST_THE_CURVES * curves.depth.max())
    for table in hazards:
        table.layout = replace(table.layout, deepest=deepest)
    if water == "depth":
        portfolio.warnings += _water_level_warnings(hazards[0])
    if FLOOR.name in heights:
        portfolio.warnings += _hazus_floor_warnings(portfolio, settled_units[FLOOR.name])

    lengths: dict[str, dict[str, float | None]] = {}
    if depth_unit or any(stated.values()):  # otherwise they share a unit that nobody has named
        for table in hazards + tables.portfolio:
            lengths[table.name] = dict(settled_units)
        for table, unit in zip(hazards, table_units, strict=True):
            lengths[table.name][water] = unit
    zeros = np.zeros(portfolio.risks.count)
    depths = DepthTables(
        tables=hazards,
        units=table_units,
        years=years,
        risks=portfolio.risks,
        floors=metres.get("floor_height", zeros),
        ground=metres.get("ground_elevation"),
        defences=metres.get("defence_height", zeros),
        curves=curves,
        plan=Plan(hazards, portfolio.risks),
    )
    return depths, lengths


def _water_level_warnings(hazard: Table) -> Iterator[str]:
    header = hazard.header_of["depth"]
    if re.search(_WATER_LEVEL, words(header)) and "depth" not in words(header):
        yield (
            f"{hazard.name}: column {header!r} is taken as the depth above the ground. If it is a "
            "water level above a datum, name it with --column water_level=HEADER."
        )


def _hazus_floor_warnings(portfolio: Portfolio, unit: float) -> Iterator[str]:
    header = portfolio.locations.header_of["floor_height"]
    if key(header) in FLOOR.fallback_keys and unit != units.FOOT:
        yield (
            f"The portfolio's column {header!r} is the floor height, in the depths' unit. If it is "
            f"in feet, as Hazus has it, give it the header {header}_ft."
        )


def _note_blended_curves(portfolio: Portfolio, is_uncertain: np.ndarray) -> None:
    """The sum of several coverages' uncertain damage is no Beta law, but one stands in."""
    curve = portfolio.risks.cover.curve
    blended = np.count_nonzero((curve != curve[0]).any(0) & is_uncertain[curve].any(0))
    if blended:
        portfolio.omitted.append("each coverage's own law of damage")
        portfolio.warnings.append(
            f"At {blended:,} of the locations, coverages have their own curves with standard "
            "deviations, and one Beta law stands in for their sum. Ground-up mean losses are "
            "right, but intervals and losses after terms are approximate."
        )


def _note_independent_coverages(portfolio: Portfolio) -> None:
    """Where damage is random, the parts of one location lose their dependence."""
    split_locations = np.count_nonzero(np.bincount(portfolio.risks.cover.risk) > 1)
    if split_locations:
        portfolio.omitted.append("dependence between coverages")
        portfolio.warnings.append(
            f"At {split_locations:,} of the locations, coverages have both their own curves and "
            "their own terms, and are taken to be independent. Mean losses are right, except "
            "under a term on a sum of such coverages, and intervals may be too narrow. With one "
            "curve for a location, its coverages flood together."
        )
