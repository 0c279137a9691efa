"""The reader of Oasis run directories."""

import os
from pathlib import Path
from typing import Any

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.readers.base import Reader, Sources

_SIGNS = {
    "input": ["items", "coverages", "correlations", "events", "occurrence"],
    "static": ["footprint", "vulnerability", "damage_bin_dict"],
}


def is_run_directory(path: Path) -> bool:
    """Whether `path` looks like an Oasis run directory, complete or not."""
    return all((path / folder).is_dir() for folder in _SIGNS) or any(
        any((path / folder).glob(f"{name}.*")) for folder, names in _SIGNS.items() for name in names
    )


class RunDirectory(Reader):
    kind = "an Oasis run directory"
    takes = ("allocation_rule",)

    def recognises(self, sources: Sources) -> bool:
        return any(is_run_directory(path) for path in sources.paths if os.path.isdir(path))

    def read(self, sources: Sources, **options: Any) -> Model:
        from jaxflood.readers.oasis.load import load_oasis  # it is slow to import

        if len(sources.given) > 1:
            raise InputError(
                "Give one Oasis run directory. To join several, merge their summaries."
            )
        del options["ground_up"]  # its losses always are
        return load_oasis(sources.paths[0], **options)
