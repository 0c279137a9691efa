"""The account of a loss table's columns, with warnings of unused ones that may matter."""

import re
from collections.abc import Iterator

from jaxflood.model.source import InputTable, Provenance
from jaxflood.readers.formats.account import account_for
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.table import Table
from jaxflood.readers.formats.unused_columns import is_switched_off
from jaxflood.readers.hazard.occurrence import account_for_occurrences
from jaxflood.readers.loss_tables import climada
from jaxflood.readers.loss_tables.schema import date_columns
from jaxflood.readers.loss_tables.selection import Selection

# ORD's EPCalc
_MEAN_DAMAGE = 1
_FULL_UNCERTAINTY = 2
_SAMPLE_MEAN = 4

# What an unused column may be, and what to do if it is.
_REMEDIES = {
    r"^sd|(?<!u)sd$|std|sdev|deviation|sigma|^variance|^cv$": "A deviation is named with --column "
    "loss_sd=HEADER, sd_independent=HEADER or sd_correlated=HEADER.",
    r"rate$|freq|weight|^prob|probability$|^count$|returnperiod": "A rate or a year's weight is "
    "named with --column rate=HEADER or weight=HEADER.",
    r"deductible|limit$|share$|particip": "Losses are taken as they stand.",
    r"^(?!chanceof|max|mean).*loss$": "To use it as the loss, add --column loss=HEADER.",
}


def provenance_of(
    files: list[Table], occurrence_files: list[Table], selection: Selection
) -> Provenance:
    by_year = "year" in files[0].header_of
    kind = "year loss table" if by_year else "event loss table"
    tables = [
        _account(file, kind, selection, has_occurrences=bool(occurrence_files)) for file in files
    ]
    tables += map(account_for_occurrences, occurrence_files)
    return Provenance(
        files=tuple(file.path for file in files + occurrence_files if file.path),
        tables=tuple(tables),
        samples=selection.samples,
        ep_calc=_ep_calc(files[0], selection),
    )


def _account(file: Table, kind: str, selection: Selection, *, has_occurrences: bool) -> InputTable:
    used = dict(file.header_of)
    if has_occurrences:
        used.pop("rate", None)
    parts = {}
    dates = date_columns(file)
    if dates and {"year", "event_id"} <= used.keys():
        parts["date"] = dates
    parts["selection"] = [name for name in selection.headers(file) if name not in used.values()]
    unit = climada.header_of(file, "unit")
    if unit:
        used["currency"] = unit
    return account_for(file, kind, used=used, jointly=parts)


def _ep_calc(file: Table, selection: Selection) -> int | None:
    """ORD's code for levels from these rows, unless they are the mean of each sample's levels."""
    sample_ids = selection.values.get("sampleid")
    if sample_ids:
        return _MEAN_DAMAGE if sample_ids == ["-1"] else _FULL_UNCERTAINTY
    sample_types = selection.values.get("sampletype")
    if sample_types == ["1"]:
        return _MEAN_DAMAGE
    has_deviation = any(
        name in file.header_of for name in ("loss_sd", "sd_independent", "sd_correlated")
    )
    return _SAMPLE_MEAN if sample_types == ["2"] and not has_deviation else None


def unused_column_warnings(table: Table) -> Iterator[str]:
    """Name the columns that may be one that we read, unless the user turned that off."""
    for header in table.others:
        if is_switched_off(header, table.layout) or header in climada.other_tables(table):
            continue
        for pattern, remedy in _REMEDIES.items():
            if re.search(pattern, key(header)):
                yield f"{table.name}: column {header!r} is not used. {remedy}"
                break
