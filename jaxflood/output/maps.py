"""The report's map of where the average annual loss arises."""

from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator

from jaxflood.output import plots

SQUARES = 48  # along the longer side
LATITUDE = pl.col("latitude")
LONGITUDE = pl.col("longitude")


class Map(NamedTuple):
    """The average annual loss of risks, summed over the squares of a grid."""

    squares: pl.DataFrame  # the `latitude`, `longitude` and `aal` of each that holds a risk
    unplaced: pl.DataFrame  # the risks with no usable coordinates

    @classmethod
    def of(cls, places: pl.DataFrame) -> "Map":
        """From the `latitude`, `longitude` and `aal` of each risk."""
        on_earth = LATITUDE.is_between(-90, 90) & LONGITUDE.is_between(-180, 360)
        known = (LONGITUDE != 0) | (LATITUDE != 0)  # OED writes 0, 0 for an unknown place
        usable = on_earth & known
        return cls(squares=_sum_by_square(places.filter(usable)), unplaced=places.remove(usable))

    def plot(self, ax: Axes) -> Axes:
        ax = plots.styled(ax, "")
        no_loss = self.squares.filter(pl.col("aal") <= 0)
        ax.scatter(no_loss["longitude"], no_loss["latitude"], s=5, color="0.75", linewidths=0)
        self._plot_losses(ax)
        mean_latitude = self.squares["latitude"].to_numpy().mean()
        ax.set_aspect(1 / max(np.cos(np.radians(mean_latitude)), 0.05), adjustable="datalim")
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(nbins=6)
        ax.set(xlabel="Longitude", ylabel="Latitude")
        return ax

    def _plot_losses(self, ax: Axes) -> None:
        """A dot for each square that has a loss, with its area and colour by that loss."""
        with_loss = self.squares.filter(pl.col("aal") > 0)
        if with_loss.is_empty():
            return
        aal = with_loss["aal"].to_numpy()
        largest = aal.max()
        palest = np.clip(aal.min(), largest / 1000, largest / 10)
        largest_area = np.clip(12_000 / len(self.squares), 50, 300)
        dots = ax.scatter(
            with_loss["longitude"],
            with_loss["latitude"],
            s=8 + largest_area * aal / largest,
            c=aal,
            cmap="viridis_r",
            norm=LogNorm(palest, largest, clip=True),
            linewidths=0,
        )
        bar = ax.figure.colorbar(dots, ax=ax, label="Average annual loss", shrink=0.8)
        bar.set_ticks(LogLocator(subs=(1, 3)))
        bar.minorticks_off()
        plots.money_ticks(bar.ax.yaxis)


def _sum_by_square(places: pl.DataFrame) -> pl.DataFrame:
    """Each square stands at the mean place of its risks. The largest losses are last, on top."""
    wrapped = LONGITUDE % 360
    spans_date_line = _extent(wrapped) < _extent(LONGITUDE) - 1
    places = places.with_columns(pl.when(spans_date_line).then(wrapped).otherwise(LONGITUDE))

    easting = LONGITUDE * LATITUDE.mean().radians().cos()  # in degrees of latitude
    side = pl.max_horizontal(_extent(easting), _extent(LATITUDE), 1e-9) / SQUARES
    by_square = places.group_by(
        column=(easting / side).floor(), row=(LATITUDE / side).floor(), maintain_order=True
    )
    return by_square.agg(LATITUDE.mean(), LONGITUDE.mean(), pl.sum("aal")).sort("aal")


def _extent(coordinate: pl.Expr) -> pl.Expr:
    return coordinate.max() - coordinate.min()
