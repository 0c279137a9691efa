"""Wraps the calls that Polars marks as unstable: streamed rows, query plans and metadata."""

import atexit
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from queue import Empty, Queue

import polars as pl
from polars.io.plugins import register_io_source

# How the lines of a plan start, for the steps that keep the order of rows.
_IN_ORDER = re.compile(
    r"\s*(\[|$|DF |(Parquet|Csv|Ipc|NDJson) SCAN|PROJECT|ESTIMATED|SELECT|WITH_COLUMNS|FILTER|FROM"
    r"|SLICE|ROW.INDEX|simple π|RENAME|PLAN \d|(END )?UNION(?!.*false))"
)
_ANY_ORDER = re.compile(r"\.(unique|shuffle|sample|value_counts|mode|top_k|bottom_k|sort)\w*\(")


def is_ordered(query: pl.LazyFrame) -> bool:
    """Whether the query is known to give the same rows in the same order each time."""
    plan = query.explain(optimized=False)
    return all(map(_IN_ORDER.match, plan.splitlines())) and not _ANY_ORDER.search(plan)


def parquet_metadata(path: Path) -> dict[str, str]:
    with path.open("rb") as file:  # a path would be taken for a glob
        return pl.read_parquet_metadata(file)


def generated(frames: Callable[[], Iterator[pl.DataFrame]], schema: pl.Schema) -> pl.LazyFrame:
    """A query that streams `frames`. Write it whole: it ignores filters and choices of columns."""
    return register_io_source(lambda *_: frames(), schema=schema)


def stream_rows(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """The rows in order, about `rows` at a time."""
    if pl.__version__.startswith("1."):
        return _from_thread(query, rows)
    return query.collect_batches(chunk_size=rows)


def _from_thread(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """Stream the rows through a thread of our own, which ends them with None or an error.

    In Polars 1.35, `collect_batches` drops errors, and one left half read keeps Python alive.
    """
    queue: Queue[pl.DataFrame | BaseException | None] = Queue(1)
    stopped = threading.Event()

    def give(item: pl.DataFrame | BaseException | None) -> bool:
        """Hand an item to the reader, and tell Polars whether to stop."""
        if not stopped.is_set():
            queue.put(item)
        return stopped.is_set()

    def read() -> None:
        try:
            query.sink_batches(give, chunk_size=rows, lazy=False, engine="streaming")
            give(None)
        except BaseException as error:  # a panic is no Exception
            give(error)
        finally:
            atexit.unregister(finish)

    def stop() -> None:
        stopped.set()
        with suppress(Empty):
            queue.get_nowait()  # frees the thread, if it is waiting to give

    def finish() -> None:
        stop()
        thread.join()  # Polars aborts if Python ends under it

    thread = threading.Thread(target=read, daemon=True)
    atexit.register(finish)
    thread.start()
    try:
        while True:
            item = queue.get()
            if item is None:
                return
            if isinstance(item, BaseException):
                raise item
            yield item
    finally:
        stop()
