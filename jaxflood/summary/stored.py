"""The summary's file format: Parquet, with a JSON record under the metadata key `jaxflood`.

A change to the columns or their meaning needs a new `VERSION`, and `decode` must go on reading
every older one. A file gets the oldest version that can hold it, so that earlier releases open it.
"""

import hashlib
import io
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.dates import as_text
from jaxflood.model.source import REPEATED_EVENTS, Basis, EventSet
from jaxflood.summary.holdings import Holding
from jaxflood.summary.sums import CELL, DEFAULTS, complete, octaves

VERSION = 3
METADATA_KEY = "jaxflood"

# The keys of the JSON record in each version, in the order in which the checksum takes them.
_KEYS_1 = ("years", "has_events", "net", "warnings", "members")
_KEYS_2 = (
    *_KEYS_1, "weights", "recurring", "omitted", "currency", "value", "by", "segments",
    "as_given", "stripped", "peril",
)  # fmt: skip
_COLUMNS_1 = (
    "year", "event", "mean", "variance", "third", "fourth", "absolute", "low", "high", "log_floor",
    "claims", "ranges", "up1", "up2", "down1", "down2", "up", "down",
)  # fmt: skip
_COLUMNS_3 = ("peril", "day")  # all that version 3 adds
# Version 1 told what it left out only in its warnings, by these phrases.
_OMITTED_1 = {
    "correlation": " is ignored: groups are taken to be independent",
    "gul_threshold": "is not applied: unlike in Oasis",
    REPEATED_EVENTS: "are drawn afresh at each occurrence",
}

_PARQUET_MAGIC = b"PAR1"
_UNREADABLE = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)

Json = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Header:
    """What is saved beside the sums. Each field is that of `Summary` with the same name."""

    event_set: EventSet
    basis: Basis
    warnings: tuple[str, ...]
    members: tuple[str, ...]
    value: float | None
    by: str | None
    segments: tuple[str, ...]
    holdings: tuple[Holding, ...]

    def to_json(self) -> Json:
        return {
            "years": self.event_set.years,
            "has_events": self.event_set.has_events,
            "net": self.basis.has_terms,
            "warnings": self.warnings,
            "members": self.members,
            "weights": self.event_set.weights,
            "recurring": self.event_set.recurring,
            "omitted": self.basis.omitted,
            "currency": self.basis.currency,
            "value": self.value,
            "by": self.by,
            "segments": self.segments,
            "as_given": self.basis.as_given,
            "stripped": self.basis.terms_ignored,
            "peril": self.basis.peril,
            "holdings": [holding._asdict() for holding in self.holdings],
        }

    @classmethod
    def from_json(cls, record: Json) -> "Header":
        """A key that version 1 lacks takes its default."""
        return cls(
            event_set=EventSet(
                years=record["years"],
                has_events=record["has_events"],
                weights=record.get("weights"),
                recurring=record.get("recurring", False),
            ),
            basis=Basis(
                has_terms=record["net"],
                terms_ignored=record.get("stripped", False),
                as_given=record.get("as_given", False),
                currency=record.get("currency"),
                peril=record.get("peril"),
                omitted=tuple(record["omitted"]),
            ),
            warnings=tuple(record["warnings"]),
            members=tuple(record["members"]),
            value=record.get("value"),
            by=record.get("by"),
            segments=tuple(record.get("segments", ())),
            holdings=_holdings(record),
        )


def _holdings(record: Json) -> tuple[Holding, ...]:
    """Of a file that lists none, all that is known is its value and its peril."""
    if "holdings" in record:
        holdings = [Holding(**fields) for fields in record["holdings"]]
        return tuple(holding._replace(sample=tuple(holding.sample)) for holding in holdings)
    if record.get("value") is None:
        return ()
    peril = record["peril"].upper() if record["peril"] else None
    return (Holding(peril, record["value"]),)


def _checksum(sums: pl.DataFrame, header_values: Iterable[Any] = ()) -> str:
    """Parquet has no checksum of its own, and a flipped bit in a moment would go unseen."""
    digest = hashlib.sha256(json.dumps(list(header_values)).encode())
    for column in sums:
        digest.update(column.name.encode())
        if column.dtype == pl.String:
            digest.update(json.dumps(column.to_list()).encode())
        else:
            numbers = column.cast(pl.Float64).fill_null(np.inf)  # a NaN has many patterns of bits
            digest.update(numbers.to_numpy().astype("<f8").tobytes())
    return digest.hexdigest()


