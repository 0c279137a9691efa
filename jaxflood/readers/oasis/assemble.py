"""From the checked files and settings of a run to its model."""

from functools import partial
from pathlib import Path

import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.oasis import caps
from jaxflood.losses.oasis.curves import ABSOLUTE, Curves
from jaxflood.model.model import Model
from jaxflood.model.source import Basis, EventSet, Provenance
from jaxflood.readers.oasis import joins, portfolio
from jaxflood.readers.oasis.catalogue import Catalogue
from jaxflood.readers.oasis.footprint import Footprint
from jaxflood.readers.oasis.notes import Notes
from jaxflood.readers.oasis.settings import Settings
from jaxflood.readers.oasis.stream import Stream, read_spots, split

MAX_RHO = 1 - 1e-12  # stands for 1, so that a normal variable keeps some spread
KINDS = ("damage", "hazard")


def assemble(
    items: pl.DataFrame,
    files: dict[str, Path],
    catalogue: Catalogue,
    footprint: Footprint,
    curves: Curves,
    settings: Settings,
    notes: Notes,
) -> Model:
    curves = curves.adjusted(settings.adjustments, settings.gulpy)
    areas, effective = items["areaperil_id"].unique().sort(), settings.effective_damageability
    if not settings.amplification:
        items = items.with_columns(amplification_id=0)
    # Effective damageability draws no intensity, and a short footprint stretches its curves.
    stretches = [] if effective else split(catalogue.occurrences, footprint)
    items = joins.mark_hazards(items, areas, map(partial(read_spots, footprint, areas), stretches))
    items = joins.mark_caps(items, curves, settings.allocation_rule or 0, unbounded=effective)
    items, ignored = _link(joins.number_sites(items), settings)
    correlations = _correlations(items)

    sites = portfolio.arrange(items, areas, absolute=ABSOLUTE in curves.bins.unit[curves.top])
    stream = Stream(footprint, areas, sites, curves, settings, correlations)
    width = max((each.area.shape[1] for each in sites), default=0)
    parts = split(catalogue.occurrences, footprint, width)
    warnings = _check_correlations(items, files.get("correlations"), ignored, correlations)
    warnings += notes.warnings
    if settings.allocation_rule is None:
        warnings += _check_allocation(items, curves)
    return Model(
        event_set=EventSet(
            years=catalogue.years, weights=catalogue.weights, recurring=catalogue.recurring
        ),
        basis=Basis(omitted=(*["correlation"] * bool(ignored), *notes.omitted)),
        provenance=Provenance(files=(*files.values(), *footprint.sources, *notes.sources)),
        warnings=tuple(warnings),
        parts=[partial(stream.batches, part) for part in parts],
        portfolio=portfolio.describe(items),
        factors=tuple(correlations),
    )


def _link(items: pl.DataFrame, settings: Settings) -> tuple[pl.DataFrame, list[str]]:
    """Add each kind's `rho` and `factor`, 0 where they do nothing. Name the kinds left out."""
    ignored = []
    for kind, matters, on in [
        ("damage", joins.VALUED, settings.damage_correlation),
        ("hazard", joins.VALUED & pl.col("uncertain"), settings.hazard_correlation),
    ]:
        rho = pl.col(f"{kind}_correlation_value").cast(pl.Float64).clip(0, MAX_RHO) * matters
        if kind in settings.ignored and items.select((rho > 0).any()).item():
            ignored.append(kind)
        factor = pl.col("peril_correlation_group").cast(pl.Int64) * (rho * on > 0)
        items = items.with_columns((rho * on).alias(f"{kind}_rho"), factor.alias(f"{kind}_factor"))
    return items, ignored


def _correlations(items: pl.DataFrame) -> dict[int, float]:
    """The greatest correlation of each factor. Oasis draws one for both hazard and damage."""
    rho = pl.max_horizontal(f"{kind}_rho" for kind in KINDS)
    rows = items.filter(rho > 0).group_by("peril_correlation_group").agg(rho.max())
    return dict(sorted(rows.rows()))


def _check_correlations(
    items: pl.DataFrame, source: Path | None, ignored: list[str], correlations: dict[int, float]
) -> list[str]:
    if source is None:
        return [
            "The run has no correlations file, so groups are taken to be independent, each with "
            "one draw of the hazard. Correlation can make real intervals many times wider."
        ]
    warnings = [
        f"The {kind} correlation in {source.name} is ignored: groups are taken to be "
        "independent. Correlation can make real intervals many times wider."
        for kind in ignored
    ]
    if min(correlations, default=1) < 1:
        raise InputError(
            f"{source}: peril_correlation_group {min(correlations)} has a correlation value above "
            "0, but Oasis draws factors only for groups 1 and up. Number the groups from 1."
        )
    if correlations and (items["peril_correlation_group"] < 1).any():
        warnings.append(
            f"{source.name} has a peril_correlation_group below 1, which makes Oasis 2.5.8 use one "
            "factor for all groups and events. Here each has its own, so results will differ. "
            "Number the groups from 1."
        )
    return warnings


def _check_allocation(items: pl.DataFrame, curves: Curves) -> list[str]:
    """Warn where a coverage has several items, or an item's loss can exceed its value."""
    if joins.mark_caps(items, curves, caps.LARGEST, unbounded=False)["capped"].any():
        return [
            "Losses follow Oasis's allocation rule 0: items are added, with no cap at their "
            "coverage's value. Rules 1 to 3 could give this portfolio lower losses."
        ]
    return []
