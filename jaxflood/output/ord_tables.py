"""Open Results Data (ORD) tables, with the columns and codes that Oasis writes."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import EVENT

SUMMARY_ID = 1  # of the whole portfolio; the segments follow
# Values of EPCalc:
MEAN_DAMAGE = 1  # levels of mean losses
FULL_UNCERTAINTY = 2  # quantiles of a year's loss
PER_SAMPLE_MEAN = 3  # what our estimate estimates
EP_TYPES = {"oep": {"estimate": 1, "tvar_estimate": 2}, "aep": {"estimate": 3, "tvar_estimate": 4}}
# The two values of SampleType. The first takes each event at the mean that the model's own software
# reports, which need not be the exact one. The second is the limit of endlessly many samples.
ANALYTICAL = 1
SAMPLED = 2

_MOMENTS = (
    "ChanceOfLoss", "MeanLoss", "SDLoss", "MaxLoss",
    "FootprintExposure", "MeanImpactedExposure", "MaxImpactedExposure",
)  # fmt: skip
MELT = ("EventId", "SummaryId", "SampleType", "EventRate", *_MOMENTS)
MPLT = (
    "Period", "PeriodWeight", "EventId", "Year", "Month", "Day", "Hour", "Minute",
    "SummaryId", "SampleType", *_MOMENTS,
)  # fmt: skip


def summary_info(segments: Sequence[str]) -> pl.DataFrame:
    """Which segment each SummaryId is. The first, with no label, is the whole portfolio."""
    labels = pl.Series("segment", [None, *segments], pl.String)
    return labels.to_frame().with_row_index("SummaryId", SUMMARY_ID)


def ept(levels: pl.DataFrame, curve: str, segments: Sequence[str] = ()) -> pl.DataFrame:
    """The exceedance probability table. As in Oasis, a period past the catalogue is left out."""
    if "curve" not in levels:
        levels = levels.with_columns(curve=pl.lit(curve))
    if "segment" not in levels:
        levels = levels.with_columns(segment=pl.lit(None, pl.String))
    levels = levels.drop_nulls("estimate").join(
        summary_info(segments), on="segment", nulls_equal=True
    )
    tables = [
        levels.filter(curve=curve_name).select(
            pl.col("SummaryId").cast(pl.Int32),
            EPCalc=PER_SAMPLE_MEAN,
            EPType=ep_type,
            ReturnPeriod=pl.col("return_period").cast(pl.Float64),
            Loss=pl.col(column),
        )
        for curve_name, ep_types in EP_TYPES.items()
        for column, ep_type in ep_types.items()
        if column in levels
    ]
    keys = ["SummaryId", "EPType", "ReturnPeriod"]
    return pl.concat(tables).unique(keys).sort(keys, descending=[False, False, True])


def alt(parts: Sequence[Summary], after: float | None = None) -> pl.DataFrame:
    """The average loss table, of the whole and then of each segment.

    `after` is the whole's average loss after treaties, which then takes the place of its own.
    """
    tables = []
    for summary_id, summary in enumerate(parts, SUMMARY_ID):
        table = _average_losses(summary, summary_id)
        if summary_id == SUMMARY_ID and after is not None:
            sampled = table.filter(SampleType=SAMPLED)
            table = sampled.with_columns(MeanLoss=after, SDLoss=pl.lit(None, pl.Float64))
        tables.append(table)
    return pl.concat(tables)


def _average_losses(summary: Summary, summary_id: int) -> pl.DataFrame:
    """The mean and SD of a year's loss, for each SampleType."""
    years = summary.years
    chances = summary.chances
    excess = summary.by_year["nominal"].to_numpy()
    nominal_means = summary.by_year["mean"].to_numpy() + excess
    nominal_aal = summary.aal + excess @ chances
    chance_of_no_row = max(1 - chances.sum(), 0)
    variance = (nominal_means - nominal_aal) ** 2 @ chances + chance_of_no_row * nominal_aal**2
    nominal_sd = math.sqrt(variance * years / (years - 1)) if years > 1 else None
    return pl.DataFrame(
        {
            "SummaryId": summary_id,
            "SampleType": [ANALYTICAL, SAMPLED],
            "MeanLoss": [nominal_aal, summary.aal],
            "SDLoss": [nominal_sd, summary.sd],
        }
    )


