"""The one table behind a summary: sums over terms, under the labels by which they are kept apart.

| Label | Keeps apart |
|---|---|
| `year`, `event` | The cells of the catalogue |
| `segment` | Parts of the portfolio |
| `peril` | The OED perils of a summary that has several. It is empty where none was stated |
| `block` | Terms by the common factors on which they depend |
| `node` | Values of those factors. `MARGINAL` has them integrated out |
| `octave` | Marginal terms by the size of their claims |
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxflood.summary.moments import RULES, MergeRule, Moments, Values

CELL = ("year", "event")
# An event's own label, without the "#2" that marks its second occurrence in a year.
EVENT = pl.col("event").str.split("#").list.first()
MARGINAL = -1
OCTAVES = range(-40, 88)

# Each label, with the value that it has where it keeps nothing apart.
LABELS: dict[str, str | int] = {
    "year": "",
    "event": "",
    "segment": "",
    "peril": "",
    "block": "",
    "node": MARGINAL,
    "octave": 0,
}
FIELDS = RULES | {
    "rows": MergeRule("add", 0),  # that vary, by which a simulation plans its work
    "nominal": MergeRule("add", 1),  # the mean that the model's own software reports, less `mean`
}
DEFAULTS: dict[str, str | float] = {**LABELS, **dict.fromkeys(FIELDS, 0.0)}
_TYPES = {str: pl.String(), int: pl.Int32(), float: pl.Float64()}
SCHEMA = pl.Schema({name: _TYPES[type(value)] for name, value in DEFAULTS.items()})


def complete(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with every column of `SCHEMA`. One that is missing takes its default."""
    zeros = pl.Series(np.zeros(len(frame)))  # which all the missing fields share
    missing = {
        name: zeros if name in FIELDS else pl.lit(default, SCHEMA[name])
        for name, default in DEFAULTS.items()
        if name not in frame.columns
    }
    frame = frame.with_columns(**missing).select(SCHEMA.names())
    return frame.cast(
        {name: dtype for name, dtype in SCHEMA.items() if frame.schema[name] != dtype}
    )


def merged(frames: Iterable[pl.DataFrame], labels: Sequence[str] = tuple(LABELS)) -> pl.DataFrame:
    """One row for each distinct label, in natural order. Batches, files and workers all use this.

    Sorting first fixes the order of every sum, so that a result repeats to the last digit.
    """
    frame = pl.concat([pl.DataFrame(schema=SCHEMA), *map(complete, frames)])
    ranks = [_natural_ranks(frame[name]) for name in labels]
    order = np.lexsort(ranks[::-1])
    changes = [np.diff(rank[order], prepend=-1) for rank in ranks]
    starts = np.flatnonzero(np.any(changes, axis=0))
    distinct_labels = frame.select(labels)[order[starts]]
    return distinct_labels.with_columns(
        pl.Series(name, rule.ufunc.reduceat(frame[name].to_numpy()[order], starts))
        for name, rule in FIELDS.items()
    )


def merged_runs(frame: pl.DataFrame, labels: Sequence[str]) -> pl.DataFrame:
    """`merged`, for a frame that is in the order of these labels already. It copies the least."""
    starts = label_runs(frame.select(labels))
    if len(starts) == len(frame):
        return frame.select(*labels, *FIELDS)
    zeros = np.zeros(len(starts))

    def merged_field(name: str) -> pl.Series:
        values = frame[name].to_numpy()
        return pl.Series(
            name, FIELDS[name].ufunc.reduceat(values, starts) if values.any() else zeros
        )

    return frame.select(labels)[starts].with_columns(map(merged_field, FIELDS))


def label_runs(labels: pl.DataFrame) -> Int[np.ndarray, " runs"]:
    """Where each run of rows with the same labels starts."""
    is_start = np.ones(len(labels), bool)
    changes = [(column[1:] != column[:-1]).to_numpy() for column in labels]
    is_start[1:] = np.any(changes, axis=0)
    return np.flatnonzero(is_start)


def natural_order(labels: pl.DataFrame) -> Int[np.ndarray, " rows"] | None:
    """The order in which `merged` would put the rows, or None if they are in it.

    In place of Strings, labels may be whole numbers from 0, or an Enum in natural order.
    """
    key = np.zeros(len(labels), np.int64)
    for column in labels:
        ranks = _natural_ranks(column)
        if (int(key.max()) + 1) * (int(ranks.max()) + 1) >= 2**63:
            _, ranks = np.unique(ranks, return_inverse=True)
        key *= int(ranks.max()) + 1
        key += ranks
    if (key[1:] >= key[:-1]).all():
        return None
    order = pl.DataFrame({"key": key}).select(pl.arg_sort_by("key", maintain_order=True))
    return order.to_series().to_numpy()


def _natural_ranks(labels: pl.Series) -> Int[np.ndarray, " rows"]:
    """Numbers from 0 in the labels' natural order, in which 9 comes before 10."""
    if labels.is_empty():
        return np.zeros(0, int)
    if labels.dtype != pl.String:
        numbers = labels.to_physical()
        return (numbers - numbers.min()).to_numpy()
    # Equal labels mostly lie together, so it is quicker to rank their runs.
    runs = labels.rle().struct.unnest()
    label = pl.col("value")
    distinct = runs.select(label.unique()).sort(label.str.len_bytes(), label)
    run_ranks = runs.join(distinct.with_row_index(), on="value", maintain_order="left")["index"]
    return np.repeat(run_ranks.to_numpy().astype(np.int32), runs["len"].to_numpy())


def moments_of(frame: pl.DataFrame) -> Moments:
    """The columns of a table of sums, as arrays."""
    return Moments._make(frame[name].to_numpy() for name in Moments._fields)


def are_fixed(sums: pl.DataFrame) -> bool:
    """Whether no loss can vary."""
    return bool((sums["low"] == sums["high"]).all())


def octaves(variance: Values, fourth: Values) -> Int[np.ndarray, " rows"]:
    """About log2 of a term's claim size s, where s^2 = (E X^4 + 3 v^2) / v for the centred X."""
    xp: Any = variance.__array_namespace__()
    varies = variance > 0
    squared_size = fourth / xp.where(varies, variance, 1) + 3 * variance
    exponent = (squared_size.view(np.int64) >> 52) - 1022  # as from `frexp`, which XLA does slowly
    return xp.where(varies, exponent >> 1, OCTAVES[0]).clip(OCTAVES[0], OCTAVES[-1])
