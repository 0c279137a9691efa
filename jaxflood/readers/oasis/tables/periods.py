"""The weights of a run's periods, and whether they differ by more than rounding."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxflood.readers.oasis.formats import checks, files, layouts, records
from jaxflood.readers.oasis.reading_log import ReadingLog

DECIMAL = 1e-6  # the last place to which period weights are usually written


class Periods(NamedTuple):
    path: Path
    number: int
    weights: dict[str, float] | None
    """The chance of each period, by label, unless all are equal."""


def read_periods(occurrence_file: Path, log: ReadingLog) -> Periods | None:
    """The periods file that goes with an occurrence file, if there is one."""
    folder = occurrence_file.parent
    # Oasis reads neither CSV. So periods.csv counts only where occurrence.csv does too.
    path = files.find(folder, "periods.bin", f"periods{occurrence_file.suffix}")
    if path:
        weights = _read_weights(path)
        log.files.append(path)
        return Periods(path, number=len(weights), weights=_chances(path, weights, log))

    unused = files.find(folder, "periods.csv")
    if unused and not _are_equal(_read_weights(unused)):
        log.omit(
            "period weights",
            "The unequal period weights in periods.csv are not applied: as in Oasis, "
            "occurrence.bin goes only with periods.bin. Convert the file to use them.",
        )
    return None


def _read_weights(path: Path) -> np.ndarray:
    """The weight of each period, in order."""
    periods = records.read(path, layouts.PERIODS)
    checks.require_unique(path, periods, ["period_no"])
    checks.require_range(path, periods, "period_no", low=1, high=len(periods))
    return periods.sort("period_no")["weighting"].to_numpy()


def _are_equal(weights: np.ndarray) -> bool:
    """Whether the weights are equal, or are 1 / N written to six decimals."""
    if np.allclose(weights, weights[:1], rtol=layouts.ROUNDING, atol=0):
        return True
    even = 1 / len(weights)
    second_worst, worst = np.sort(abs(weights - even))[-2:]
    # With very many periods, a step in the last decimal is a real difference.
    step = 0.999 * min(DECIMAL, even / 100)
    # One period may take up the rounding of all the others, so that they sum to 1.
    is_remainder = worst < even / 1000 and abs(weights.sum() - 1) < DECIMAL / 10
    return bool(second_worst < step and (worst < step or is_remainder))


def _chances(path: Path, weights: np.ndarray, log: ReadingLog) -> dict[str, float] | None:
    """The weights by label, scaled to sum to 1, unless they are equal."""
    if len(weights) == 0:
        return None
    total = weights.sum()
    if total == 0:
        warning = f"The period weights in {path.name} are all 0. Periods are taken to be equal."
        log.omit("period weights", warning)
    elif abs(total - 1) > min(len(weights) * DECIMAL, 1e-3):
        log.warnings.append(
            f"The period weights in {path.name} sum to {total:g}. "
            "They are rescaled to sum to 1, so return periods differ from Oasis's."
        )
    if _are_equal(weights):
        return None
    chances = (weights / total).tolist()
    return {str(period): chance for period, chance in enumerate(chances, start=1)}
