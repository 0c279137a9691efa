"""Opening an Oasis LMF run directory as a model: the steps, in order."""

from dataclasses import replace
from pathlib import Path

from jaxflood.model.model import Model
from jaxflood.readers.oasis.assemble import RunTables, assemble
from jaxflood.readers.oasis.insurance import has_policy_terms
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings import analysis_file
from jaxflood.readers.oasis.settings.resolve import resolve_settings
from jaxflood.readers.oasis.settings.storage import static_folder
from jaxflood.readers.oasis.tables.adjustments import read_adjustments
from jaxflood.readers.oasis.tables.amplification import read_amplification
from jaxflood.readers.oasis.tables.catalogue import read_catalogue
from jaxflood.readers.oasis.tables.damage_curves import read_curves
from jaxflood.readers.oasis.tables.footprint_forms import open_footprint
from jaxflood.readers.oasis.tables.items import read_items
from jaxflood.readers.oasis.tables.perils import read_perils


def load_oasis(
    path: Path,
    *,
    years: int | None = None,
    ignore_correlation: bool = False,
    allocation_rule: int | None = None,
    ground_up: bool = False,
) -> Model:
    """Open a run directory. The footprint's rows are read, and checked, when they are needed.

    `years` is needed only if the files do not hold the number of periods. `allocation_rule`
    overrides the run's own. With `ground_up`, its financial files are not read.
    """
    run = path.absolute()  # a cluster's workers have other working directories
    log = ReadingLog()
    settings_files = analysis_file.read_copies(run)
    settings = resolve_settings(run, settings_files, allocation_rule, log)
    static = static_folder(run, log)

    items, item_files = read_items(run / "input", settings, log)
    items, amplification = read_amplification(run, static, items, settings=settings, log=log)
    footprint = open_footprint(static)
    catalogue = read_catalogue(run / "input", years, footprint, log)
    adjustments = read_adjustments(run, settings_files, log)
    items, curves = read_curves(static, items, adjustments=adjustments, settings=settings, log=log)
    log.files.extend(settings_files)

    tables = RunTables(
        items=items,
        item_files=item_files,
        catalogue=catalogue,
        footprint=footprint,
        curves=curves,
        amplification=amplification,
        insured_run=run if has_policy_terms(run) and not ground_up else None,
    )
    model = assemble(tables, settings, ignore_correlation=ignore_correlation, log=log)
    provenance = replace(model.provenance, perils=read_perils(run / "input", items))
    return replace(model, provenance=provenance)
