"""Depth-damage curves: their points, checked, and the curve of each risk."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from itertools import permutations

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.depths import Curves
from jaxflood.readers.curves.forms import CELLS, depth_in, moment_in
from jaxflood.readers.formats import units
from jaxflood.readers.formats.columns import CURVE, key
from jaxflood.readers.formats.header import is_named
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.locations import Locations
from jaxflood.readers.oed.location import COVERAGES

COVERAGE_CURVES = tuple(
    replace(CURVE, name=f"curve_{name}", synonyms=f"{name}_curve flexi_loc_{name}_curve")
    for name in map(str.lower, COVERAGES)
)
_JOIN = "/"  # between the labels of a curve that has several
_ORDER = "Give each curve's depths once, from the least to the greatest."


class Library:
    """The curves of some tables, by name."""

    def __init__(self, tables: Sequence[Table], default: str | None) -> None:
        self._file = tables[0].name
        frames = {
            t.name: f
            for t in tables
            for f in t.read(partial(_points, t), others=t.others, whole=True)
        }
        points = pl.concat(
            [f.with_columns(file=pl.lit(n)) for n, f in frames.items()] or [pl.DataFrame()]
        )
        if points.is_empty():
            raise InputError(f"{self._file} holds no curve. Is it cut off?")
        self._points = points.group_by("name", maintain_order=True).agg(pl.all())
        for name, files in self._points.filter(pl.col("file").list.n_unique() > 1)[
            "name", "file"
        ].rows():
            raise InputError(f"{files[0]} and {files[-1]} both have the curve {name!r}. Keep one.")
        self.units: dict[str, float | None] = {}
        """The unit of each file's depths, in metres, if it states one."""
        for name, frame in frames.items():
            self.units[f"the depths of {name}"] = frame["unit"].min()  # type: ignore[assignment]

        self._names: list[str] = self._points["name"].to_list()
        self._exact = {name: number for number, name in enumerate(self._names)}
        self._loose: dict[str, int] = {}
        for name, number in self._exact.items():
            for labels in permutations(name.split(_JOIN, 2)):
                loose = _loosely(" ".join(labels))
                self._loose[loose] = number if self._loose.get(loose, number) == number else -1
        self._default = 0 if len(self._names) == 1 else -1
        if default is not None:
            self._default = self._find(str(default).strip())
            if self._default < 0:
                raise InputError(
                    f"--default-curve: there is no curve {default!r}. {self._listed()}"
                )

    def curves(self, unstated: float) -> Curves:
        """In metres, where depths that state no unit are in `unstated`."""
        flat = self._points.select(pl.col("depth", "unit", "mean", "sd").explode())
        depth = flat["depth"] * flat["unit"].fill_null(unstated)
        counts = self._points["depth"].list.len().cast(pl.Int64)
        return Curves(*(x.to_numpy() for x in (counts, depth, flat["mean"], flat["sd"])))

    def assign(self, locations: Locations, own: str, needed: np.ndarray) -> np.ndarray:
        """The curve of one coverage: its `own`, else that of its risk, else the default."""
        curve = np.full(len(needed), self._default)
        names = [name for name in ("curve", own) if name in locations]
        for name in names:
            labels = locations[name]
            known = {label: self._find(label) for label in labels.drop_nulls().unique()}
            given = labels.is_not_null().to_numpy()
            found = np.asarray(labels.replace_strict(known, default=-1, return_dtype=pl.Int64))
            locations.refuse(name, given & (found < 0), "names an unknown curve", self._listed())
            curve = np.where(given, found, curve)
        if (lacking := needed & (curve < 0)).any():
            remedy = f"Or give one for all, with --default-curve. {self._listed()}"
            if names:
                locations.refuse(
                    names[-1], lacking, "is missing a value", f"Name a curve. {remedy}"
                )
            raise InputError(
                f"The portfolio has no column for curve. Add one, or name it with "
                f"--column curve=HEADER. {remedy}"
            )
        return np.maximum(curve, 0)

    def doubts(self, used: np.ndarray) -> Iterator[str]:
        names, lone = self._points["name"], self._points["depth"].list.len() == 1
        for name in names.filter(lone)[:20]:
            for like in get_close_matches(name, names.filter(~lone).to_list(), 1):
                yield (
                    f"{self._file}: curve {name!r} has only one point. "
                    f"If that belongs to {like!r}, correct its name."
                )
        for name, mean, sd in self._points[np.unique(used)]["name", "mean", "sd"].rows():
            if _too_wide(np.array(mean), np.array(sd)).any():
                yield (
                    f"{self._file}: curve {name!r} has a standard deviation where its mean is 0 or "
                    "1. Near there it is cut to the most that the mean allows."
                )

    def _find(self, label: str) -> int:
        return self._exact.get(label, self._loose.get(_loosely(label), -1))

    def _listed(self) -> str:
        if self._names == [""]:
            return f"{self._file} has one curve, with no name. Give it a column curve."
        shown = ", ".join(map(repr, self._names[:8])) + ", ..." * (len(self._names) > 8)
        return f"The curves of {self._file} are {shown}."


def _loosely(name: str) -> str:
    name = unicodedata.normalize("NFKC", name)
    return re.sub(r"( - |[\s/_,:;|])+", " ", name).strip(" .").casefold()


def _respelt(label: pl.Series, depth: np.ndarray) -> pl.Series:
    """One name for a curve that is spelt in several ways. Two that share a depth are two curves."""
    loose = {name: _loosely(name) for name in label.drop_nulls().unique()}
    kind = label.replace_strict(loose, default=None, return_dtype=pl.String)
    one = pl.col("depth").is_unique().all().over("kind")
    first = pl.when(one).then(pl.col("label").first().over("kind")).otherwise("label")
    return pl.DataFrame({"label": label, "kind": kind, "depth": depth}).select(first).to_series()


