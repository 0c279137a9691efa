"""Reading what is insured at each location, with the refusals and warnings that its terms need."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxflood.financial.rule import Rule
from jaxflood.financial.sites import SiteTerms
from jaxflood.losses.cover import Cover, must_flood_together
from jaxflood.losses.parts import Exposure
from jaxflood.readers.locations import Locations


def read_cover(
    locations: Locations,
    exposure: Exposure,
    terms: Mapping[str, SiteTerms],
    warnings: list[str],
) -> Cover:
    """The cover under OED's `terms`, or else under the columns deductible and limit."""
    split = exposure.must_split(list(terms.values()))
    if split.any():
        for field, site_terms in terms.items():
            locations.refuse(
                field,
                exposure.straddled(site_terms, split),
                "is on coverages that have their own curves and their own terms,",
                "jaxflood cannot apply it exactly. Give them one curve, or add --ground-up.",
            )
    subrisks = _subrisks(locations, terms, warnings)
    cover = Cover.of(exposure, subrisks, list(terms.values()), split)
    layer = _plain_layer(locations, terms, warnings)
    return cover if layer is None else cover.under(layer)


def _subrisks(
    locations: Locations, terms: Mapping[str, SiteTerms], warnings: list[str]
) -> np.ndarray:
    subrisks = locations.numbers("subrisks", 1)
    if not terms:
        return subrisks
    one_site = locations.numbers("IsAggregate") == 0
    together = must_flood_together(subrisks, one_site, list(terms.values()))
    if together.any():
        place = locations.place("subrisks", together, "is above 1 at a site with terms")
        warnings.append(
            f"{place} IsAggregate is 0 there, so the terms apply once, and the buildings are taken "
            "to flood together. For independent buildings that share out the terms, set "
            "IsAggregate to 1."
        )
    return np.where(together, 1, subrisks)


def _plain_layer(
    locations: Locations, oed_fields: Collection[str], warnings: list[str]
) -> Rule | None:
    """The columns deductible and limit, if any risk has either."""
    deductible = locations.numbers("deductible")
    limit = locations.numbers("limit", np.inf)
    filled = {"deductible": deductible > 0, "limit": limit < np.inf}
    if not any(rows.any() for rows in filled.values()):
        return None
    if oed_fields:
        remedy = f"Give every term in OED's fields, such as {next(iter(oed_fields))}."
        for name, rows in filled.items():
            locations.refuse(name, rows, "adds a term to OED's own", remedy)
    zero_limits = np.count_nonzero(limit == 0)
    if zero_limits:
        warnings.append(
            f"A limit of 0 pays nothing, and {zero_limits:,} of the risks have one. "
            "For no limit, leave the cell empty."
        )
    return Rule(deductible=deductible, limit=limit)
