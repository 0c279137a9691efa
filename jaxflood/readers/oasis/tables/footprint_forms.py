"""Choosing which form of footprint to open, as Oasis does when a model has several."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxflood.readers.oasis.formats import files
from jaxflood.readers.oasis.tables import footprint_binary, footprint_tabular
from jaxflood.readers.oasis.tables.footprint import Footprint
from jaxflood.readers.oasis.tables.footprint_tabular import LOOKUP, META


class FootprintForm(NamedTuple):
    open: Callable[[Path], Footprint]
    companions: list[str]
    """The other files that it needs."""


# By the name of the main file, in Oasis's order of preference.
FORMS = {
    "footprint_chunk": FootprintForm(footprint_tabular.open_chunks, [META, LOOKUP]),
    "footprint.parquet": FootprintForm(footprint_tabular.open_by_event, [META]),
    "footprint.bin.z": FootprintForm(footprint_binary.open_binary, ["footprint.idx.z"]),
    "footprint.bin": FootprintForm(footprint_binary.open_binary, ["footprint.idx"]),
    "footprint.csv": FootprintForm(footprint_tabular.open_csv, []),
}


def open_footprint(folder: Path) -> Footprint:
    """Open the first form that is complete."""
    for name, form in FORMS.items():
        if all(files.find(folder, needed) for needed in [name, *form.companions]):
            return form.open(folder / name)

    dynamic = files.find(folder, "event_definition.parquet", "hazard_case.parquet")
    if dynamic:
        evidence = "there is no other footprint"
        raise files.unsupported(dynamic, evidence=evidence, feature="a dynamic footprint")
    # Go on with any form that is begun, so that the error names what it lacks.
    path = files.need(folder, *FORMS)
    return FORMS[path.name].open(path)
