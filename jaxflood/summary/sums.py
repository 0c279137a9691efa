"""The one table behind a summary: sums over terms, under the labels by which they are kept apart.

| Label | Keeps apart |
|---|---|
| `year`, `event` | The cells of the catalogue |
| `segment` | Parts of the portfolio |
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
MARGINAL = -1
OCTAVES = range(-40, 88)

# Each label, with the value that it has where it keeps nothing apart.
LABELS: dict[str, str | int] = {
    "year": "",
    "event": "",
    "segment": "",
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
    missing = {
        name: pl.repeat(default, pl.len())
        for name, default in DEFAULTS.items()
        if name not in frame.columns
    }
    return frame.with_columns(**missing).select(SCHEMA.names()).cast(SCHEMA)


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


def _natural_ranks(labels: pl.Series) -> Int[np.ndarray, " rows"]:
    """Numbers from 0 in the labels' natural order, in which 9 comes before 10."""
    if labels.is_empty():
        return np.zeros(0, int)
    if labels.dtype != pl.String:
        return (labels - labels.min()).to_numpy()
    # Equal labels mostly lie together, so it is quicker to rank their runs.
    runs = labels.rle().struct.unnest()
    label = pl.col("value")
    distinct = runs.select(label.unique()).sort(label.str.len_bytes(), label)
    run_ranks = runs.join(distinct.with_row_index(), on="value", maintain_order="left")["index"]
    return np.repeat(run_ranks.to_numpy().astype(np.int32), runs["len"].to_numpy())


def moments_of(frame: pl.DataFrame) -> Moments:
    """The columns of a table of sums, as arrays."""
    return Moments._make(frame[name].to_numpy() for name in Moments._fields)


def octaves(variance: Values, fourth: Values) -> Int[np.ndarray, " rows"]:
    """About log2 of a term's claim size s, where s^2 = (E X^4 + 3 v^2) / v for the centred X."""
    xp: Any = variance.__array_namespace__()
    varies = variance > 0
    squared_size = fourth / xp.where(varies, variance, 1) + 3 * variance
    exponent = (squared_size.view(np.int64) >> 52) - 1022  # as from `frexp`, which XLA does slowly
    return xp.where(varies, exponent >> 1, OCTAVES[0]).clip(OCTAVES[0], OCTAVES[-1])
