"""Each risk's average annual loss with its place, for the report's map and for a GIS."""

import numpy as np
import polars as pl

from jaxflood.engines.base import Engine
from jaxflood.model.model import Model
from jaxflood.model.periods import PeriodModel
from jaxflood.output.report_figures import RiskAverages
from jaxflood.readers.maps import layers
from jaxflood.readers.maps.extra import has_extra

_COORDINATES = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long", "lng")}


def risk_averages(engine: Engine, notes: list[str]) -> RiskAverages:
    """One more pass over the rows, if the run is of depths or maps, or its risks have places."""
    model = engine.model
    nothing = RiskAverages(table=None, places=None, layer=None)
    if model is None:
        return nothing
    places = _coordinates(model.portfolio)
    has_depths = model.deeper is not None
    is_listed = has_depths or isinstance(model, PeriodModel) or model.provenance.geometry
    averages = engine.average_by_risk() if is_listed or places is not None else None
    if averages is None:
        return nothing
    if not np.isclose(averages.sum(), engine.source.aal, rtol=1e-6, atol=0):
        notes.append("There is no map: the risks' losses do not add up to this run's.")
        return nothing

    if places is not None:
        places = places.with_columns(aal=averages)
    if not is_listed:
        return nothing._replace(places=places)
    table = model.portfolio.select("risk_id", "value").with_columns(aal=averages)
    if model.basis.as_given:
        table = table.drop("value")
    return RiskAverages(table=table, places=places, layer=_layer(model, table, places))


def _coordinates(portfolio: pl.DataFrame) -> pl.DataFrame | None:
    headers = {header.strip().casefold(): header for header in portfolio.columns}
    coordinates = {}
    for name, spellings in _COORDINATES.items():
        present = [headers[spelling] for spelling in spellings if spelling in headers]
        if not present:
            return None
        coordinates[name] = pl.col(present[0]).cast(pl.String).str.strip_chars()
    with_points = portfolio.select(**coordinates).select(pl.all().str.replace(",", "."))
    return with_points.cast(pl.Float64, strict=False)


def _layer(model: Model, table: pl.DataFrame, places: pl.DataFrame | None) -> bytes | None:
    """The table as a GeoPackage, on the portfolio's own geometry or else on its coordinates."""
    if not has_extra():
        return None
    geometry = model.provenance.geometry
    if geometry:
        return layers.geopackage("risk_aal", table, model.portfolio[geometry.header], geometry.crs)
    if places is None:
        return None
    points = layers.points(places["longitude"].to_numpy(), places["latitude"].to_numpy())
    return layers.geopackage("risk_aal", table, points, layers.LONGITUDE_LATITUDE)
