"""Aggregate vulnerabilities: mixtures of functions, weighted by areaperil."""

from pathlib import Path

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import checks, files, layouts, records
from jaxflood.readers.oasis.reading_log import ReadingLog

MAX_ROWS = 50_000_000  # of the members of all the distinct mixtures
ID = "vulnerability_id"
MEMBER = "member"
PLACE = ["areaperil_id", ID]  # a function on an areaperil
RECIPE = [MEMBER, "share", "weighted"]  # places with the same recipe share a mixture
SHORTFALL = (
    "An aggregate vulnerability has no weights on some areaperil, and members that list different "
    "intensities. As in Oasis, its probabilities then fall short of 1, which extends its last bin."
)


def read_shares(folder: Path, items: pl.DataFrame, log: ReadingLog) -> pl.DataFrame | None:
    """For each areaperil and aggregate in use, each `member` and its `share`, if there are any.

    Where no member has a weight, they are not `weighted`, and have equal shares.
    """
    path = files.find(folder, "aggregate_vulnerability.bin", "aggregate_vulnerability.csv")
    if path is None:
        return None
    definitions = records.read(path, layouts.AGGREGATES).select(
        "row", member=ID, vulnerability_id="aggregate_vulnerability_id"
    )
    members = items.select(PLACE).unique().join(definitions, on=ID)
    if members.is_empty():
        return None
    weight_file = files.find(folder, "weights.bin", "weights.csv")
    if weight_file is None:
        raise InputError(
            f"{path}: items use the aggregate vulnerability {members[ID].min()!r}, but there is no "
            "weights.bin or weights.csv beside it. Copy the model's there."
        )
    weights = _read_weights(weight_file, members)
    log.files += [path, weight_file]

    weight = pl.col("weight").cast(pl.Float64).fill_null(0)
    total = weight.sum().over(PLACE)
    equal_share = 1 / pl.len().over(PLACE)
    share = pl.when(total > 0).then(weight / total).otherwise(equal_share)
    return (
        members.join(weights, on=["areaperil_id", MEMBER], how="left")
        .sort(*PLACE, "row")
        .select(*PLACE, MEMBER, weighted=total > 0, share=share)
    )


def functions_used(items: pl.DataFrame, shares: pl.DataFrame | None) -> pl.Series:
    """The ids that the vulnerability file must hold."""
    if shares is None:
        return items[ID].unique()
    plain_items = items.join(shares, on=ID, how="anti")
    return pl.concat([plain_items[ID], shares[MEMBER]]).unique()


def mix(
    items: pl.DataFrame, rows: pl.DataFrame, *, shares: pl.DataFrame, source: Path
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Items and vulnerability rows in which each distinct mixture is a function of its own."""
    places = _number_mixtures(shares, below=min([0, *rows[ID].unique()]))
    ingredients = (
        places.select("mixture", *RECIPE)
        .unique("mixture", maintain_order=True)
        .explode(RECIPE)
        .filter(pl.col("share") > 0)
    )
    functions = rows.select("intensity_bin_id", "damage_bin_id", "probability", member=ID)
    _refuse_too_many_rows(ingredients, functions, source)
    mixed_rows = _mixed_rows(ingredients, functions)

    items = (
        items.join(places.select(*PLACE, "mixture"), on=PLACE, how="left", maintain_order="left")
        .with_columns(pl.coalesce("mixture", ID).alias(ID))
        .drop("mixture")
    )
    plain_rows = rows.join(items, on=ID, how="semi").select(mixed_rows.columns)
    return items, pl.concat([plain_rows, mixed_rows], how="vertical_relaxed")


def _read_weights(path: Path, members: pl.DataFrame) -> pl.DataFrame:
    """The `weight` of each `member` on each areaperil where it is in use."""
    weights = records.read(path, layouts.WEIGHTS)
    weights = weights.join(members, left_on=PLACE, right_on=["areaperil_id", MEMBER], how="semi")
    weights = checks.drop_repeats(path, weights.sort("row"), PLACE)
    return weights.drop("row").rename({ID: MEMBER})


def _number_mixtures(shares: pl.DataFrame, below: int) -> pl.DataFrame:
    """Each place's recipe, and the id of its `mixture`, which is less than `below`."""
    places = shares.group_by(PLACE, maintain_order=True).agg(RECIPE).with_row_index()
    first_alike = pl.col("index").cast(pl.Int64).min().over(RECIPE)
    return places.with_columns(mixture=(pl.lit(below) - 1 - first_alike).cast(pl.Int32))


def _refuse_too_many_rows(ingredients: pl.DataFrame, functions: pl.DataFrame, source: Path) -> None:
    sizes = functions.group_by(MEMBER).agg(pl.len().cast(pl.Int64))
    if ingredients.join(sizes, on=MEMBER)["len"].sum() > MAX_ROWS:
        raise InputError(
            f"{source}: the {ingredients['mixture'].n_unique():,} distinct mixtures of the "
            f"aggregate vulnerabilities need over {MAX_ROWS:,} rows. Round the weights, so that "
            "more areaperils share them."
        )


def _mixed_rows(ingredients: pl.DataFrame, functions: pl.DataFrame) -> pl.DataFrame:
    """The vulnerability rows of the mixtures.

    At an intensity that only other members list, a weighted member falls in damage bin 1.
    One that is not weighted adds nothing, which leaves the mixture short of probability.
    """
    member_intensities = functions.select(MEMBER, "intensity_bin_id").unique(maintain_order=True)
    mixture_intensities = (
        ingredients.join(member_intensities, on=MEMBER)
        .select("mixture", "intensity_bin_id")
        .unique()
    )
    damage_bin = pl.col("damage_bin_id").fill_null(1)
    probability = pl.col("probability").fill_null(1) * pl.col("share")
    return (
        ingredients.join(mixture_intensities, on="mixture", maintain_order="left")
        .join(functions, on=[MEMBER, "intensity_bin_id"], how="left", maintain_order="left")
        .filter(pl.col("weighted") | pl.col("probability").is_not_null())
        .group_by(pl.col("mixture").alias(ID), "intensity_bin_id", damage_bin)
        .agg(probability.sort().sum())  # sorted, so that the rounding is the same in every run
    )
