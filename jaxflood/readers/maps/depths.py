"""From flood maps and buildings to a table of depths."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.source import InputTable
from jaxflood.numerics import ragged
from jaxflood.readers.base import is_path
from jaxflood.readers.formats import units
from jaxflood.readers.formats.columns import key
from jaxflood.readers.hazard.schemas import COLUMN_NAMES, tidy_headers
from jaxflood.readers.maps import buildings as building_table
from jaxflood.readers.maps import checks, map_list
from jaxflood.readers.maps.buildings import LOWEST_GROUND, Buildings, read_buildings
from jaxflood.readers.maps.climada import Hazard, is_climada
from jaxflood.readers.maps.map_list import MapList, only_band, read_map_list
from jaxflood.readers.maps.rasters import CellsByBlock, Raster, is_url

_PLACES = 6  # to which a depth in metres is written


class Samples(NamedTuple):
    """One map's values, as it stores them, with the share of a building that each covers."""

    name: str
    unit: float | None
    building: np.ndarray
    stored: np.ndarray
    share: np.ndarray


@dataclass(eq=False)
class Extraction:
    """The maps and the buildings, opened and checked. No cell has been read."""

    maps: MapList | Hazard
    buildings: Buildings
    ground: Raster | None
    depth_unit: str | None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def open(
        cls,
        maps: Any,
        portfolio: Any,
        *,
        ground: str | os.PathLike | None,
        columns: Mapping[str, str],
        decimal: str | None,
        depth_unit: str | None,
    ) -> "Extraction":
        chosen = _chosen_headers(columns)
        listed: MapList | Hazard
        if is_path(maps) and not is_url(maps) and is_climada(os.path.expanduser(maps)):
            listed = Hazard.read(os.path.expanduser(maps))
        else:
            listed = read_map_list(maps, chosen, decimal)
        buildings = read_buildings(portfolio, chosen, decimal, with_ground=ground is None)
        ground_raster = None
        if ground is not None:
            ground_raster = Raster.of(only_band(os.path.expanduser(ground)), is_alone=True)
        extraction = cls(listed, buildings, ground_raster, depth_unit)
        extraction._check(chosen)
        return extraction

    def _check(self, chosen: Mapping[str, str]) -> None:
        buildings = self.buildings
        headers = list(buildings.table.source.headers)
        if isinstance(self.maps, MapList):
            headers += self.maps.headers
        for name, header in chosen.items():
            if header and key(header) not in map(key, headers):
                raise InputError(f"--column {name}={header}: no table has a column {header!r}.")
        self.warnings += buildings.warnings
        if isinstance(self.maps, MapList):
            self.warnings += self.maps.warnings
        self.warnings += checks.projection_warnings(self._rasters, buildings)
        if isinstance(self.maps, Hazard) and not buildings.places.crs:
            self.warnings.append(
                f"{buildings.table.name} states no projection. It is taken to have that of "
                f"{self.maps.name}."
            )
        if buildings.ground is not None:
            self.warnings.append(
                f"{buildings.table.name} has the column {buildings.used['ground_elevation']!r}, "
                "so the maps are taken to hold water levels. If they hold depths, add "
                "--column ground_elevation=none."
            )

    @property
    def _rasters(self) -> list[Raster]:
        rasters = self.maps.rasters if isinstance(self.maps, MapList) else []
        return [*rasters, self.ground] if self.ground else rasters

    @property
    def tables(self) -> list[InputTable]:
        """What was made of each file."""
        tables = []
        if isinstance(self.maps, Hazard):
            events = self.maps.floods.height
            tables.append(InputTable(file=self.maps.name, kind="CLIMADA hazard", rows=events))
        elif self.maps.account:
            tables.append(self.maps.account)
        for raster in self._rasters:
            kind = "ground raster" if raster is self.ground else "flood map"
            if raster.unit:
                kind += f", in {units.length_name(raster.unit)}"
            tables.append(InputTable(file=raster.band.file, kind=kind))
        ground_unit = None if self.buildings.ground is None else self.buildings.ground_unit
        by_file = {table.file: table for table in tables}
        return [*by_file.values(), self.buildings.account(ground_unit)]

    @property
    def files(self) -> list[Path]:
        return [Path(table.file) for table in self.tables]

    def depths(self, progress: Callable[[float], None]) -> pl.DataFrame:
        """A row for each depth of each building that a map floods."""
        buildings = self.buildings
        stated = self._stated_units()
        default_unit, unit_warnings = units.unstated_length(stated, self.depth_unit)
        self.warnings += unit_warnings
        ground = self._ground_elevations(default_unit)
        floods = self.maps.floods

        is_inside = np.zeros(buildings.count, bool)
        pieces = []
        frequent: tuple[str, np.ndarray] | None = None
        for number, samples in enumerate(self._samples(is_inside)):
            depth = self._depths_of(samples, default_unit, ground)
            wet = _wet_rows(samples, depth)
            pieces.append(wet.with_columns(flood=pl.lit(number, pl.Int32)))
            if "return_period" in floods:
                mean = np.bincount(wet["building"], wet["depth"] * wet["share"], buildings.count)
                if frequent:
                    frequent_name, frequent_mean = frequent
                    self.warnings += checks.drier_warnings(
                        samples.name, mean, frequent_name, frequent_mean, buildings
                    )
                frequent = samples.name, mean
            progress((number + 1) / floods.height)
        first_map = next(iter(stated))
        self.warnings += checks.outside_warnings(is_inside, buildings, first_map)

        rows = pl.concat(pieces)
        has_unit = self.depth_unit or any(stated.values())
        figures = [rows["depth"].alias("depth_m" if has_unit else "depth")]
        if (rows["share"] < 1).any():
            figures.append(rows["share"].alias("probability"))
        return floods[rows["flood"]].hstack(buildings.ids[rows["building"]]).hstack(figures)

    def _stated_units(self) -> dict[str, float | None]:
        stated = {self.maps.name: self.maps.unit} if isinstance(self.maps, Hazard) else {}
        stated |= {raster.name: raster.unit for raster in self._rasters}
        if self.buildings.ground is not None:
            header = self.buildings.used["ground_elevation"]
            stated[f"column {header!r} of {self.buildings.table.name}"] = self.buildings.ground_unit
        return stated

    def _samples(self, is_inside: np.ndarray) -> Iterator[Samples]:
        """Each map's values. The buildings that any map covers are marked in `is_inside`."""
        if isinstance(self.maps, Hazard):
            nearest = self.maps.nearest(self.buildings.places)
            is_inside |= nearest >= 0
            events = zip(self.maps.floods["event_id"], self.maps.events(nearest), strict=True)
            for event, flooded in events:
                name = f"{self.maps.name}, event {event}"
                yield Samples(
                    name, self.maps.unit, flooded.building, flooded.intensity, flooded.fraction
                )
            return
        for raster, cells in _with_cells(self.maps.rasters, self.buildings):
            is_inside[cells.building] = True
            yield Samples(raster.name, raster.unit, cells.building, raster.read(cells), cells.share)

    def _ground_elevations(self, default_unit: float) -> np.ndarray | None:
        """In metres. A building stands level, so a footprint takes the mean of its cells."""
        buildings = self.buildings
        if self.ground is None:
            if buildings.ground is None:
                return None
            elevation = buildings.ground * (buildings.ground_unit or default_unit)
            return np.where(buildings.ground > LOWEST_GROUND, elevation, np.nan)
        cells = CellsByBlock.of(self.ground, buildings)
        elevation = self.ground.read(cells) * (self.ground.unit or default_unit)
        known = elevation > LOWEST_GROUND
        building = cells.building[known]
        total = np.bincount(building, (cells.share * elevation)[known], buildings.count)
        share = np.bincount(building, cells.share[known], buildings.count)
        return total / np.where(share > 0, share, np.nan)

    def _depths_of(
        self, samples: Samples, default_unit: float, ground: np.ndarray | None
    ) -> np.ndarray:
        """In metres, with NaN where the map has no data."""
        depth = samples.stored * (samples.unit or default_unit)
        if ground is not None:
            lacks_ground = np.isfinite(depth) & np.isnan(ground[samples.building])
            if lacks_ground.any():
                lacking = np.isin(np.arange(self.buildings.count), samples.building[lacks_ground])
                source = self.ground.name if self.ground else self.buildings.table.name
                raise InputError(
                    f"{source} has no ground elevation for {self.buildings.named(lacking)}, where "
                    f"{samples.name} has water. Fill it in, or remove those buildings."
                )
            depth -= ground[samples.building]
        self.warnings += checks.depth_warnings(
            samples.name, samples.stored, depth, are_levels=ground is not None
        )
        return depth.round(_PLACES)


