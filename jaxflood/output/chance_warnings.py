"""Warn of a chance, of a given loss or of a treaty, that is known only to a wide bracket."""

from collections.abc import Iterator

from jaxflood.output.rows import Rows
from jaxflood.output.text import money

# A bracket on a chance gets a warning if it is wider than both of these:
WIDE_SHARE = 0.01  # of its upper end
SLIGHT_CHANCE = 1e-4


def loose_chances(losses: Rows | None, layers: Rows | None) -> Iterator[str]:
    """Under Poisson rates a total can have a chance of its own, which the grid may straddle."""
    chances = [(f"reaching {money(row['loss'])}", row, "chance") for row in losses or ()]
    for row in layers or ():
        chances.append((f"attaching {row['name']!r}", row, "attach_chance"))
        chances.append((f"exhausting {row['name']!r}", row, "exhaust_chance"))
        chances.append((f"using up {row['name']!r}", row, "use_up_chance"))
    for event, row, name in chances:
        lower = row[f"{name}_lower"] or 0
        upper = row[f"{name}_upper"] or 0
        is_drawn = (row[name] or 0) not in (0, (lower + upper) / 2)
        if not is_drawn and upper - lower > max(WIDE_SHARE * upper, SLIGHT_CHANCE):
            yield f"The chance of {event} is known only to be from {lower:.3%} to {upper:.3%}."
