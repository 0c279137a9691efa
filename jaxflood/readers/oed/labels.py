"""Every column of OED's location and account tables, as labels for `--by`."""

import numpy as np
from jaxtyping import Int

from jaxflood.model.labels import Labels
from jaxflood.readers.labels import label_table
from jaxflood.readers.oed.accounts import ACCOUNT_KEY, Exposure
from jaxflood.readers.oed.location import COVERAGES

_LOCATION_KEY = (*ACCOUNT_KEY, "LocNumber")
_POLICY_KEY = (*ACCOUNT_KEY, "PolNumber", "LayerNumber")


def labels_of_strands(exposure: Exposure, risk: Int[np.ndarray, " locations"]) -> Labels:
    """The pieces are the strands, and then the leaves of any location that has no strand."""
    covers = exposure.covers
    leaves = exposure.leaves
    origin = exposure.book.policies.origin
    uninsured = np.flatnonzero(~np.isin(leaves.location, leaves.location[origin]))
    leaf = np.append(origin, uninsured)
    location = leaves.location[leaf]
    first_cover = np.searchsorted(covers.location, leaves.location[uninsured])
    policy = covers.policy[np.append(exposure.cover, first_cover)]
    locations = exposure.locations.select(_LOCATION_KEY)
    policies = exposure.policies.select(_POLICY_KEY)
    return Labels(
        tables=[
            label_table(exposure.sites.tables, lambda: locations[location]),
            label_table(exposure.accounts.tables, lambda: policies[policy]),
        ],
        risk=risk[location],
        coverage=location * len(COVERAGES) + leaves.coverage[leaf],
        value=leaves.value[leaf],
    )


def labels_of_locations(exposure: Exposure, risk: Int[np.ndarray, " locations"]) -> Labels:
    """For the ground-up loss, in which a location has the labels of its whole account."""
    locations = exposure.locations
    leaves = exposure.leaves
    return Labels(
        tables=[
            label_table(exposure.sites.tables, lambda: locations.select(_LOCATION_KEY)),
            label_table(exposure.accounts.tables, lambda: locations.select(ACCOUNT_KEY)),
        ],
        risk=risk,
        coverage=np.arange(len(risk)),
        value=np.bincount(leaves.location, leaves.value, len(risk)),
    )
