"""One streamed pass from a model's rows to its summary."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from jaxflood.model.batch import Batch, Part
from jaxflood.model.memory import BYTES_PER_SUM, check_memory
from jaxflood.model.model import Model
from jaxflood.model.table_rows import fixed_parts, least_cells
from jaxflood.numerics.settings import Threads
from jaxflood.summary.batch_sums import batch_sums
from jaxflood.summary.fixed_sums import fixed_sums
from jaxflood.summary.holdings import Holding
from jaxflood.summary.repeats import Repeats
from jaxflood.summary.summary import Summary, check_years
from jaxflood.summary.sums import MARGINAL, label_runs, merged

PENDING_CELLS = 2**19  # rows of sums that may wait to be merged
THREADS = min(os.cpu_count() or 1, 4)  # each holds a batch

Item = TypeVar("Item")


class Reduced(NamedTuple):
    """What is kept of one batch, or of several in a row, once its rows have been summed."""

    sums: pl.DataFrame
    keys: list[np.ndarray]  # the hashes by which repeated rows are counted
    claims: list[float]  # the expected number in each batch
    idle_events: list[str]  # those that have rows, and never occur


def prefetched(items: Iterable[Item]) -> Iterator[Item]:
    """Make the next item on another thread while this one is in use."""
    iterator = iter(items)

    def next_item() -> Item | None:
        return next(iterator, None)

    with Threads(1) as pool:
        item = pool.submit(next_item).result()
        while item is not None:
            ahead = pool.submit(next_item)
            yield item
            item = ahead.result()


def summarise_locally(model: Model) -> Summary:
    """Summarise a model in this process."""
    fixed = fixed_parts(model)
    if not fixed:
        _check_room(least_cells(model))
        return summary_of(model, reduce_batches(model, model.parts))
    sums = fixed_sums(fixed, {"segment": model.segments, "peril": model.perils})
    whole = Reduced(sums=sums, keys=[], claims=[0.0 for _ in fixed], idle_events=[])
    return _summary(model, whole, repeated_rows=0)


def reduce_batches(model: Model, parts: Iterable[Part]) -> Iterator[Reduced]:
    """Sum each batch of the parts, in order. A few are summed at once, while the next is read."""
    started: deque[Future[Reduced]] = deque()
    with Threads(THREADS) as pool:
        for part in parts:
            for batch in part():
                if len(started) == THREADS:
                    yield started.popleft().result()
                started.append(pool.submit(_reduce_batch, model, batch))
        for future in started:
            yield future.result()


def _reduce_batch(model: Model, batch: Batch) -> Reduced:
    sums = batch_sums(_labelled(model, batch), correlated=bool(model.factors))
    keys = [] if batch.keys is None else [batch.keys]
    marginal = sums.filter(node=MARGINAL)
    occurrences = model.occurrences
    if occurrences is None:
        claims = float(marginal["claims"].sum())
        return Reduced(sums=sums, keys=keys, claims=[claims], idle_events=[])
    # Rows that are stored by event are summed once, and their sums repeated.
    _check_room(occurrences.count_placed(sums))
    return Reduced(
        sums=occurrences.place(sums),
        keys=keys,
        claims=occurrences.totals(batch, marginal, "claims"),
        idle_events=occurrences.never_occurring(batch),
    )


def _labelled(model: Model, batch: Batch) -> Batch:
    """With a cell for each peril and segment that the model keeps apart."""
    if model.perils:
        batch = model.perils.split(batch)
        batch = replace(batch, cells=batch.cells.rename({"segment": "peril"}))
    return model.segments.split(batch) if model.segments else batch


def combine(
    pieces: Iterable[Reduced], years: int, take_keys: Callable[[np.ndarray], None]
) -> Reduced:
    """Merge pieces as they come, in bounded memory, and stop soon after one year too many.

    The keys may be too many to hold, so they are handed to `take_keys` and not kept.
    """
    frames: list[pl.DataFrame] = []
    claims: list[float] = []
    idle_events: set[str] = set()
    year_labels: set[str] = set()
    for piece in pieces:
        # One piece late, so that a short input gets its exact count from `Summary`.
        check_years(year_labels, years, so_far=True)
        year_labels.update(piece.sums["year"].unique().to_list())
        claims.extend(piece.claims)
        idle_events.update(piece.idle_events)
        for keys in piece.keys:
            take_keys(keys)
        frames.append(piece.sums)
        pending_rows = sum(len(frame) for frame in frames[1:])
        if pending_rows > max(PENDING_CELLS, len(frames[0])):
            frames = [merged(frames)]
            _check_room(len(frames[0]))
    return Reduced(sums=merged(frames), keys=[], claims=claims, idle_events=sorted(idle_events))


def _check_room(sums: int) -> None:
    check_memory(
        BYTES_PER_SUM * sums,
        cause=f"The summary would keep at least {sums:,} sums for the events of all its years.",
        remedy="use fewer years, events or segments",
    )


def summary_of(model: Model, pieces: Iterable[Reduced]) -> Summary:
    """The model's summary, from the sums of all its batches in order."""
    with Repeats() as repeats:
        whole = combine(pieces, model.years, take_keys=repeats.add)
        repeated_rows = repeats.count()
    return _summary(model, whole, repeated_rows)


def _summary(model: Model, whole: Reduced, repeated_rows: int) -> Summary:
    segments = model.segments
    holding = Holding.of(model.portfolio, model.basis)
    return Summary(
        event_set=model.event_set,
        basis=model.basis,
        provenance=model.provenance,
        warnings=(*model.warnings, *_warnings(whole, model.years, repeated_rows)),
        sums=whole.sums,
        batch_claims=tuple(whole.claims),
        value=holding.value,
        by=segments.column if segments else None,
        segments=segments.labels if segments else (),
        holdings=(holding,),
    )


def _warnings(whole: Reduced, years: int, repeated_rows: int) -> Iterator[str]:
    """The doubts about the input that only a whole pass can raise."""
    year_labels = whole.sums["year"][label_runs(whole.sums.select("year"))]
    numbers = year_labels.cast(pl.Int64, strict=False).drop_nulls().to_list()
    span = max(numbers) - min(numbers) + 1 if numbers else 0
    if span > years:  # not an error, since labels may be arbitrary
        yield (
            f"Years run from {min(numbers)} to {max(numbers)}, a span of {span:,}, but --years is "
            f"{years:,}. Check --years."
        )
    if whole.idle_events:
        yield (
            f"The occurrence table lacks {len(whole.idle_events):,} of the hazard table's events, "
            f"such as {min(whole.idle_events)!r}. They never occur. "
            "Ids are labels, so 007 is not 7."
        )
    if repeated_rows:
        rows_repeat = "rows repeat" if repeated_rows > 1 else "row repeats"
        yield (
            f"{repeated_rows:,} hazard {rows_repeat} the year, event and risk of another. "
            "Each counts as a further, independent loss."
        )
