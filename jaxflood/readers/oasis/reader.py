"""The reader of Oasis run directories."""

import os
from pathlib import Path

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.readers.base import LoadOptions, Reader, Sources

_USUAL_FILES = {
    "input": ["items", "coverages", "correlations", "events", "occurrence"],
    "static": ["footprint", "vulnerability", "damage_bin_dict"],
}


def is_run_directory(path: Path) -> bool:
    """Whether `path` looks like an Oasis run directory, complete or not."""
    if all((path / folder).is_dir() for folder in _USUAL_FILES):
        return True
    patterns = [f"{folder}/{name}.*" for folder, names in _USUAL_FILES.items() for name in names]
    return any(any(path.glob(pattern)) for pattern in patterns)


class RunDirectory(Reader):
    kind = "an Oasis run directory"
    takes = ("allocation_rule",)

    def recognises(self, sources: Sources, options: LoadOptions) -> bool:
        return any(is_run_directory(path) for path in sources.paths if os.path.isdir(path))

    def read(self, sources: Sources, options: LoadOptions) -> Model:
        from jaxflood.readers.oasis.load import load_oasis  # it is slow to import

        if len(sources.given) > 1:
            raise InputError(
                "Give one Oasis run directory. To join several, merge their summaries."
            )
        return load_oasis(
            sources.paths[0],
            years=options.years,
            ignore_correlation=options.ignore_correlation,
            allocation_rule=options.allocation_rule,
            ground_up=options.ground_up,
        )
