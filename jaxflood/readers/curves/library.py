"""A library of depth-damage curves, which finds the curve of each risk by its name."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from itertools import permutations

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.depths import Curves
from jaxflood.model.source import InputTable
from jaxflood.readers.curves.forms import WIDE
from jaxflood.readers.curves.points import (
    LABEL_SEPARATOR,
    is_hazus,
    is_too_wide,
    loose_name,
    read_points,
)
from jaxflood.readers.formats.account import account_for
from jaxflood.readers.formats.columns import CURVE
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.formats.units import length_name
from jaxflood.readers.locations import Locations
from jaxflood.readers.oed.location import COVERAGES

COVERAGE_CURVES = tuple(
    replace(CURVE, name=f"curve_{name}", synonyms=f"{name}_curve flexi_loc_{name}_curve")
    for name in map(str.lower, COVERAGES)
)
_NO_CURVE = -1
_FAR_BELOW = -1e6  # the depth of a copy of a first point that holds below it
_NAMES_SHOWN = 8
_MISSPELLINGS_SOUGHT = 20


class Library:
    """The curves of some tables, by name."""

    def __init__(self, tables: Sequence[Table], default: str | None) -> None:
        self._file = tables[0].name
        self.units: dict[str, float | None] = {}
        """The unit of each file's depths, in metres, if it states one."""
        self.accounts: list[InputTable] = []
        """What was read from each file."""
        frames = []
        for table in tables:
            batches = list(table.read(partial(_read, table), others=table.others, whole=True))
            for points, used in batches:
                unit = points.select(pl.min("unit")).item()
                self.units[f"the depths of {table.name}"] = unit
                frames.append(points.with_columns(file=pl.lit(table.name)))
                self.accounts.append(_account(table, used, unit))
        if all(points.is_empty() for points in frames):
            raise InputError(f"{self._file} holds no curve. Is it cut off?")
        # One row for each curve, with its points in lists.
        self._curves = pl.concat(frames).group_by("name", maintain_order=True).agg(pl.all())
        self._refuse_curves_in_two_files()

        self._names: list[str] = self._curves["name"].to_list()
        self._by_name = {name: number for number, name in enumerate(self._names)}
        self._by_loose_name = _index_loosely(self._names)
        self._default = self._find_default(default)

    def curves(self, default_unit: float) -> Curves:
        """The curves in metres, where depths that state no unit are in `default_unit`."""
        points = self._curves.with_row_index("curve").select(
            pl.col("curve").repeat_by(pl.col("depth").list.len()).explode(),
            pl.col("depth", "unit", "mean", "sd", "holds").explode(),
        )
        held = points.filter(pl.col("holds"), pl.col("mean") > 0).with_columns(depth=_FAR_BELOW)
        points = pl.concat([held, points]).sort("curve", maintain_order=True)
        counts = points["curve"].rle().struct.field("len").cast(pl.Int64)
        depth = points["depth"] * points["unit"].fill_null(default_unit)
        return Curves(
            points=counts.to_numpy(),
            depth=depth.to_numpy(),
            mean=points["mean"].to_numpy(),
            sd=points["sd"].to_numpy(),
        )

    def assign(self, locations: Locations, coverage_column: str, needed: np.ndarray) -> np.ndarray:
        """The curve of one coverage at each location where it is `needed`.

        It is the one in `coverage_column`, else that of the whole risk, else the default.
        """
        curve = np.full(len(needed), self._default)
        columns = [column for column in ("curve", coverage_column) if column in locations]
        for column in columns:
            labels = locations[column]
            numbers = {label: self._find(label) for label in labels.drop_nulls().unique()}
            named_curve = np.asarray(
                labels.replace_strict(numbers, default=_NO_CURVE, return_dtype=pl.Int64)
            )
            has_label = labels.is_not_null().to_numpy()
            is_unknown = has_label & (named_curve == _NO_CURVE)
            locations.refuse(column, is_unknown, "names an unknown curve", self._listed())
            curve = np.where(has_label, named_curve, curve)

        lacking = needed & (curve == _NO_CURVE)
        if lacking.any():
            remedy = f"Or give one for all, with --default-curve. {self._listed()}"
            if not columns:
                raise InputError(
                    "The portfolio has no column for curve. Add one, or name it with "
                    f"--column curve=HEADER. {remedy}"
                )
            locations.refuse(columns[-1], lacking, "is missing a value", f"Name a curve. {remedy}")
        return np.maximum(curve, 0)

    def warnings(self, used: np.ndarray) -> Iterator[str]:
        """Warnings of names that look misspelt, and of deviations that are cut in `used` curves."""
        names = self._curves["name"]
        has_one_point = self._curves["depth"].list.len() == 1
        longer_curves = names.filter(~has_one_point).to_list()
        for name in names.filter(has_one_point)[:_MISSPELLINGS_SOUGHT]:
            similar = get_close_matches(name, longer_curves, n=1)
            if similar:
                yield (
                    f"{self._file}: curve {name!r} has only one point. "
                    f"If that belongs to {similar[0]!r}, correct its name."
                )
        for name, mean, sd in self._curves[np.unique(used)].select("name", "mean", "sd").rows():
            if is_too_wide(np.array(mean), np.array(sd)).any():
                yield (
                    f"{self._file}: curve {name!r} has a standard deviation where its mean is 0 or "
                    "1. Near there it is cut to the most that the mean allows."
                )

    def _refuse_curves_in_two_files(self) -> None:
        repeated = self._curves.filter(pl.col("file").list.n_unique() > 1)
        if not repeated.is_empty():
            name, files = repeated.select("name", "file").row(0)
            raise InputError(f"{files[0]} and {files[-1]} both have the curve {name!r}. Keep one.")

    def _find_default(self, name: str | None) -> int:
        if name is None:
            return 0 if len(self._names) == 1 else _NO_CURVE
        number = self._find(str(name).strip())
        if number == _NO_CURVE:
            raise InputError(f"--default-curve: there is no curve {name!r}. {self._listed()}")
        return number

    def _find(self, label: str) -> int:
        if label in self._by_name:
            return self._by_name[label]
        return self._by_loose_name.get(loose_name(label), _NO_CURVE)

    def _listed(self) -> str:
        if self._names == [""]:
            return f"{self._file} has one curve, with no name. Give it a column curve."
        shown = [repr(name) for name in self._names[:_NAMES_SHOWN]]
        if len(self._names) > _NAMES_SHOWN:
            shown.append("...")
        return f"The curves of {self._file} are {', '.join(shown)}."


