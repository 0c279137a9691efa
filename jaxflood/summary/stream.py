"""One streamed pass from a model's rows to its summary."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from jaxflood.model.batch import Batch, Part
from jaxflood.model.model import Model
from jaxflood.numerics.settings import Threads
from jaxflood.summary.reduce import batch_sums
from jaxflood.summary.repeats import Repeats
from jaxflood.summary.summary import Summary, check_years
from jaxflood.summary.sums import MARGINAL, merged

PENDING_CELLS = 2**19
THREADS = min(os.cpu_count() or 1, 4)  # each holds a batch

T = TypeVar("T")


class Reduced(NamedTuple):
    """What is left of some consecutive batches."""

    sums: pl.DataFrame
    keys: list[np.ndarray]
    claims: list[float]
    idle: list[str]  # events that have rows, and never occur


def prefetched(items: Iterable[T]) -> Iterator[T]:
    """Make the next item on another thread while this one is in use."""
    iterator = iter(items)
    with Threads(1) as pool:
        ahead = pool.submit(next, iterator, None)  # type: ignore[call-overload]
        while (item := ahead.result()) is not None:
            ahead = pool.submit(next, iterator, None)  # type: ignore[call-overload]
            yield item


def reduce_batches(model: Model, parts: Iterable[Part]) -> Iterator[Reduced]:
    """In order. A few batches are summed side by side, while the next is read."""
    started: deque[Future[Reduced]] = deque()
    with Threads(THREADS) as pool:
        for batch in (batch for part in parts for batch in part()):
            if len(started) == THREADS:
                yield started.popleft().result()
            started.append(pool.submit(_reduce, model, batch))
        yield from (each.result() for each in started)


def _reduce(model: Model, batch: Batch) -> Reduced:
    """Rows that are stored by event are summed once, and their sums repeated."""
    split = model.segments.split(batch) if model.segments else batch
    sums = batch_sums(split, bool(model.factors))
    keys = [] if batch.keys is None else [batch.keys]
    marginal = sums.filter(node=MARGINAL)
    if (when := model.occurrences) is None:
        return Reduced(sums, keys, [float(marginal["claims"].sum())], [])
    return Reduced(when.place(sums), keys, when.totals(batch, marginal, "claims"), when.idle(batch))


def merge_stream(frames: Iterable[pl.DataFrame], years: int) -> pl.DataFrame:
    """Merge sums as they come, in bounded memory, and stop soon after one year too many."""
    held: list[pl.DataFrame] = []
    labels: set[str] = set()
    for frame in frames:
        # One frame late, so that a short input gets its exact count from `Summary`.
        check_years(labels, years, so_far=True)
        labels.update(frame["year"].unique().to_list())
        held.append(frame)
        if sum(map(len, held[1:])) > max(PENDING_CELLS, len(held[0])):
            held = [merged(held)]
    return merged(held)


def summary_of(model: Model, pieces: Iterable[Reduced]) -> Summary:
    claims: list[float] = []
    idle: set[str] = set()

    def frames() -> Iterator[pl.DataFrame]:
        for piece in pieces:
            claims.extend(piece.claims)
            idle.update(piece.idle)
            for keys in piece.keys:
                seen.add(keys)
            yield piece.sums

    with Repeats() as seen:
        sums, repeats = merge_stream(frames(), model.years), seen.count()
    warnings = (*model.warnings, *_span(sums["year"].unique(), model.years))
    if idle:
        warnings += (
            f"The occurrence table lacks {len(idle):,} of the hazard table's events, such as "
            f"{min(idle)!r}. They never occur. Ids are labels, so 007 is not 7.",
        )
    if repeats:
        warnings += (
            f"{repeats:,} hazard row{'s repeat' if repeats > 1 else ' repeats'} the year, event "
            "and risk of another. Each counts as a further, independent loss.",
        )
    segments = model.segments
    return Summary(
        event_set=model.event_set,
        basis=model.basis,
        provenance=model.provenance,
        warnings=warnings,
        sums=sums,
        batch_claims=tuple(claims),
        value=float(model.portfolio["value"].sum()),
        by=segments.column if segments else None,
        segments=segments.labels if segments else (),
    )


def _span(labels: pl.Series, years: int) -> Iterator[str]:
    """Only a warning, since labels may be arbitrary."""
    numbers = labels.cast(pl.Int64, strict=False).drop_nulls().to_list()
    if numbers and (span := max(numbers) - min(numbers) + 1) > years:
        yield (
            f"Years run from {min(numbers)} to {max(numbers)}, a span of {span:,}, but --years is "
            f"{years:,}. Check --years."
        )


def summarise_locally(model: Model) -> Summary:
    return summary_of(model, reduce_batches(model, model.parts))
