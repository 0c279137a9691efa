"""Grouping items into sites, which are the risks of the model.

A site is the items that share a group, a capped coverage or an uncertain draw of the hazard.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from jaxflood.losses.oasis import caps
from jaxflood.losses.oasis.curves import ABSOLUTE, DAYS, DURATION, ROUNDING, Curves
from jaxflood.numerics import ragged
from jaxflood.readers.oasis.streaming.spots import Spots

VALUED = pl.col("tiv") > 0  # Oasis gives the other items no loss, even from absolute damage
HAZARD_PLACE = ["hazard_group_id", "areaperil_id"]
LABELS = ["areaperil_id", "vulnerability_id", "coverage_id", "peril_correlation_group"]


def mark_caps(items: pl.DataFrame, curves: Curves, *, rule: int, unbounded: bool) -> pl.DataFrame:
    """Add `capped`: whether the allocation rule can change the loss of the item's coverage.

    With `unbounded`, damage may pass the peaks of the curves.
    """
    if rule == 0:
        return items.with_columns(capped=False)
    peak_ratio = pl.max_horizontal("share", pl.col("amount") / pl.col("tiv"))
    can_exceed = (peak_ratio.sum().over("coverage_id") > 1 + ROUNDING) | unbounded
    several_items = pl.col("coverage_id").is_duplicated()
    capped_by_rule = {
        caps.SUM: can_exceed,
        caps.LARGEST: can_exceed | several_items,
        caps.PRODUCT: several_items,
    }
    return (
        items.join(_peak_damage(curves), on="vulnerability_id", how="left", maintain_order="left")
        .with_columns(capped=VALUED & capped_by_rule[rule])
        .drop("share", "amount")
    )


def _peak_damage(curves: Curves) -> pl.DataFrame:
    """The greatest damage of each function, as a `share` of value and as an `amount` of money."""
    unit = pl.col("unit")
    damage = pl.col("damage")
    share = damage / pl.when(unit == DURATION).then(DAYS).otherwise(1)
    by_function = curves.peaks().group_by("vulnerability_id")
    return by_function.agg(
        share=share.filter(unit != ABSOLUTE).max(),
        amount=damage.filter(unit == ABSOLUTE).max(),
    )


def mark_hazards(
    items: pl.DataFrame, areaperils: pl.Series, hazard: Iterable[Spots]
) -> pl.DataFrame:
    """Add `uncertain` and `shares_hazard`. `hazard` is read only if either could matter.

    An item is `uncertain` if some event gives its areaperil several intensities. It
    `shares_hazard` if, in some event, one draw picks its intensity and another group's.
    """
    group = pl.col("group_id")
    spans_groups = VALUED & (group.filter(VALUED).n_unique().over("hazard_group_id") > 1)
    candidates = (
        items.filter(spans_groups)
        .group_by(HAZARD_PLACE)
        .agg(least_group=group.min(), greatest_group=group.max())
    )
    correlated = (items["hazard_correlation_value"] > 0).any()

    uncertain = np.zeros(len(areaperils), bool)
    sharing = items.select(HAZARD_PLACE).clear()
    if correlated or not candidates.is_empty():
        for spots in hazard:
            is_drawn = spots.number[:-1] > 1  # the last spot stands for a miss
            area = ragged.owners(spots.per_area)[is_drawn]
            uncertain[area] = True
            drawn = pl.LazyFrame(
                {"areaperil_id": areaperils.gather(area), "cell": spots.cell[is_drawn]}
            )
            sharing = pl.concat([sharing, _sharing_a_draw(candidates, drawn)]).unique()

    marks = sharing.with_columns(shares_hazard=True)
    return items.join(marks, on=HAZARD_PLACE, how="left", maintain_order="left").with_columns(
        shares_hazard=VALUED & pl.col("shares_hazard").fill_null(False),
        uncertain=pl.col("areaperil_id").is_in(areaperils.filter(uncertain).implode()),
    )


def _sharing_a_draw(candidates: pl.DataFrame, drawn: pl.LazyFrame) -> pl.DataFrame:
    """The hazard groups and areaperils where, in some cell, one draw serves several groups."""
    draw = ["hazard_group_id", "cell"]
    uses = candidates.lazy().join(drawn, on="areaperil_id")
    shared_draws = (
        uses.group_by(draw)
        .agg(pl.col("least_group").min(), pl.col("greatest_group").max())
        .filter(pl.col("least_group") < pl.col("greatest_group"))
    )
    places = uses.join(shared_draws, on=draw, how="semi").select(HAZARD_PLACE)
    return places.unique().collect(engine="streaming")


def number_sites(items: pl.DataFrame) -> pl.DataFrame:
    """Add `site`, numbered from 0 in order of least `group_id`."""

    def ranks(name: str) -> np.ndarray:
        return items[name].rank("dense").cast(pl.Int64).to_numpy() - 1

    # Sites are the connected parts of a graph, whose three kinds of node are numbered apart.
    count = len(items)
    group = ranks("group_id")
    coverage = count + ranks("coverage_id")
    hazard_group = 2 * count + ranks("hazard_group_id")

    # Link each item's group to itself, and to its coverage and hazard group where those bind it.
    capped = items["capped"].to_numpy()
    shares_hazard = items["shares_hazard"].to_numpy()
    starts = np.concatenate([group, group[capped], group[shares_hazard]])
    ends = np.concatenate([group, coverage[capped], hazard_group[shares_hazard]])
    least_group = ragged.connected(starts, ends)[:count]
    _, site = np.unique(least_group, return_inverse=True)
    return items.with_columns(site=site)


def portfolio(items: pl.DataFrame) -> pl.DataFrame:
    """One row for each site, in order. A label is null where the site's items differ in it."""
    # Items that are one coverage under several perils hold its value once.
    first_of_coverage = pl.struct("site", "coverage_id").is_first_distinct()
    value = pl.when(first_of_coverage).then("tiv").otherwise(0.0)
    return (
        items.with_columns(value=value, vulnerability_id="stated_id")
        .group_by("site")
        .agg(
            [_if_constant(pl.col(label)) for label in LABELS],
            value=pl.col("value").sort().sum(),
            risk_id=pl.col("group_id").min().cast(pl.String),
        )
        .sort("site")
        .select("risk_id", "value", *LABELS)
    )


def _if_constant(column: pl.Expr) -> pl.Expr:
    return pl.when(column.min() == column.max()).then(column.first())
