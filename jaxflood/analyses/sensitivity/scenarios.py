"""The paper's five scenarios, and the user's own, checked."""

import math
from collections.abc import Sequence

from jaxflood.errors import InputError
from jaxflood.model.scenario import Scenario
from jaxflood.options import choice

BASE = Scenario("P0")
PAPER = {
    "P0": BASE,
    "P1": Scenario("P1", shift=0.05),
    "P2": Scenario("P2", shift=-0.05),
    "P3": Scenario("P3", shift=0.05, coin=True),
    "P4": Scenario("P4", shift=0.25, coin=True),
}


def scenarios_of(
    *,
    names: Sequence[str],
    shifts: Sequence[float],
    flips: Sequence[float],
    depth_shifts: Sequence[float],
    correlations: Sequence[float],
) -> list[Scenario]:
    """From the arguments of `sensitivity`, each once."""
    scenarios = [PAPER[choice("A scenario", name, PAPER)] for name in names]
    for shift in shifts:
        if not -1 <= shift <= 10:
            raise InputError(f"A shift must be from -1 to 10, such as 0.05 for 5%, not {shift}.")
        scenarios.append(Scenario(f"shift {shift * 100:+g}%", shift=shift))
    for flip in flips:
        if not 0 < flip <= 1:
            raise InputError(f"A flip must be above 0 and at most 1, such as 0.25, not {flip}.")
        scenarios.append(Scenario(f"flip {flip * 100:g}%", shift=flip, coin=True))
    for shift in depth_shifts:
        if not math.isfinite(shift):
            raise InputError(f"A depth shift must be a finite length, such as 0.3, not {shift}.")
        scenarios.append(Scenario(f"depth {shift:+g}", depth_shift=shift))
    scenarios += [Scenario(f"rho {rho:g}", correlation=rho) for rho in correlations]
    if not scenarios:
        raise InputError("Give at least one scenario, shift, flip or correlation.")
    return list(dict.fromkeys(scenarios))
