"""Sorting sites into kinds, so that the work on sites that are alike is done once.

A *member* is those of a site's items that differ only in value. Sites of one *shape* have as many
members, in the same capped coverages. Within a shape, sites of one *form* differ only in their
members' values, areaperils and amplification; those of one *kind*, only in the values; and those
of one *mix* have their values in the same ratio.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.losses.oasis.curves import DAYS
from jaxflood.losses.oasis.hits import Links
from jaxflood.numerics import ragged
from jaxflood.readers.oasis.streaming.sites import VALUED

MAX_KIND = 512  # sites, so that a batch can always be cut between kinds
UNCAPPED = -1
SLOT = ["hazard_group_id", "hazard_factor", "hazard_rho"]  # these fix the uniform of the hazard
MEMBER = [
    *SLOT,
    "areaperil_id",
    "vulnerability_id",
    "damage_factor",
    "damage_rho",
    "amplification_id",
    "group_id",
    "capped_coverage",
    "lone_item",
]


class Shape(NamedTuple):
    """All the sites of one shape, in order of kind."""

    coverages: list[np.ndarray]
    """The members of each capped coverage."""
    # For each kind and member, as in `Hits`:
    vulnerability: np.ndarray
    amplification: np.ndarray
    damage: Links
    hazard: Links
    slot: np.ndarray
    twin: np.ndarray
    area: np.ndarray
    # For each kind, its form and its run of sites:
    form: np.ndarray
    first: np.ndarray
    number: np.ndarray
    # For each site, its position in the portfolio, its total value and its mix:
    risk: np.ndarray
    size: np.ndarray
    mix: np.ndarray
    # For each mix, member and unit of damage: the loss from one unit, as a share of `size`.
    weight: np.ndarray

    @property
    def members(self) -> int:
        return self.area.shape[1]


def sort_into_kinds(members: pl.DataFrame) -> list[Shape]:
    """The sites that have a value, from the rows of `list_members`."""
    members = members.drop("item_id", "member")
    shapes = []
    for (width,), rows in members.group_by("width", maintain_order=True):
        # Each column becomes a matrix of sites by members.
        columns = {column.name: column.to_numpy().reshape(-1, width) for column in rows}
        coverage = columns["capped_coverage"]
        first_in_coverage = np.where(
            coverage == UNCAPPED, UNCAPPED, ragged.first_equal_column(coverage)
        )
        # Sites of one group are kept apart from the others, as their moments are simpler.
        several_groups = (columns["group_id"] != columns["group_id"][:, :1]).any(axis=1)
        _, shape = ragged.distinct(np.column_stack([several_groups, first_in_coverage]))
        for sites in ragged.partition(shape):
            of_shape = {name: matrix[sites] for name, matrix in columns.items()}
            coverages = _capped_coverages(first_in_coverage[sites[0]])
            shapes.append(_make_shape(of_shape, coverages))
    return shapes


def list_members(
    items: pl.DataFrame, areaperils: pl.Series, *, absolute: bool, by_item: bool
) -> pl.DataFrame:
    """One row for each member, in order of site, with its place there as `member`.

    `absolute` says whether any damage is an amount of money. A capped item is a member by itself,
    and so is any with `by_item`. Such a member has an `item_id`.
    """
    # Only absolute damage depends on the number of items. Without it, there are fewer mixes.
    item_count = pl.col("items") if absolute else pl.lit(0)
    # Sorting by what is alike from site to site, before the ids, leaves fewer forms.
    least_function = pl.col("vulnerability_id").min().over("site", "hazard_group_id")
    members = (
        items.filter(VALUED)
        .with_columns(
            capped_coverage=pl.when("capped").then("coverage_id"),
            lone_item=pl.when(pl.col("capped") | by_item).then("item_id"),
        )
        .group_by("site", *MEMBER)
        .agg(pl.col("tiv").sort().sum(), items=pl.len())
        .sort("site", least_function, *MEMBER)
        .rename({"lone_item": "item_id"})
    )
    return members.with_columns(
        pl.col("capped_coverage").cast(pl.Int64).fill_null(UNCAPPED),
        items=item_count,
        slot=pl.struct(SLOT).rle_id(),
        twin=pl.struct(*SLOT, "areaperil_id").rle_id(),
        member=pl.int_range(pl.len()).over("site"),
        width=pl.len().over("site"),
        area=areaperils.search_sorted(members["areaperil_id"]),
    )


def _capped_coverages(first_in_coverage: np.ndarray) -> list[np.ndarray]:
    """The members of each capped coverage of one site."""
    coverages = ragged.partition(first_in_coverage)
    return [members for members in coverages if first_in_coverage[members[0]] != UNCAPPED]


def _make_shape(columns: dict[str, np.ndarray], coverages: list[np.ndarray]) -> Shape:
    tiv = columns["tiv"]
    size = tiv.sum(axis=1)
    # The loss from one unit of relative damage, of absolute damage and of duration.
    weight = np.stack([tiv, columns["items"], tiv / DAYS], axis=-1) / size[:, None, None]
    mix_weights, mix = ragged.distinct(weight.reshape(len(size), -1))

    damage = Links(
        leader=ragged.first_equal_column(columns["group_id"]),
        factor=columns["damage_factor"],
        rho=columns["damage_rho"],
    )
    hazard = Links(
        leader=ragged.first_equal_column(columns["hazard_group_id"]),
        factor=columns["hazard_factor"],
        rho=columns["hazard_rho"],
    )
    vulnerability = columns["vulnerability_id"]
    amplification = columns["amplification_id"]
    _, form = ragged.distinct(np.hstack([vulnerability, *damage, *hazard]))
    _, kind = ragged.distinct(np.hstack([form[:, None], columns["area"], amplification]))

    order = np.argsort(kind, kind="stable")
    counts = np.bincount(kind)
    place_in_kind = ragged.ranges(np.zeros_like(counts), counts)
    first = np.flatnonzero(place_in_kind % MAX_KIND == 0)  # a large kind becomes several
    example = order[first]
    return Shape(
        coverages=coverages,
        vulnerability=vulnerability[example],
        amplification=amplification[example],
        damage=damage.take(example),
        hazard=hazard.take(example),
        slot=ragged.first_equal_column(columns["slot"][example]),
        twin=ragged.first_equal_column(columns["twin"][example]),
        area=columns["area"][example],
        form=form[example],
        first=first,
        number=np.diff(first, append=len(order)),
        risk=columns["site"][order, 0],
        size=size[order],
        mix=mix[order],
        weight=mix_weights.reshape(-1, *weight.shape[1:]),
    )
