"""Match the `ReinsPeril` of treaties on the whole portfolio to the perils of the losses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxflood.financial.treaties import Programme
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.oed import perils

_ONE_AT_A_TIME = (
    "To keep perils apart, summarise each with --peril and give those summaries together, or give "
    "a loss table a column Peril of OED's codes."
)


class TreatyPerils(NamedTuple):
    of_losses: frozenset[str]
    taken: list[frozenset[str]]
    """For each row, those of the losses' perils that it takes."""
    warnings: list[str]

    def applied_to(self, programme: Programme, order: Sequence[int]) -> Programme:
        """`order` is the row of each of the programme's treaties."""
        taken = tuple(self.taken[row] for row in order)
        if all(codes in (self.of_losses, frozenset()) for codes in taken):
            # No treaty tells the losses apart, so every engine serves. One that takes none idles.
            treaties = [
                treaty if codes else replace(treaty, ceded=0.0)
                for treaty, codes in zip(programme.treaties, taken, strict=True)
            ]
            return replace(programme, treaties=tuple(treaties))
        return replace(programme, perils=taken)


def read_perils(rows: Rows, losses: Sequence[str]) -> TreatyPerils:
    """`losses` has the perils that the losses keep apart. One of no stated peril is empty."""
    names = rows.text("ReinsPeril").str.to_uppercase().fill_null("").replace("", "AA1")
    covers = np.array([perils.parse(name) for name in names])
    rows.refuse("ReinsPeril", covers == 0, "has an unknown code", "Give OED's, such as WW1;ORF.")
    of_losses = frozenset(losses)
    if not any(losses):
        warnings = _assume_covered(rows, covers, names[0])
        return TreatyPerils(of_losses, [of_losses for _ in names], warnings)

    is_taken = np.stack([_takes(rows, covers, peril) for peril in losses], axis=1)
    takes_none = is_taken.sum(axis=1) == 0
    listed = ";".join(losses)
    if takes_none.all():
        remedy = "No treaty would recover anything. Check the perils."
        rows.refuse("ReinsPeril", takes_none, f"does not cover {listed}", remedy)
    warnings = [
        f"Treaties whose ReinsPeril is {name} recover nothing, since the losses are of {listed}."
        for name in names.filter(takes_none).unique(maintain_order=True)
    ]
    taken = [frozenset(np.array(losses)[row].tolist()) for row in is_taken]
    return TreatyPerils(of_losses, taken, warnings)


def _takes(rows: Rows, covers: np.ndarray, peril: str) -> np.ndarray:
    """Whether each treaty takes the losses of this peril. It must take all of them, or none."""
    needed = perils.named(peril) if peril else perils.INLAND
    takes_all = covers & needed == needed
    if peril:
        takes_part = ~takes_all & (covers & needed != 0)
        rows.refuse("ReinsPeril", takes_part, f"does not cover {peril}", _ONE_AT_A_TIME)
    else:
        problem = "may not cover the losses that have no stated peril"
        rows.refuse("ReinsPeril", ~takes_all, problem, _ONE_AT_A_TIME)
    return takes_all


def _assume_covered(rows: Rows, covers: np.ndarray, name: str) -> list[str]:
    """Losses of no stated peril are assumed to be of the one that all the treaties name."""
    if (covers & perils.INLAND == perils.INLAND).all():
        return []
    remedy = f"For a table, --peril says which peril the losses are. {_ONE_AT_A_TIME}"
    rows.refuse("ReinsPeril", covers != covers[0], "differs between treaties", remedy)
    assumed = f"ReinsPeril is {name}, and every loss is taken to be of those perils."
    return [f"{assumed} {_ONE_AT_A_TIME}"]
