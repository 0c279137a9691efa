"""The setting vulnerability_adjustments: functions that are replaced, and factors on draws."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import files, json_files, layouts, records
from jaxflood.readers.oasis.formats.json_files import JsonObject
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings import analysis_file
from jaxflood.readers.oasis.settings.choices import FACTOR
from jaxflood.readers.oasis.tables.vulnerability import Replacement

SETTING = "vulnerability_adjustments"


class Adjustments(NamedTuple):
    factors: dict[int, float]
    """For some `vulnerability_id`s, a factor on the uniform that draws damage."""
    replacement: Replacement | None


def read_adjustments(run: Path, copies: dict[Path, JsonObject], log: ReadingLog) -> Adjustments:
    """The adjustments in the one copy of the settings from which Oasis reads them."""
    path = run / analysis_file.NAME
    content = json_files.section(path, copies.get(path, {}), SETTING)
    _log_unread_copies(run, copies, content, log)
    # Even an empty replace_data takes the place of replace_file.
    replace_key = "replace_data" if "replace_data" in content else "replace_file"
    for key in sorted(content.keys() - {"adjustments", replace_key}):
        reason = "jaxflood does not know it"
        if key == "replace_file":
            reason = "replace_data comes first"
        log.omit(f"{SETTING}.{key}", f"The setting {SETTING}.{key} is not applied: {reason}.")

    factors = {
        function: FACTOR.parse(raw, source=path, name=f"adjustments.{function}")
        for function, raw in _by_function(path, content, "adjustments").items()
    }
    if not content.get(replace_key):
        return Adjustments(factors, replacement=None)
    if replace_key == "replace_data":
        return Adjustments(factors, _read_replace_data(path, content))
    return Adjustments(factors, _read_replace_file(path, content, log))


def applicable_factors(
    factors: dict[int, float],
    items: pl.DataFrame,
    *,
    shares: pl.DataFrame | None,
    engine: str,
    log: ReadingLog,
) -> dict[int, float]:
    """The factors that the engine applies to these items. `shares` is from `aggregates`."""
    factors = {function: factor for function, factor in factors.items() if factor != 1}
    if factors and engine != "gulmc":
        log.omit(
            f"{SETTING}.adjustments",
            f"The factors in {SETTING} are not applied, by {engine} or here: only gulmc has them.",
        )
        return {}
    adjustable = set(items["vulnerability_id"].unique())
    if shares is not None:
        aggregates = set(shares["vulnerability_id"].unique())
        members = set(shares["member"].unique())
        adjustable -= aggregates
        unreached = factors.keys() & (aggregates | members)
        if unreached:
            log.warnings.append(
                f"As in Oasis, the adjustment of vulnerability_id {min(unreached)} does not reach "
                "items that have an aggregate vulnerability."
            )
    return {function: factor for function, factor in factors.items() if function in adjustable}


def _log_unread_copies(
    run: Path, copies: dict[Path, JsonObject], applied: JsonObject, log: ReadingLog
) -> None:
    for path, settings in copies.items():
        stated = json_files.section(path, settings, SETTING)
        if any(stated.values()) and stated != applied:
            log.omit(
                SETTING,
                f"The {SETTING} in {path.relative_to(run)} are not applied, by Oasis 2.5.8 or "
                "here: both read them only from a copy at the top of the run. "
                "Put one there to use them.",
            )


def _by_function(path: Path, content: JsonObject, name: str) -> dict[int, Any]:
    """The object under `name`, with its keys read as vulnerability ids."""
    values = json_files.section(path, content, name)
    for key in values:
        if not re.fullmatch("[0-9]{1,10}", key):
            raise InputError(f"{path}: {name} has the key {key!r:.80}. Give a vulnerability_id.")
    return {int(key): value for key, value in values.items()}


def _read_replace_data(path: Path, content: JsonObject) -> Replacement:
    rows = []
    for function, cells in _by_function(path, content, "replace_data").items():
        if not _is_list_of_triples(cells):
            raise InputError(
                f"{path}: replace_data.{function} must be a list of "
                "[intensity_bin_id, damage_bin_id, probability]. Correct it."
            )
        for cell in cells:
            rows.append([str(value) for value in (function, *cell)])
    # As text, the rows get the same checks as those of a CSV file.
    text = pl.DataFrame(rows, dict.fromkeys(layouts.VULNERABILITY, pl.String), orient="row")
    text = text.with_row_index("row", 1)
    return Replacement(path, records.typed(path, text, layouts.VULNERABILITY))


def _is_list_of_triples(cells: object) -> bool:
    if not isinstance(cells, list):
        return False
    return all(isinstance(cell, list) and len(cell) == 3 for cell in cells)


def _read_replace_file(path: Path, content: JsonObject, log: ReadingLog) -> Replacement:
    name = content["replace_file"]
    source = files.find(path.parent, str(name))  # the engines work in the run's directory
    if source is None or source.suffix != ".csv":
        raise InputError(
            f"{path}: replace_file is {name!r:.200}, but must be a .csv file, by its "
            "absolute path or its path from the top of the run. Correct it."
        )
    log.files.append(source)
    return Replacement(source, records.read(source, layouts.VULNERABILITY))
