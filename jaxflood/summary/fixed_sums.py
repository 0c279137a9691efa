"""The table of sums of fixed losses, which need no kernel: a loss is its own mean and range."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from jaxflood.model.segments import Segments
from jaxflood.model.table_rows import TableRows
from jaxflood.summary.sums import OCTAVES, complete, label_runs, natural_order


def fixed_sums(
    parts: Sequence[TableRows], kept_apart: Mapping[str, Segments | None]
) -> pl.DataFrame:
    """What a pass over the parts' batches gives. Labels that are numbers are sorted as numbers."""
    labels = pl.concat(part.labels for part in parts)
    for label, segments in kept_apart.items():
        if segments:
            names = pl.Series(label, segments.labels, dtype=pl.String)
            risk = pl.concat(part.risk for part in parts).to_numpy()
            labels = labels.with_columns(names[segments.of_risk[risk]])
    means = np.concatenate([part.means() for part in parts])

    order = natural_order(labels)
    if order is not None:
        labels = labels.rechunk()[order]
        means = means[order]
    starts = label_runs(labels)
    if len(starts) < len(means):
        labels = labels[starts]
        means = np.add.reduceat(means, starts)
    mean = pl.Series(means)
    return complete(labels.with_columns(mean=mean, low=mean, high=mean, octave=OCTAVES[0]))
