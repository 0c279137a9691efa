"""Sets aside the files of an earlier result, where a new one would hide them or stand by them."""

import json
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from jaxflood.options import BOTH, PERSPECTIVES
from jaxflood.output import FILES, OPTIONAL_FILES


class SetAside(NamedTuple):
    copies: dict[Path, bytes]
    """The earlier files, under their new paths."""
    removals: list[Path]
    """What is to go once the new files are written."""
    warnings: list[str]


def set_aside(
    folder: Path, kind: str, new: dict[str, Any], new_files: Collection[str], inputs: Iterable[Path]
) -> SetAside:
    """What to do with an earlier result of this `kind`, given the `new` one's JSON and files.

    It is simply replaced if the new one has the same curve and perspective, and all its files.
    """
    nothing = SetAside(copies={}, removals=[], warnings=[])
    try:
        old = json.loads((folder / f"{kind}.json").read_bytes())
        curve = old["curve"]
        perspective = old.get("perspective", new.get("perspective"))
    except (OSError, ValueError, LookupError, TypeError):
        return nothing
    if curve not in ("aep", "oep", BOTH) or perspective not in (None, *PERSPECTIVES):
        return nothing

    protected = {path.resolve() for path in inputs}
    old_files = _saved_files(folder, kind, protected)
    left_over = [path for path in old_files if path.name not in new_files]
    inner = folder / "-".join(filter(None, ["earlier", curve, perspective]))
    if new.get("curve") not in (curve, BOTH) or new.get("perspective") != perspective:
        warning = (
            f"{folder} held files of another curve or perspective. They are now in "
            f"{inner}. With run, --curve both gives AEP and OEP together."
        )
    elif left_over:
        warning = (
            f"{folder} held an earlier result with files that this one lacks: "
            f"{', '.join(path.name for path in left_over)}. That result is now in {inner}."
        )
    else:
        return nothing

    copies = {}
    for path in old_files:
        with suppress(OSError):
            copies[inner / path.name] = path.read_bytes()
    moved = [path for path in left_over if inner / path.name in copies]
    still_earlier = [path for path in _saved_files(inner, kind, protected) if path not in copies]
    return SetAside(copies=copies, removals=moved + still_earlier, warnings=[warning])


def _saved_files(folder: Path, kind: str, protected: Collection[Path]) -> list[Path]:
    """The files in a folder that a result of this kind may have saved."""
    patterns = (*FILES[kind], *OPTIONAL_FILES.get(kind, ()))
    paths = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
    return [path for path in paths if path.is_file() and path.resolve() not in protected]
