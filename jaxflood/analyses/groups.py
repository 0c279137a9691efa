"""Group a model's losses by some columns of its portfolio, or of its other tables."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.errors import InputError
from jaxflood.model.labels import Labels
from jaxflood.model.model import Model
from jaxflood.model.segments import (
    UNLABELLED,
    Segments,
    as_flags,
    header_named,
    in_natural_order,
    joined,
    label_columns,
    no_such_column,
    parted,
)
from jaxflood.options import MAX_SEGMENTS
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import merged


class Groups(NamedTuple):
    model: Model
    """With each item as a leaf of a book, if nothing else keeps the groups apart."""
    keys: pl.DataFrame
    """A row of text for each group, in order of appearance. An empty cell may be null."""
    value: Float[np.ndarray, " groups"]
    of_risk: Int[np.ndarray, " risks"]
    of_strand: Int[np.ndarray, " strands"] | None = None
    """As in `Segments`."""


def group_by(model: Model, names: Sequence[str], reserved: Collection[str] = ("value",)) -> Groups:
    """The result has columns of its own with the `reserved` names."""
    portfolio = model.portfolio
    headers = [header_named(label_columns(portfolio, reserved), name) for name in names]
    if None not in headers:
        keys, of_risk = _numbered(_as_table([portfolio[name] for name in filter(None, headers)]))
        value = np.bincount(of_risk, portfolio["value"].to_numpy(), len(keys))
        return Groups(model, keys, value, of_risk)

    labels = model.read_labels() if model.read_labels else None
    _refuse_unknown(names, portfolio, labels, reserved)
    assert labels is not None
    return _of_pieces(model, labels, names, reserved)


def _refuse_unknown(
    names: Sequence[str], portfolio: pl.DataFrame, labels: Labels | None, reserved: Collection[str]
) -> None:
    others = [header for table in labels.tables for header in table.headers] if labels else []
    headers = dict.fromkeys([*label_columns(portfolio, reserved=()), *others])
    usable = [header for header in headers if header not in reserved]
    for name in names:
        if header_named(usable, name) is None:
            taken = [header for header in headers if header in reserved]
            raise no_such_column(name, usable, taken, hint=labels.hint if labels else "")


def _of_pieces(
    model: Model, labels: Labels, names: Sequence[str], reserved: Collection[str]
) -> Groups:
    """Some column is not the portfolio's. The other tables label pieces of its risks."""
    columns = []
    for name in names:
        header = header_named(label_columns(model.portfolio, reserved), name)
        if header is None:
            table = next(table for table in labels.tables if header_named(table.headers, name))
            header = header_named(table.headers, name) or name
            columns.append(table.read(header).alias(header))
            unlisted = [path for path in table.files if path not in model.provenance.files]
            model = replace(model, provenance=model.provenance.with_files(*unlisted))
        else:
            columns.append(model.portfolio[header].gather(labels.risk))
    keys, of_piece = _numbered(_as_table(columns))

    pieces = pl.DataFrame({"group": of_piece, "coverage": labels.coverage, "value": labels.value})
    coverages = pieces.unique(["group", "coverage"], maintain_order=True)
    value = np.bincount(coverages["group"].to_numpy(), coverages["value"].to_numpy(), len(keys))
    of_risk = np.zeros(len(model.portfolio), np.int32)  # a risk with no piece has no value to lose
    of_risk[labels.risk] = of_piece
    if (of_risk[labels.risk] == of_piece).all():
        return Groups(model, keys, value, of_risk)
    if model.insurance:
        strands = len(model.insurance.book.policies.origin)
        return Groups(model, keys, value, of_risk, of_strand=of_piece[:strands])

    if labels.itemise is None:
        raise parts_risks(names)
    items = labels.itemise()
    warning = (
        f"Grouping by {' and '.join(keys.columns)} parts the items of a site, whose losses move "
        "together. So they are drawn item by item, as they are under accounts."
    )
    warnings = (*model.warnings, warning)
    model = replace(model, parts=items.parts, insurance=items.insurance, warnings=warnings)
    return _of_pieces(model, items.labels, names, reserved)


def parts_risks(names: Sequence[str]) -> InputError:
    return InputError(
        f"{as_flags(names)} puts parts of one risk in different segments, which must then be "
        "drawn together. Give the input itself to run, and leave the method out."
    )


def _as_table(columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Of text. A column that was asked for twice counts once."""
    return pl.DataFrame({column.name: column.cast(pl.String) for column in columns})


def _numbered(labels: pl.DataFrame) -> tuple[pl.DataFrame, Int[np.ndarray, " rows"]]:
    """The distinct rows in order of appearance, and each row's position among them."""
    keys = labels.unique(maintain_order=True)
    return keys, _positions(labels, keys)


def _positions(labels: pl.DataFrame, keys: pl.DataFrame) -> Int[np.ndarray, " rows"]:
    columns = {name: f"column {position}" for position, name in enumerate(keys.columns)}
    numbered = keys.rename(columns).with_row_index()
    matched = labels.rename(columns).join(
        numbered, list(columns.values()), "left", nulls_equal=True, maintain_order="left"
    )
    return matched["index"].cast(pl.Int32).to_numpy()


def split_model(model: Model, names: Sequence[str]) -> Model:
    """The model with a segment for each combination of values that the columns have."""
    groups = group_by(model, names)
    filled = groups.keys.select(pl.all().replace("", None).fill_null(UNLABELLED))
    keys = filled.unique()
    if len(keys) > MAX_SEGMENTS:
        raise InputError(
            f"{as_flags(names)} makes {len(keys):,} segments, and the limit is {MAX_SEGMENTS}. "
            "Choose a coarser column, or use allocate."
        )
    keys = in_natural_order(keys)
    of_group = _positions(filled, keys)
    segments = Segments(
        column=joined(keys.columns),
        labels=tuple(map(joined, keys.rows())),
        of_risk=of_group[groups.of_risk],
        of_strand=None if groups.of_strand is None else of_group[groups.of_strand],
    )
    return replace(groups.model, segments=segments)


def split_summary(summary: Summary, names: Sequence[str]) -> Summary:
    """A summary that keeps several columns apart serves any of them, in any order."""
    if summary.by and joined(names).strip().casefold() == summary.by.casefold():
        return summary
    kept = parted(summary.by) if summary.by else []
    headers = [header_named(kept, name) for name in names]
    if None in headers:
        keeps = f"only the segments of {' and '.join(kept)}" if kept else "no segments"
        raise InputError(
            f"The summary keeps {keeps}. Summarise the model again with {as_flags(names)}."
        )
    columns = list(dict.fromkeys(filter(None, headers)))
    if columns == kept:
        return summary

    keys = pl.DataFrame(list(map(parted, summary.segments)), schema=kept, orient="row")
    keys = keys.select(keys[column] for column in columns)
    renaming = dict(zip(summary.segments, map(joined, keys.rows()), strict=True))
    return replace(
        summary,
        sums=merged([summary.sums.with_columns(pl.col("segment").replace(renaming))]),
        by=joined(columns),
        segments=tuple(map(joined, in_natural_order(keys.unique()).rows())),
    )
