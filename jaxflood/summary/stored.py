"""The summary's file format: Parquet, with a JSON record under the metadata key `jaxflood`.

A change to the columns or their meaning needs a new `VERSION`, and `decode` must go on reading
every older one.
"""

import hashlib
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl

from jaxflood.errors import InputError

VERSION = 1
KEY = "jaxflood"
ABOUT = ("years", "has_events", "net", "warnings", "members")

_UNREADABLE = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


def checksum(cells: pl.DataFrame, about: Iterable[Any] = ()) -> str:
    """Parquet has no checksum of its own, and a flipped bit in a moment would go unseen."""
    digest = hashlib.sha256(json.dumps(list(about)).encode())
    for column in cells:
        digest.update(column.name.encode())
        if column.dtype == pl.String:
            digest.update(json.dumps(column.to_list()).encode())
        else:
            digest.update(column.to_numpy().astype("<f8").tobytes())
    return digest.hexdigest()


def encode(cells: pl.DataFrame, about: dict[str, Any]) -> bytes:
    record = {"format_version": VERSION, **about, "sha256": checksum(cells, map(about.get, ABOUT))}
    buffer = io.BytesIO()
    cells.write_parquet(buffer, metadata={KEY: json.dumps(record)})
    return buffer.getvalue()


def is_summary(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            if file.read(4) != b"PAR1":
                return False
            # Given the open file, Polars would copy all of it into memory. The footer is enough.
            end = file.seek(-8, io.SEEK_END)
            file.seek(max(end - int.from_bytes(file.read(4), "little"), 4))
            return KEY in pl.read_parquet_metadata(io.BytesIO(b"PAR1" + file.read()))
    except _UNREADABLE:
        return False  # the table reader will say what is wrong with it


def decode(path: Path) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The cells of a saved summary, and its values of `ABOUT`."""
    try:
        content = path.read_bytes()
        record = json.loads(pl.read_parquet_metadata(io.BytesIO(content))[KEY])
        if record["format_version"] > VERSION:
            raise InputError(
                f"{path} is a summary of format version {record['format_version']}, but this "
                f"jaxflood reads up to version {VERSION}. Upgrade jaxflood."
            )
        cells = pl.read_parquet(content)
        about = {name: record[name] for name in ABOUT}
        if record["sha256"] == checksum(cells, about.values()):
            return cells, {k: tuple(v) if isinstance(v, list) else v for k, v in about.items()}
    except InputError:
        raise
    except (*_UNREADABLE, ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{path} is a damaged summary. Make it again with `jaxflood summarise`.")