def mplt(parts: Sequence[Summary], samples: int = 1) -> pl.DataFrame:
    """The moment period loss table, of the whole and then of each segment.

    Where a catalogue's `samples` were pooled, those of each period get consecutive numbers.
    """
    rows = _occurrences(parts)
    if samples > 1:
        label = pl.col("Period")  # such as "7/2"
        period = label.str.extract(r"^(\d+)/\d+$").cast(pl.Int64, strict=False)
        sample = label.str.extract(r"/(\d+)$").cast(pl.Int64)
        number = (period - 1) * samples + (sample - 1) % samples + 1
        rows = rows.with_columns(Period=pl.coalesce(number.cast(pl.String), label))
    return _with_columns(rows, MPLT)


def melt(parts: Sequence[Summary]) -> pl.DataFrame:
    """The moment event loss table. An event's loss is the mixture of its occurrences' losses."""
    weight = pl.col("PeriodWeight")
    mean = pl.col("MeanLoss")
    sd = pl.col("SDLoss")
    chance = pl.col("ChanceOfLoss")

    def average(figure: pl.Expr) -> pl.Expr:
        return (figure * weight).sum() / weight.sum()

    rows = _occurrences(parts).drop_nulls("EventId").filter(weight > 0)
    events = rows.group_by("EventId", "SummaryId", "SampleType", maintain_order=True).agg(
        MeanLoss=average(mean),
        MaxLoss=pl.max("MaxLoss"),
        ChanceOfLoss=pl.when(chance.null_count() == 0).then(average(chance)),
        SDLoss=average(sd**2 + (mean - average(mean)) ** 2).sqrt(),
        EventRate=weight.sum(),
    )
    sampled_sd = pl.when(pl.col("SampleType") == SAMPLED).then(sd).otherwise(0.0)
    return _with_columns(events.with_columns(SDLoss=sampled_sd), MELT)


def _with_columns(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Exactly these columns. What a summary does not hold, such as dates, is left empty."""
    empty = {name: pl.lit(None, pl.Float64) for name in names if name not in frame}
    return frame.with_columns(**empty).select(names)


def _occurrences(parts: Sequence[Summary]) -> pl.DataFrame:
    return pl.concat(
        _occurrences_of(summary, summary_id) for summary_id, summary in enumerate(parts, SUMMARY_ID)
    )


def _occurrences_of(summary: Summary, summary_id: int) -> pl.DataFrame:
    """A row of each SampleType, for each event of each year that can have a loss."""
    if summary.factors:
        chance_above_minimum = None  # under correlation the chances of no loss do not multiply
    else:
        # Subtracting from 0 avoids a negative zero.
        chance_above_minimum = 0 - np.expm1(summary.cells["log_floor"].to_numpy())
    cells = summary.cell_cumulants.with_columns(
        chance=chance_above_minimum, weight=summary.chances[summary.year_of_cell]
    )
    sampled = cells.filter(pl.col("high") > 0).select(
        Period="year",
        PeriodWeight="weight",
        EventId=EVENT.replace("", None),
        SummaryId=summary_id,
        SampleType=SAMPLED,
        ChanceOfLoss=pl.when(pl.col("low") > 0).then(1.0).otherwise("chance"),
        MeanLoss="mean",
        SDLoss=pl.col("variance").sqrt(),
        MaxLoss="high",
        nominal_mean=pl.col("mean") + pl.col("nominal"),
    )
    analytical = sampled.with_columns(
        SampleType=ANALYTICAL, ChanceOfLoss=0.0, MeanLoss="nominal_mean", SDLoss=0.0
    )
    both = pl.concat([analytical.with_row_index(), sampled.with_row_index()])
    return both.sort("index", "SampleType")
