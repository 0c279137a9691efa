"""Which items load on which common factor, for damage and for hazard, and the warnings due."""

from pathlib import Path

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.settings.choices import RunSettings
from jaxflood.readers.oasis.streaming.sites import VALUED

MAX_RHO = 1 - 1e-12  # stands for 1, so that a normal variable keeps some spread


def with_factors(
    items: pl.DataFrame, settings: RunSettings, *, ignore: bool
) -> tuple[pl.DataFrame, list[str]]:
    """Add `damage_rho`, `damage_factor`, `hazard_rho` and `hazard_factor`, 0 where they are idle.

    Also name which of "damage" and "hazard" correlation is lost because the user chose to `ignore`
    it. What the run itself turns off is no part of the model, and so is not named.
    """
    matters = {"damage": VALUED, "hazard": VALUED & pl.col("uncertain")}
    off_in_run = {"damage": settings.ignore_correlation, "hazard": settings.ignore_haz_correlation}
    group = pl.col("peril_correlation_group").cast(pl.Int64)
    ignored = []
    for draw in ("damage", "hazard"):
        stated = pl.col(f"{draw}_correlation_value").cast(pl.Float64).clip(0, MAX_RHO)
        rho = pl.when(matters[draw]).then(stated).otherwise(0.0)
        if ignore and not off_in_run[draw] and items.select((rho > 0).any()).item():
            ignored.append(draw)
        if ignore or off_in_run[draw]:
            rho = pl.lit(0.0)
        factor = pl.when(rho > 0).then(group).otherwise(0)
        items = items.with_columns(rho.alias(f"{draw}_rho"), factor.alias(f"{draw}_factor"))
    return items, ignored


def greatest_by_factor(items: pl.DataFrame) -> dict[int, float]:
    """The greatest correlation of each factor. Oasis draws one for both hazard and damage."""
    rho = pl.max_horizontal("damage_rho", "hazard_rho")
    greatest = items.filter(rho > 0).group_by("peril_correlation_group").agg(rho.max())
    return dict(sorted(greatest.rows()))


def check(
    items: pl.DataFrame, source: Path | None, *, ignored: list[str], correlations: dict[int, float]
) -> list[str]:
    """The warnings about the correlations file. Refuse a factor that Oasis would not draw."""
    if source is None:
        return [
            "The run has no correlations file, so groups are taken to be independent, each with "
            "one draw of the hazard. Correlation can make real intervals many times wider."
        ]
    if correlations and min(correlations) < 1:
        raise InputError(
            f"{source}: peril_correlation_group {min(correlations)} has a correlation value above "
            "0, but Oasis draws factors only for groups 1 and up. Number the groups from 1."
        )
    warnings = [
        f"The {draw} correlation in {source.name} is ignored: groups are taken to be "
        "independent. Correlation can make real intervals many times wider."
        for draw in ignored
    ]
    if correlations and (items["peril_correlation_group"] < 1).any():
        warnings.append(
            f"{source.name} has a peril_correlation_group below 1, which makes Oasis 2.5.8 use one "
            "factor for all groups and events. Here each has its own, so results will differ. "
            "Number the groups from 1."
        )
    return warnings
