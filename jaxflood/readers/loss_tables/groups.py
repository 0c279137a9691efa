"""Groups of rows, found without a hash table, which for millions of small groups is too large."""

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxflood.numerics.ragged import compress


def in_shared_groups(rows: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
    """The rows that are like another in all these columns."""
    hashes = rows.select(columns).hash_rows()
    ordered = np.sort(hashes.to_numpy())
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    candidates = rows.filter(hashes.is_in(pl.Series(repeated).implode()))
    return candidates.filter(pl.len().over(columns) > 1)


def numbered_groups(
    labels: pl.DataFrame,
) -> tuple[Int[np.ndarray, " groups"], Int[np.ndarray, " rows"]]:
    """The first row of each distinct label, in order; and each row's position among those."""
    codes = _codes(labels)
    row = np.arange(len(codes), dtype=np.uint32)
    first_of_code = np.full(codes.max() + 1, len(codes), np.uint32)
    np.minimum.at(first_of_code, codes, row)
    first_row = first_of_code[codes]
    is_first = first_row == row
    position = np.cumsum(is_first, dtype=np.uint32) - 1
    return row[is_first], position[first_row]


def relabelled(labels: pl.Series, rows: pl.Series, new_labels: pl.Series) -> pl.Series:
    """The labels with new ones in some rows, as an Enum in natural order: 9 comes before 10."""
    first_rows, position = numbered_groups(labels.to_frame())
    old_labels = labels[first_rows].cast(pl.String)
    distinct = pl.concat([old_labels, new_labels]).unique().to_frame("label")
    label = pl.col("label")
    dtype = pl.Enum(distinct.sort(label.str.len_bytes(), label).to_series())
    position[rows.to_numpy()] = len(old_labels) + np.arange(len(rows))
    return pl.concat([old_labels, new_labels], rechunk=True).cast(dtype)[position]


def _codes(labels: pl.DataFrame) -> Int[np.ndarray, " rows"]:
    """Small numbers that are equal where the labels are. No label is a negative number."""
    if labels.dtypes == [pl.Int64]:
        ids = labels.to_series().to_numpy()
        _, codes = compress(ids, int(ids.max()) + 1)
        return codes
    distinct = labels.unique().with_row_index(" code")
    coded = labels.join(distinct, labels.columns, nulls_equal=True, maintain_order="left")
    return coded[" code"].to_numpy()
