"""From one batch of rows to their table of sums."""

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.losses.copula import Correlated
from jaxflood.model.batch import Batch
from jaxflood.summary.moments import RULES
from jaxflood.summary.nodes import NodeSums, block_name, sums_on_device
from jaxflood.summary.sums import OCTAVES, complete
from jaxflood.summary.tiles import DeviceRows


def batch_sums(batch: Batch, correlated: bool) -> pl.DataFrame:
    """The sums of each cell: by octave, and for a `correlated` model at each node too."""
    if not correlated:
        return _marginal_sums(batch, batch.cells, batch.cell)
    if isinstance(batch.losses, Correlated) and len(batch.cell):
        name = block_name([batch.losses.axis])
        cells, sums = sums_on_device(batch.losses, batch.cell)
        labels = batch.cells.with_columns(block=pl.lit(name))
        marginal_sums = _marginal_sums(batch, labels, batch.cell)
        return pl.concat([marginal_sums, _node_table(batch.cells[cells], name, sums)])

    node_sums = []
    block_numbers = {"": 0}  # the terms that depend on no factor
    block_of_row = np.zeros(len(batch.cell), np.intp)
    for conditional in batch.losses.conditional():
        name = block_name(conditional.axes)
        block_of_row[conditional.rows] = block_numbers.setdefault(name, len(block_numbers))
        if conditional.axes and len(conditional.rows):
            pairs = NodeSums(conditional, batch.cell[conditional.rows])
            node_sums.append(_node_table(batch.cells[pairs.groups], name, pairs.sums()))

    labels = pl.concat(batch.cells.with_columns(block=pl.lit(name)) for name in block_numbers)
    label_of_row = block_of_row * len(batch.cells) + batch.cell
    return pl.concat([_marginal_sums(batch, labels, label_of_row), *node_sums])


def _node_table(
    cells: pl.DataFrame, block: str, sums: Float[np.ndarray, "fields cells nodes"]
) -> pl.DataFrame:
    """One row for each cell and node."""
    cell, node = np.indices(sums.shape[1:]).reshape(2, -1)
    fields = dict(zip(RULES, sums.reshape(len(RULES), -1), strict=True))
    return complete(cells[cell].with_columns(block=pl.lit(block), node=node, **fields))


def _marginal_sums(
    batch: Batch, labels: pl.DataFrame, label_of_row: Int[np.ndarray, " rows"]
) -> pl.DataFrame:
    """One row for each of the `labels` and each octave, with any factors integrated out."""
    recipe = batch.losses.recipe()
    nominal_means = batch.losses.nominal()
    placed = DeviceRows(recipe)
    keys, fields = placed.sums(label_of_row)
    if nominal_means is not None:
        terms = recipe.terms()
        row_keys = label_of_row.astype(np.intp) * len(OCTAVES) + placed.octave
        excess = terms.count * (nominal_means - terms.mean)
        fields["nominal"] = np.bincount(keys.searchsorted(row_keys), excess)
    label, octave = np.divmod(keys, len(OCTAVES))
    return complete(labels[label].with_columns(octave=octave + OCTAVES[0], **fields))
