"""What a treaty costs: its premium, and the charges for reinstating its limit."""

from math import inf
from typing import NamedTuple

from jaxflood.financial.rule import Rule
from jaxflood.financial.treaties import Treaty


class Price(NamedTuple):
    premium: float | None = None
    """For the share that is placed, if it is known."""
    reinstatements: int | None = None
    """With None, the limit is reinstated for as long as the aggregate limit lasts."""
    charges: tuple[float, ...] = ()
    """For each reinstatement in turn, as a share of the premium. The last serves all the rest."""
    load: float | None = None
    """If the premium was not given: by how many standard deviations it passes the mean recovery."""

    def reinstatement_rules(self, treaty: Treaty) -> list[Rule]:
        """Their payments on a year's recovery add up to its reinstatement premium, per premium.

        That is in proportion to the amount. With the line L = placed * occ_limit, it is

            sum over k from 0 of charge_k * min(max(recovery - k L, 0), L) / L.
        """
        line = line_of(treaty)
        if line is None:
            return []
        # The aggregate limit allows for the count of reinstatements, and no more can be reinstated.
        lines = treaty.agg_limit / treaty.occ_limit - 1
        rules = []
        for earlier, charge in enumerate(self.charges):
            is_last = earlier == len(self.charges) - 1
            width = lines - earlier if is_last else min(lines - earlier, 1)
            if charge and width > 0:
                rules.append(Rule(earlier * line, limit=width * line, share=charge / line))
        return rules


def line_of(treaty: Treaty) -> float | None:
    """The most that the reinsurers pay for one occurrence, if there is such an amount."""
    if not treaty.placed or not 0 < treaty.occ_limit < inf:
        return None
    return treaty.placed * treaty.occ_limit
