"""Oasis's numbered calculation rules, as clauses."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxflood.financial.clause import Clause
from jaxflood.financial.rule import Rule

ByProfile = Float[np.ndarray, " profiles"]

STEP_RULES = (27, 28, 29, 30, 31, 32, 37, 38, 281)
_UNLIMITED = 9.99e12  # Oasis writes no limit as 1e13, less rounding
_PASS = 100
# These have a twin, 100 higher, that then takes share1.
_SHARED = (1, 3, 5, 7, 8, 10, 11, 12, 13, 14, 15, 16, 19, 20, 26, 33, 35, 36, 39, _PASS)
_LAYERS = (2, 17, 34)
_TREATIES = (22, 23, 24, 25)
_WAITING_PERIODS = (40, 41)
KNOWN_RULES = (
    *_SHARED,
    *(rule + 100 for rule in _SHARED),
    *_LAYERS,
    *_TREATIES,
    *_WAITING_PERIODS,
)


class Profiles(NamedTuple):
    """The columns of `fm_profile`."""

    calcrule_id: Int[np.ndarray, " profiles"]
    deductible1: ByProfile
    deductible2: ByProfile
    deductible3: ByProfile
    attachment1: ByProfile
    limit1: ByProfile
    share1: ByProfile
    share2: ByProfile
    share3: ByProfile


def clauses(profiles: Profiles) -> Clause:
    """A clause for each profile, whose rule must be one of `KNOWN_RULES`."""
    is_twin = profiles.calcrule_id > _PASS
    calcrule = np.where(is_twin, profiles.calcrule_id - 100, profiles.calcrule_id)

    def under(rules: tuple[int, ...], amount: np.ndarray, otherwise: float) -> np.ndarray:
        return np.where(np.isin(calcrule, rules), amount, otherwise)

    deductible = under((1, 2, 7, 8, 10, 11, 12, 13, 15, 34, 36, 40), profiles.deductible1, 0)
    attachment = under((*_LAYERS, 24), profiles.attachment1, 0)
    of_loss = under((5, 16, 17, 19, 26, 33, 35), profiles.deductible1, 0)
    ceded = under((22, 24, 25), profiles.share1, 1)
    limit = under((1, 2, 3, 7, 8, 14, 17, 22, 23, 24, 26, 33, 40, 41), profiles.limit1, np.inf)
    share = np.where(is_twin | np.isin(calcrule, _LAYERS), profiles.share1, 1)
    placed = under(_TREATIES, profiles.share2 * profiles.share3, 1)
    rule = Rule(
        deductible=deductible + attachment,
        limit=np.where(limit < _UNLIMITED, limit, np.inf),
        covered=ceded * np.maximum(1 - of_loss, 0),
        limit_share=np.minimum(under((5, 15, 35, 36), profiles.limit1, 1), 1),
        share=share * placed,
    )

    maximum = profiles.deductible3
    has_maximum = np.isin(calcrule, (7, 10, 13))
    has_maximum |= np.isin(calcrule, (19, 26, 35)) & (maximum > 0)
    has_maximum |= (calcrule == 36) & (maximum > profiles.deductible1)
    return Clause(
        rule=rule,
        franchise=under((3, 39), profiles.deductible1, 0),
        reverse_franchise=under((20,), profiles.deductible1, np.inf),
        minimum=under((7, 8, 11, 13, 19, 26, 35, 36), profiles.deductible2, 0),
        maximum=np.where(has_maximum, maximum, np.inf),
        counts=~np.isin(calcrule, (*_LAYERS, *_TREATIES, *_WAITING_PERIODS)),
    )
