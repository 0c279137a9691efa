"""What a report shows beyond the result itself. It is worked out only when one is made."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.output.rows import Row

RowsByPeriod = dict[float, Row]


class CurveKey(NamedTuple):
    perspective: str
    curve: str


class RiskAverages(NamedTuple):
    """Each risk's average annual loss, before any treaties."""

    table: pl.DataFrame | None
    """Its `risk_id`, `value` and `aal`."""
    places: pl.DataFrame | None
    """Its `latitude`, `longitude` and `aal`."""
    layer: bytes | None
    """The table as a GeoPackage."""


class KeyFigures(NamedTuple):
    """What the first page says of one perspective."""

    aal: float
    aal_error: float | None
    """From the catalogue's finite number of years."""
    sd: float | None
    """Of a year's total loss."""
    headline: Row | None
    """The level's row at 200 years, or else at the longest period, with its TVaR."""


class ReportFigures(NamedTuple):
    levels: dict[CurveKey, RowsByPeriod]
    """At many periods, with the result's own rows where it has them."""
    key_figures: dict[str, KeyFigures]
    """By perspective, from ground-up to net."""
    has_unused_treaties: bool
    """Whether the input has treaties of its own, which the run did not ask for."""
    has_sampled_summary: bool
    """Under accounts the summary is of draws, and so does not know the most possible loss."""
    yearly: np.ndarray | None
    """After treaties, the mean total of each year of the summary."""
    risks: RiskAverages
    notes: list[str]
    """Why something is missing."""
