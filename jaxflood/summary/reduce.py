"""From one batch of rows to their sums."""

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.model.batch import Batch
from jaxflood.summary.moments import RULES
from jaxflood.summary.nodes import Pairs, block_name
from jaxflood.summary.sums import OCTAVES, complete
from jaxflood.summary.tiles import Placed


def batch_sums(batch: Batch, correlated: bool) -> pl.DataFrame:
    """The sums of each cell: by octave, and for a `correlated` model at each node too."""
    if not correlated:
        return _marginal(batch, batch.cells, batch.cell)
    frames, blocks = [], {"": 0}
    block = np.zeros(len(batch.cell), np.intp)
    for given in batch.losses.conditional():
        name = block_name(given.axes)
        block[given.rows] = blocks.setdefault(name, len(blocks))
        if given.axes and len(given.rows):
            pairs = Pairs(given, batch.cell[given.rows])
            frames.append(_at_nodes(batch.cells[pairs.groups], name, pairs.sums()))
    labels = pl.concat(batch.cells.with_columns(block=pl.lit(name)) for name in blocks)
    return pl.concat([_marginal(batch, labels, block * len(batch.cells) + batch.cell), *frames])


def _at_nodes(
    cells: pl.DataFrame, block: str, sums: Float[np.ndarray, "fields cells nodes"]
) -> pl.DataFrame:
    cell, node = np.indices(sums.shape[1:]).reshape(2, -1)
    fields = dict(zip(RULES, sums.reshape(len(RULES), -1), strict=True))
    return complete(cells[cell].with_columns(block=pl.lit(block), node=node, **fields))


def _marginal(batch: Batch, labels: pl.DataFrame, label: Int[np.ndarray, " rows"]) -> pl.DataFrame:
    recipe, nominal = batch.losses.recipe(), batch.losses.nominal()
    placed = Placed(recipe)
    keys, fields = placed.sums(label)
    if nominal is not None:
        terms = recipe.terms()
        group = keys.searchsorted(label.astype(np.intp) * len(OCTAVES) + placed.octave)
        fields["nominal"] = np.bincount(group, terms.count * (nominal - terms.mean))
    label, octave = np.divmod(keys, len(OCTAVES))
    return complete(labels[label].with_columns(octave=octave + OCTAVES[0], **fields))
