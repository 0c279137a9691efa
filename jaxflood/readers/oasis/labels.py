"""Every column of a run's summary maps, location file and account file, as labels for `--by`."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.model.insurance import Insurance
from jaxflood.model.labels import Itemised, Labels
from jaxflood.readers.base import Sources
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.labels import label_table, look_up
from jaxflood.readers.oasis.formats import files
from jaxflood.readers.oasis.streaming.sites import VALUED
from jaxflood.readers.oed.terms import labels

_ACCOUNT = ("PortNumber", "AccNumber")
_LOCATION = (*_ACCOUNT, "LocNumber")
_POLICY = (*_ACCOUNT, "PolNumber", "layer_id")
_FOR_MORE = "For OED's columns, the run's input needs gul_summary_map.csv and location.csv."


def labels_of_items(folder: Path, items: pl.DataFrame, itemise: Callable[[], Itemised]) -> Labels:
    """For a model with no book, whose pieces are the items that have a value."""
    return _labels(folder, items.filter(VALUED), has_layers=False)._replace(itemise=itemise)


def labels_of_strands(
    folder: Path, items: pl.DataFrame, leaves: pl.Series, insurance: Insurance, *, has_layers: bool
) -> Labels:
    """`leaves` has the `item_id` of each leaf of the book."""
    policies = insurance.book.policies
    strands = pl.DataFrame({"item_id": leaves.gather(policies.origin)})
    strands = strands.with_columns(layer_id=np.asarray(policies.contract) + 1)
    pieces = strands.join(items, "item_id", "left", maintain_order="left")
    return _labels(folder, pieces, has_layers=has_layers)


def _labels(folder: Path, pieces: pl.DataFrame, *, has_layers: bool) -> Labels:
    """The summary maps lead from items to OED's keys, and those to the other files."""
    by_item = pieces.select("item_id")
    by_output = pieces.select(agg_id="item_id")
    if has_layers:
        by_output = by_output.with_columns(pieces["layer_id"])
    policy_key = (*_LOCATION, "PolNumber")
    maps = [
        (_open(folder, "gul_summary_map", ["item_id"], _LOCATION), by_item),
        (_open(folder, "fm_summary_map", ["agg_id", "layer_id"], policy_key), by_output),
    ]
    maps = [(tables, keys) for tables, keys in maps if tables]
    if has_layers:
        maps.reverse()

    label_tables = [label_table(tables, keys.clone) for tables, keys in maps]
    if maps:
        summary_map, map_keys = maps[0]
        names_policies = "layer_id" in map_keys.columns
        oed_keys = {"location": _LOCATION, "account": _POLICY if names_policies else _ACCOUNT}
        for stem, key in oed_keys.items():
            needed = "LocNumber" if stem == "location" else "AccNumber"
            tables = _open(folder, stem, [needed], key)
            if tables and needed in summary_map[0].header_of:
                keys = partial(_keys_in, summary_map, map_keys, key)
                label_tables.append(label_table(tables, keys))
    return Labels(
        tables=label_tables,
        risk=pieces["site"].to_numpy(),
        coverage=pieces["coverage_id"].to_numpy(),
        value=pieces["tiv"].to_numpy(),
        hint="" if len(label_tables) > len(maps) else _FOR_MORE,
    )


def _open(folder: Path, stem: str, required: Sequence[str], key: Sequence[str]) -> list[Table]:
    """No table, if the run lacks the file."""
    path = files.find(folder, f"{stem}.csv", f"{stem}.parquet")
    if path is None:
        return []
    columns = tuple(labels(*dict.fromkeys([*required, *key])))
    layout = Layout(stem.replace("_", " "), columns, tuple(required), chosen={})
    tables, _ = open_tables(Sources(path), layout, decimal=None)
    return tables


def _keys_in(summary_map: list[Table], map_keys: pl.DataFrame, key: Sequence[str]) -> pl.DataFrame:
    """Each piece's values in those of the `key` columns that the map has."""
    header_of = summary_map[0].header_of
    present = [name for name in key if name in header_of]
    return pl.DataFrame({name: look_up(summary_map, map_keys, header_of[name]) for name in present})
