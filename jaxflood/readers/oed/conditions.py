"""Match the special conditions of OED's account table to the locations that carry their tags."""

import numpy as np
import polars as pl

from jaxflood.financial.accounts import NONE, Conditions, Covers
from jaxflood.readers.oed.fields import numbered
from jaxflood.readers.oed.terms import TermsReader

_NO_TAG = ("", "0")


def read_conditions(of_site: TermsReader, of_policy: TermsReader, covers: Covers) -> Conditions:
    """A condition is one priority of one tag, in one policy layer."""
    sites = of_site.fields
    accounts = of_policy.fields
    priority = np.maximum(accounts.numbers("CondPriority"), 1)
    keys = pl.DataFrame(
        {"policy": of_policy.holder, "tag": accounts.text("CondTag"), "priority": priority}
    )
    rows = np.flatnonzero(~keys["tag"].is_in(_NO_TAG).to_numpy())
    condition = np.full(accounts.count, NONE)
    condition[rows], first = numbered(keys[rows])
    conditions = keys[rows[first]].with_row_index("condition")

    tags = pl.DataFrame({"location": of_site.holder, "tag": sites.text("CondTag")})
    tags = tags.with_row_index("row").filter(~pl.col("tag").is_in(_NO_TAG))
    pairs = pl.DataFrame({"location": covers.location, "policy": covers.policy}).cast(pl.Int64)
    links = tags.join(pairs.with_row_index("cover"), "location").join(conditions, ["policy", "tag"])
    sites.refuse_rows(
        "CondTag",
        np.setdiff1d(tags["row"].to_numpy(), links["row"].to_numpy()),
        "holds a tag that no row of its account has",
        "Add the condition to the account table, or empty the cell.",
    )
    links = links.sort("cover", "priority", "row")
    links = links.unique(["cover", "condition"], keep="first", maintain_order=True)
    sites.refuse_rows(
        "CondTag",
        links.filter(pl.struct("cover", "priority").is_duplicated())["row"].to_numpy(),
        "puts a location under two conditions of one priority",
        "Give them different values of CondPriority.",
    )

    is_idle = (condition != NONE) & ~np.isin(condition, links["condition"].to_numpy())
    effect = "The condition applies to no location."
    accounts.warn("CondTag", is_idle, "holds a tag that no location of its account has", effect)

    is_restriction = accounts.numbers("CondClass") == 1
    remedy = "Give the row a CondTag, and the same tag to the locations that are insured."
    is_untagged = is_restriction & (condition == NONE)
    accounts.refuse("CondClass", is_untagged, "marks a restriction with no tag", remedy)
    of_condition = TermsReader(accounts, condition, "condition", of_policy.perils)
    return Conditions(
        cover=links["cover"].to_numpy(),
        condition=links["condition"].to_numpy(),
        policy=conditions["policy"].to_numpy(),
        restricts=np.isin(np.arange(conditions.height), condition[is_restriction]),
        terms=of_condition.on_coverages("Cond"),
    )
