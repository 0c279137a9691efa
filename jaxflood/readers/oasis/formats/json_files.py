"""Reading the JSON files of a run."""

import json
from pathlib import Path
from typing import Any

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import files
from jaxflood.readers.oasis.formats.layouts import MAX_BINS

JsonObject = dict[str, Any]


def read_object(path: Path) -> JsonObject:
    with files.reading(path):
        content = json.loads(path.read_bytes())
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object. {files.REMAKE}")
    return content


def section(path: Path, parent: JsonObject, name: str) -> JsonObject:
    """The object under a key, less its nulls. It is empty if the key is absent."""
    content = parent.get(name) or {}
    if not isinstance(content, dict):
        raise InputError(f"{path}: {name} is {content!r:.80}, but must be an object. Correct it.")
    return without_nulls(content)


def without_nulls(content: JsonObject) -> JsonObject:
    return {key: value for key, value in content.items() if value is not None}


def read_bin_count(path: Path, name: str) -> int:
    """A number of bins, from the JSON file that goes with a Parquet dataset."""
    count = read_object(path).get(name)
    if not isinstance(count, int) or not 1 <= count <= MAX_BINS:
        raise InputError(
            f"{path}: {name} is {count!r}, but must be 1 to {MAX_BINS}. {files.REMAKE}"
        )
    return count
