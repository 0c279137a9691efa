"""Read each treaty's franchise and reverse franchise from OED's ReinsInfo table."""

from math import inf

from jaxflood.financial.conditions import Franchise
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.oed.fields import Fields

FRANCHISES = ("OccFranchiseDed", "OccReverseFranchise")


def read_franchises(table: Rows | Fields) -> list[Franchise | None]:
    """In the order of the rows. In OED an amount of 0 is one that is not given."""
    above, up_to = (table.numbers(name) for name in FRANCHISES)
    never_pays = (up_to > 0) & (up_to <= above)
    table.refuse("OccReverseFranchise", never_pays, "is not above OccFranchiseDed", "Correct it.")
    return [
        Franchise(least, most or inf) if least or most else None
        for least, most in zip(above.tolist(), up_to.tolist(), strict=True)
    ]