def identity(cells: pl.DataFrame) -> str:
    """A checksum that is the same in every version, so that merged summaries know their members."""
    return _checksum(cells.select(_COLUMNS_1))


def encode(sums: pl.DataFrame, header: Header) -> bytes:
    """The bytes of a summary's file. A column that holds only its default is left out."""
    sums = sums.select(
        column.name
        for column in sums
        if column.name in CELL or (column != DEFAULTS[column.name]).any()
    )
    sums = _with_days(sums, header.event_set.dates)
    entries = header.to_json()
    record = {
        "format_version": 3 if any(name in sums for name in _COLUMNS_3) else 2,
        **entries,
        "sha256": _checksum(sums, [entries[key] for key in _KEYS_2]),
        # Apart, since a release that knows no holdings must still find the first checksum right.
        "holdings_sha256": _checksum(pl.DataFrame(), entries["holdings"]),
    }
    buffer = io.BytesIO()
    sums.write_parquet(buffer, metadata={METADATA_KEY: json.dumps(record)})
    return buffer.getvalue()


def _with_days(sums: pl.DataFrame, dates: pl.DataFrame | None) -> pl.DataFrame:
    """With a column `day`, if any cell has a date."""
    if dates is None:
        return sums
    dated = sums.join(
        as_text(dates).select(*CELL, "day"), on=CELL, how="left", maintain_order="left"
    )
    return sums if dated["day"].is_null().all() else dated


def _dates(sums: pl.DataFrame) -> pl.DataFrame | None:
    if "day" not in sums:
        return None
    return sums.select(*CELL, "day").drop_nulls().unique(CELL, maintain_order=True)


def is_summary(path: Path) -> bool:
    """Whether it is a Parquet file that carries our record."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            if file.read(4) != _PARQUET_MAGIC:
                return False
            # Given the open file, Polars would copy all of it into memory. The footer is enough.
            footer_end = file.seek(-8, io.SEEK_END)
            footer_length = int.from_bytes(file.read(4), "little")
            file.seek(max(footer_end - footer_length, 4))
            footer = io.BytesIO(_PARQUET_MAGIC + file.read())
            return METADATA_KEY in pl.read_parquet_metadata(footer)
    except _UNREADABLE:
        return False  # the table reader will say what is wrong with it


def decode(path: Path) -> tuple[pl.DataFrame, Header]:
    """The sums and the header of a saved summary, brought up to the present version."""
    try:
        return _decode(path)
    except InputError:
        raise
    except (*_UNREADABLE, ValueError, KeyError, TypeError):
        raise _damaged(path) from None


def _decode(path: Path) -> tuple[pl.DataFrame, Header]:
    content = path.read_bytes()
    record = json.loads(pl.read_parquet_metadata(io.BytesIO(content))[METADATA_KEY])
    version = record["format_version"]
    if version > VERSION:
        raise InputError(
            f"{path} is a summary of format version {version}, but this "
            f"jaxflood reads up to version {VERSION}. Upgrade jaxflood."
        )
    sums = pl.read_parquet(content)
    keys = _KEYS_1 if version == 1 else _KEYS_2
    entries = {key: record[key] for key in keys}
    if record["sha256"] != _checksum(sums, entries.values()):
        raise _damaged(path)
    if version == 1:
        sums, entries = _from_version_1(sums, entries)
    if "holdings" in record:
        if record["holdings_sha256"] != _checksum(pl.DataFrame(), record["holdings"]):
            raise _damaged(path)
        entries["holdings"] = record["holdings"]
    header = Header.from_json(entries)
    return complete(sums), replace(header, event_set=replace(header.event_set, dates=_dates(sums)))


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is a damaged summary. Make it again with `jaxflood summarise`.")


def _from_version_1(cells: pl.DataFrame, entries: Json) -> tuple[pl.DataFrame, Json]:
    """Add the columns that version 1 lacks, and the list of what the model left out.

    The new columns get upper bounds, from v <= up * down for each term and Cauchy-Schwarz.
    """
    column = {name: cells[name].to_numpy() for name in _COLUMNS_1 if name not in CELL}
    variance = column["variance"]
    peak = np.minimum(column["up"] * column["down"], variance)
    squares = np.minimum(np.sqrt(column["up2"]) * np.sqrt(column["down2"]), peak * variance)
    octave = octaves(variance, column["fourth"] + 3 * squares)
    sums = complete(cells.with_columns(squares=squares, peak=peak, octave=octave))

    warnings = " ".join(entries["warnings"])
    omitted = [part for part, phrase in _OMITTED_1.items() if phrase in warnings]
    return sums, entries | {"omitted": omitted}
