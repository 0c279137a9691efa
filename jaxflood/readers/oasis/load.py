"""An Oasis LMF run directory as a model of ground-up losses."""

from pathlib import Path
from typing import Any

import polars as pl

from jaxflood.losses.oasis.curves import Curves, make_curves
from jaxflood.model.model import Model
from jaxflood.readers.oasis import (
    adjustments,
    aggregates,
    analysis,
    features,
    vulnerability,
)
from jaxflood.readers.oasis.amplification import Amplification, read_amplification
from jaxflood.readers.oasis.assemble import assemble
from jaxflood.readers.oasis.catalogue import read_catalogue
from jaxflood.readers.oasis.footprint import open_footprint
from jaxflood.readers.oasis.items import read_items, select_items
from jaxflood.readers.oasis.notes import Notes
from jaxflood.readers.oasis.settings import Settings


def load_oasis(
    path: Path,
    *,
    years: int | None = None,
    ignore_correlation: bool = False,
    allocation_rule: int | None = None,
) -> Model:
    """Open a run directory. The footprint's rows are read, and checked, when they are needed.

    `years` is needed only if the files do not hold the number of periods. `allocation_rule`
    overrides the run's own.
    """
    run = path.absolute()  # a cluster's workers have other working directories
    notes, copies = Notes(), analysis.read_copies(run)
    chosen = features.choose(run, copies, allocation_rule, notes)
    engine, static = chosen["engine"], features.static_folder(run, notes)

    items, files = read_items(run / "input")
    items = select_items(run / "input", items, chosen["peril_filter"], engine, notes)
    features.check_items(items, files)
    amplification = None
    if chosen["pla"]:
        secondary, uniform = chosen["secondary_factor"], chosen["uniform_factor"]
        items, amplification = read_amplification(run, static, items, secondary, uniform, notes)
    footprint = open_footprint(static)
    catalogue = read_catalogue(run / "input", years, footprint, notes)

    factors, replacement = adjustments.read_adjustments(run, copies, notes)
    shares = aggregates.read_shares(static, items, notes) if engine == "gulmc" else None
    factors = adjustments.applicable(factors, items, shares, engine, notes)
    items, curves = _read_curves(static, items, shares, replacement, notes)

    settings = _settings(chosen, ignore_correlation, factors, amplification)
    features.note_terms(run, notes)
    notes.sources += copies
    return assemble(items, files, catalogue, footprint, curves, settings, notes)


def _read_curves(
    static: Path,
    items: pl.DataFrame,
    shares: pl.DataFrame | None,
    replacement: adjustments.Replacement | None,
    notes: Notes,
) -> tuple[pl.DataFrame, Curves]:
    """The items, with ids of their own for any mixtures, and the curves of those ids."""
    items = items.with_columns(stated_id="vulnerability_id")
    bins, bin_file = vulnerability.read_damage_bins(static)
    used = aggregates.functions_used(items, shares)
    rows, files = vulnerability.read_vulnerability(static, used, len(bins), replacement)
    curves, warnings = make_curves(bins, rows, files[-1])
    if shares is not None:
        items, rows = aggregates.mix(items, rows, shares, files[-1])
        curves, short = make_curves(bins, rows, files[-1])
        if short and not warnings:  # its own words would name an id that the user does not know
            warnings = [aggregates.SHORT]
    notes.warnings += warnings
    notes.sources += [bin_file, *files]
    return items, curves


def _settings(
    chosen: dict[str, Any],
    ignore_correlation: bool,
    factors: dict[int, float],
    amplification: Amplification | None,
) -> Settings:
    gulpy = chosen["engine"] == "gulpy"
    off = {"damage": chosen["ignore_correlation"], "hazard": chosen["ignore_haz_correlation"]}
    return Settings(
        allocation_rule=chosen["allocation_rule"],
        damage_correlation=not (ignore_correlation or off["damage"]),
        hazard_correlation=not (ignore_correlation or off["hazard"]),
        ignored=frozenset(kind for kind in off if ignore_correlation and not off[kind]),
        effective_damageability=gulpy or chosen["effective_damageability"],
        gulpy=gulpy,
        adjustments=factors,
        amplification=amplification,
    )