def _read(table: Table, rows: Rows) -> tuple[pl.DataFrame, dict[str, str]]:
    """A table's points, and the header of each column that gave them."""
    points = read_points(table, rows)
    return points, dict(rows.header_of)


def _account(table: Table, header_of: dict[str, str], unit: float | None) -> InputTable:
    """A wide form may have hundreds of columns of damage, which are given as one range."""
    lengths = {} if "unit" in header_of else {"depth": unit}
    account = account_for(table, "damage curves", used=header_of, lengths=lengths)
    wide = [header for name, header in header_of.items() if name.startswith(WIDE)]
    if not wide:
        return account
    used: dict[str, str] = {
        name: account.used[name] for name in ("depth", "unit") if name in header_of
    }
    labels = [header for name, header in header_of.items() if name.startswith(("label ", "curve"))]
    if labels:
        used["curve"] = " and ".join(dict.fromkeys(labels))
    used["damage_mean"] = ", ".join(wide)
    if len(wide) > _NAMES_SHOWN:
        used["damage_mean"] = f"the {len(wide):,} columns from {wide[0]} to {wide[-1]}"
    if is_hazus(wide):
        used["damage_mean"] += ", in percent"
    if "depth" not in used and unit:
        used["depth"] = f"their headers, in {length_name(unit)}"
    return replace(account, used=used)


def _index_loosely(names: Sequence[str]) -> dict[str, int]:
    """Each curve's number by its loose name, with its labels in any order.

    A loose name that fits two curves finds neither.
    """
    index: dict[str, int] = {}
    for number, name in enumerate(names):
        for labels in permutations(name.split(LABEL_SEPARATOR, 2)):
            loose = loose_name(" ".join(labels))
            if index.setdefault(loose, number) != number:
                index[loose] = _NO_CURVE
    return index
