"""A run's currency, which only its copy of the OED location file states."""

from pathlib import Path

from jaxflood.errors import InputError
from jaxflood.readers.base import Sources
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.money import is_code
from jaxflood.readers.formats.table import open_tables
from jaxflood.readers.oasis.formats import files
from jaxflood.readers.oed.terms import labels

_COLUMN = "LocCurrency"
_LAYOUT = Layout("location", tuple(labels(_COLUMN)), required=(_COLUMN,), chosen={})


def read_currency(folder: Path) -> str | None:
    """From the run's `input`, if all its locations state the same one."""
    path = files.find(folder, "location.csv", "location.parquet")
    if path is None:
        return None
    try:
        (table,), _ = open_tables(Sources(path), _LAYOUT, decimal=None)
        batches = table.read(lambda rows: rows.text(_COLUMN).drop_nulls().unique(), only=[_COLUMN])
        codes = {code.upper() for batch in batches for code in batch}
    except InputError:  # no loss depends on this file
        return None
    return next(filter(is_code, codes), None) if len(codes) == 1 else None
