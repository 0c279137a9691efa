"""The damage curves of a run's items: its vulnerabilities, after aggregates and adjustments."""

from pathlib import Path

import polars as pl

from jaxflood.losses.oasis.curves import Curves, make_curves
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings.choices import RunSettings
from jaxflood.readers.oasis.tables import aggregates, vulnerability
from jaxflood.readers.oasis.tables.adjustments import Adjustments, applicable_factors


def read_curves(
    static: Path,
    items: pl.DataFrame,
    *,
    adjustments: Adjustments,
    settings: RunSettings,
    log: ReadingLog,
) -> tuple[pl.DataFrame, Curves]:
    """The items, and the curves of their `vulnerability_id`s.

    An item with an aggregate vulnerability takes the id of its mixture. `stated_id` keeps the id
    that the items file gives.
    """
    shares = None if settings.gulpy else aggregates.read_shares(static, items, log)
    factors = applicable_factors(
        adjustments.factors, items, shares=shares, engine=settings.engine, log=log
    )
    bins, bin_file = vulnerability.read_damage_bins(static)
    rows, sources = vulnerability.read_vulnerability(
        static,
        used=aggregates.functions_used(items, shares),
        damage_bins=len(bins),
        replacement=adjustments.replacement,
    )
    source = sources[-1]
    curves, warnings = make_curves(bins, rows, source)

    items = items.with_columns(stated_id="vulnerability_id")
    if shares is not None:
        items, rows = aggregates.mix(items, rows, shares=shares, source=source)
        curves, mixture_warnings = make_curves(bins, rows, source)
        if mixture_warnings and not warnings:  # they would name an id that the user does not know
            warnings = [aggregates.SHORTFALL]
    log.warnings += warnings
    log.files += [bin_file, *sources]
    return items, curves.adjusted(factors, relative=settings.gulpy)
