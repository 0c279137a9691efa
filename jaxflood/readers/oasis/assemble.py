"""Building a run's `Model` from its checked tables and its settings."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.financial.book import Book, Contracts
from jaxflood.losses.oasis import caps
from jaxflood.losses.oasis.curves import ABSOLUTE, Curves
from jaxflood.model.batch import Part
from jaxflood.model.insurance import Insurance
from jaxflood.model.labels import Itemised
from jaxflood.model.model import Model
from jaxflood.model.source import Basis, Provenance
from jaxflood.readers.oasis.currency import read_currency
from jaxflood.readers.oasis.insurance import read_insurance
from jaxflood.readers.oasis.labels import labels_of_items, labels_of_strands
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings.choices import RunSettings
from jaxflood.readers.oasis.streaming import correlation, sites
from jaxflood.readers.oasis.streaming.kinds import list_members, sort_into_kinds
from jaxflood.readers.oasis.streaming.site_losses import LossBuilder
from jaxflood.readers.oasis.streaming.spots import read_spots
from jaxflood.readers.oasis.streaming.stream import Stream, split_occurrences
from jaxflood.readers.oasis.tables.amplification import Amplification
from jaxflood.readers.oasis.tables.catalogue import Catalogue
from jaxflood.readers.oasis.tables.footprint import Footprint
from jaxflood.readers.oasis.tables.items import ItemFiles


@dataclass(frozen=True, eq=False)
class RunTables:
    items: pl.DataFrame
    item_files: ItemFiles
    catalogue: Catalogue
    footprint: Footprint
    curves: Curves
    amplification: Amplification | None
    insured_run: Path | None
    """The run's folder, if its financial files are to be applied."""


def assemble(
    tables: RunTables, settings: RunSettings, *, ignore_correlation: bool, log: ReadingLog
) -> Model:
    """`ignore_correlation` is the user's option, as distinct from the run's own setting."""
    curves = tables.curves
    footprint = tables.footprint
    areaperils = tables.items["areaperil_id"].unique().sort()
    items = _with_sites(tables, areaperils, settings)
    items, ignored = correlation.with_factors(items, settings, ignore=ignore_correlation)
    correlations = correlation.greatest_by_factor(items)

    absolute = ABSOLUTE in curves.bins.unit[curves.top]
    is_insured = tables.insured_run is not None
    members_of = partial(list_members, items, areaperils, absolute=absolute)
    members = members_of(by_item=is_insured)
    builder = LossBuilder(
        curves=curves,
        settings=settings,
        correlations=correlations,
        amplification=tables.amplification,
    )
    parts_of = partial(_parts, tables, areaperils, builder)
    folder = tables.item_files.items.parent
    if tables.insured_run and len(members):
        insurance = read_insurance(tables.insured_run, members, log)
        leaves = members["item_id"]
        read_labels = partial(labels_of_strands, folder, items, leaves, insurance, has_layers=True)
    else:
        insurance = None
        itemise = partial(_itemised, folder, items, members_of, parts_of)
        read_labels = partial(labels_of_items, folder, items, itemise)

    warnings = correlation.check(
        items, tables.item_files.correlations, ignored=ignored, correlations=correlations
    )
    warnings += log.warnings
    if settings.allocation_rule is None and _could_be_capped(items, curves):
        warnings.append(
            "Losses follow Oasis's allocation rule 0: items are added, with no cap at their "
            "coverage's value. Rules 1 to 3 could give this portfolio lower losses."
        )
    omitted = ["correlation", *log.omitted] if ignored else log.omitted
    return Model(
        event_set=tables.catalogue.event_set,
        basis=Basis(has_terms=is_insured, currency=read_currency(folder), omitted=tuple(omitted)),
        provenance=Provenance(files=(*tables.item_files.present(), *footprint.sources, *log.files)),
        warnings=tuple(warnings),
        parts=parts_of(members),
        portfolio=sites.portfolio(items),
        factors=tuple(correlations),
        insurance=insurance,
        read_labels=read_labels,
    )


def _parts(
    tables: RunTables, areaperils: pl.Series, builder: LossBuilder, members: pl.DataFrame
) -> list[Part]:
    footprint = tables.footprint
    shapes = sort_into_kinds(members)
    stream = Stream(footprint=footprint, areaperils=areaperils, shapes=shapes, builder=builder)
    widest = max((shape.members for shape in shapes), default=0)
    stretches = split_occurrences(tables.catalogue.occurrences, footprint, members=widest)
    return [partial(stream.batches, stretch) for stretch in stretches]


def _itemised(
    folder: Path,
    items: pl.DataFrame,
    members_of: Callable[..., pl.DataFrame],
    parts_of: Callable[[pl.DataFrame], list[Part]],
) -> Itemised:
    """The ground-up loss, under a book that pays each item in full."""
    members = members_of(by_item=True)
    leaves = np.arange(len(members), dtype=np.int32)
    policies = Contracts(origin=leaves, contract=np.zeros_like(leaves), steps=())
    insurance = Insurance(
        book=Book(value=members["tiv"].to_numpy(), sites=(), policies=policies),
        risk=members["site"].to_numpy(),
        member=members["member"].to_numpy(),
        share=np.ones(len(members)),
    )
    labels = labels_of_strands(folder, items, members["item_id"], insurance, has_layers=False)
    return Itemised(parts_of(members), insurance, labels)


def _with_sites(tables: RunTables, areaperils: pl.Series, settings: RunSettings) -> pl.DataFrame:
    """The items, each with its `site` and the marks that decided it."""
    stretches = []
    if not settings.mixes_intensities:  # otherwise no intensity is drawn, so no draw is shared
        stretches = split_occurrences(tables.catalogue.occurrences, tables.footprint)
    hazard = (read_spots(tables.footprint, areaperils, stretch) for stretch in stretches)
    items = sites.mark_hazards(tables.items, areaperils, hazard)
    items = sites.mark_caps(
        items,
        tables.curves,
        rule=settings.allocation_rule or 0,
        unbounded=settings.mixes_intensities,  # a short footprint stretches a mixed curve
    )
    return sites.number_sites(items)


def _could_be_capped(items: pl.DataFrame, curves: Curves) -> bool:
    """Whether a coverage has several items, or an item's loss can exceed its value."""
    return sites.mark_caps(items, curves, rule=caps.LARGEST, unbounded=False)["capped"].any()