def _with_cells(
    rasters: Iterable[Raster], buildings: Buildings
) -> Iterator[tuple[Raster, CellsByBlock]]:
    """Maps usually share a grid, and then the buildings are placed on it once."""
    grid = None
    for raster in rasters:
        if raster.grid != grid:
            grid = raster.grid
            cells = CellsByBlock.of(raster, buildings)
        yield raster, cells


def _wet_rows(samples: Samples, depth: np.ndarray) -> pl.DataFrame:
    """Neighbouring cells of one building and one depth share a row."""
    wet = np.flatnonzero((depth > 0) & (samples.share > 0))
    if not len(wet):  # one dry row shows that the flood exists, and does no damage
        return pl.DataFrame({"building": [0], "depth": [0.0], "share": [1.0]})
    building = samples.building[wet].astype(np.int64)
    starts = ragged.run_starts(building, depth[wet])
    share = np.add.reduceat(samples.share[wet], starts).round(12).clip(max=1)
    return pl.DataFrame({"building": building[starts], "depth": depth[wet[starts]], "share": share})


def _chosen_headers(columns: Mapping[str, str]) -> dict[str, str]:
    """Names that only `run` reads are passed over, so both steps can take the same options."""
    names = [column.name for column in (*map_list.COLUMNS, *building_table.COLUMNS)]
    for name in columns:
        if name not in (*names, *COLUMN_NAMES):
            raise InputError(f"--column: {name!r} is not one of {', '.join(names)}.")
    return tidy_headers({name: header for name, header in columns.items() if name in names})
