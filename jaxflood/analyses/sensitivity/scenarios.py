"""The paper's five scenarios, and the user's own, checked."""

import math
from collections.abc import Sequence
from pathlib import Path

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
    drops: Sequence[str],
    reweightings: Sequence[Scenario],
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
    scenarios += [Scenario(f"drop {drop}", drop=drop) for drop in drops]
    scenarios += reweightings
    if not scenarios:
        raise InputError("Give at least one scenario, such as P1, a shift or a drop.")
    return list(dict.fromkeys(scenarios))


def reweighting_scenarios(tables: Sequence[str]) -> list[Scenario]:
    """Each is named after its table's file, with a number where two would share a name."""
    stems = [Path(table).stem for table in tables]
    scenarios = []
    for number, (table, stem) in enumerate(zip(tables, stems, strict=True), 1):
        name = f"reweight {stem}" if stems.count(stem) == 1 else f"reweight {stem} {number}"
        scenarios.append(Scenario(name, reweight=table))
    return scenarios
