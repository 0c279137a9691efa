"""What a report shows beyond the result itself. It is worked out only when one is made."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.output.rows import Row, Rows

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


class ReportFigures(NamedTuple):
    curves: dict[CurveKey, Rows]
    """The levels at many periods."""
    levels: dict[CurveKey, RowsByPeriod]
    """The same by period, but with the result's own rows where it has them."""
    headline: Row | None
    """The result's row at 200 years, or else at the longest period, with its TVaR."""
    sd: float | None
    """Of a year's total loss."""
    yearly: np.ndarray | None
    """After treaties, the mean total of each year of the summary."""
    risks: RiskAverages
    notes: list[str]
    """Why something is missing."""