def _too_wide(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return sd * sd > mean * (1 - mean) * (1 + 1e-5) + 1e-12


def _points(table: Table, rows: Rows) -> pl.DataFrame:
    """The `name`, `depth`, `unit`, `mean` and `sd` of every point, in the table's order."""
    wide = [name for name in rows.found if name.startswith(CELLS)]
    if "depth" not in rows.found:
        return pl.concat(_across(table, rows, wide)).sort("row", maintain_order=True).drop("row")
    label = rows.text("curve")
    if "curve" in rows.found:
        rows.refuse("curve", label.is_null(), "is missing a value", "Name the curve in every row.")
    stated = units.stated_length(rows.found["depth"], table.source.titles, table.name)
    depth = rows.numbers("depth")
    base = pl.DataFrame({"label": _respelt(label, depth), "depth": depth}).with_columns(
        unit=pl.Series(np.broadcast_to(rows.unit(stated), len(label))).fill_nan(None)
    )
    step = (pl.col("depth") * pl.col("unit").fill_null(1)).diff().over("label")
    back = base.select((step <= 0).fill_null(False)).to_series()
    hint = " If it holds several curves, add --column curve=HEADER." * ("curve" not in rows.found)
    rows.refuse("depth", back, "is out of order or repeated", _ORDER + hint)

    means, sds = ({"": "damage_mean"}, {"": "damage_sd"}) if not wide else ({}, {})
    for name in wide:
        curve, is_sd = moment_in(rows.found[name])
        if (sds if is_sd else means).setdefault(curve, name) != name:
            raise InputError(f"{table.name}: the curve {curve!r} has two columns. Keep one.")
    for curve in sds.keys() - means.keys():
        raise InputError(f"{table.name}: column {rows.found[sds[curve]]!r} has no mean beside it.")
    frames = []
    for curve, name in means.items():
        mean = rows.numbers(name, percent=_in_percent(table))
        spread = sds.get(curve, "damage_sd")
        sd = np.nan_to_num(rows.numbers(spread, percent=_in_percent(table)))
        # JRC's published curves have a spread at a mean of 0, which gets a warning.
        excused = bool(wide) & (mean * (1 - mean) == 0)
        remedy = "It can be at most sqrt(mean * (1 - mean))."
        rows.refuse(spread, _too_wide(mean, sd) & ~excused, "is too large for its mean", remedy)
        labels = [pl.lit(curve)] * (len(means) > 1 or "curve" not in rows.found)
        named = pl.concat_str([*labels, "label"], separator=_JOIN, ignore_nulls=True)
        frames.append(base.select(name=named, depth="depth", unit="unit", mean=mean, sd=sd))
    return pl.concat(frames).filter(pl.col("mean").is_not_nan())


def _in_percent(table: Table) -> bool | None:
    """None where a title says so, which the numbers must bear out."""
    said = r"(?i)(damage|unit|ratio)\w*\W+(are |is )?(in |as )?(%|per ?cent)|damage\w*\s*[(\[]%"
    return None if any(re.search(said, title) for title in table.source.titles) else False


def _across(table: Table, rows: Rows, wide: list[str]) -> Iterator[pl.DataFrame]:
    """The points of a table with a row for each curve, a column at a time."""
    headers = table.source.headers
    before = list(filter(is_named, headers[: headers.index(rows.found[wide[0]])]))
    ids = [header for header in table.others if key(header).endswith("id")]
    labels = [rows.found["curve"]] if "curve" in rows.found else ids if len(ids) == 1 else before
    labels = labels or (table.others if headers[0] in rows.found.values() else headers[:1])
    rows.found = {**rows.found, **{f"label {header}": header for header in labels}}
    parts = [rows.text(f"label {header}") for header in labels] or [rows.text("curve")]
    name = pl.select(pl.concat_str(parts, separator=_JOIN, ignore_nulls=True)).to_series()
    remedy = "Give each curve one row and its own name, or add --column curve=HEADER."
    first = f"label {labels[0]}" if labels else wide[0]
    rows.refuse(first, ~name.is_first_distinct(), "repeats a curve", remedy)

    heads = [found for each in wide if (found := depth_in(rows.found[each]))]
    stated = {unit for _, unit, _ in heads} | {
        units.stated_length("", table.source.titles, table.name)
    }
    if len(stated := stated - {None}) > 1:
        raise InputError(f"{table.name}: its depths are in more than one unit. Keep one.")
    unit = np.broadcast_to(rows.unit(next(iter(stated), None)), len(name))
    percent = any(hazus for *_, hazus in heads) or _in_percent(table) is None
    means = [rows.numbers(each, percent=percent) for each in wide]
    if percent and 0 < np.nanmax(means, initial=0) <= 0.01:
        raise InputError(
            f"{table.name}: curves in this form are in percent, but no number is above 1. "
            "Multiply them by 100, or head the columns as -1ft, 0ft, 1ft and give fractions."
        )
    for i, ((depth, *_), mean) in enumerate(zip(heads, means, strict=True)):
        if i and depth <= heads[i - 1][0]:
            header = rows.found[wide[i]]
            raise InputError(
                f"{table.name}: the header {header!r} is out of order or repeated. {_ORDER}"
            )
        points = pl.DataFrame({"name": name, "depth": depth, "unit": unit, "mean": mean, "sd": 0.0})
        yield points.with_row_index("row").fill_nan(None).drop_nulls("mean")
