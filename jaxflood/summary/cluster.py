"""Summarise a model's parts on a Dask cluster. Workers and client run the local code."""

import asyncio
import io
import pickle
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.source import Provenance
from jaxflood.summary import worker
from jaxflood.summary.stream import Reduced, summary_of
from jaxflood.summary.summary import Summary

CONNECT_SECONDS = 5.0
WORKER_SECONDS = 60.0  # for the first worker to come
LOST_SECONDS = 8.0  # for another to come, once the last has gone
POLL_SECONDS = 0.5


async def _is_scheduler(address: str) -> bool:
    """`Client` would wait for ever on a port that accepts a connection and then says nothing."""
    from distributed import Security, rpc

    try:
        async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
            return (await asyncio.wait_for(peer.identity(), CONNECT_SECONDS))["type"] == "Scheduler"
    except Exception:  # another kind of server can send anything
        return False


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs Dask. In the jaxflood folder, run: pip install '.[cluster]'"
        ) from None
    if not asyncio.run(_is_scheduler(address)):
        raise InputError(
            f"No Dask scheduler answered at {address}. "
            "Check the address, which looks like tcp://HOST:8786, and that it is running."
        )
    with Client(address, timeout=CONNECT_SECONDS, set_as_default=False) as client:
        yield client


def _pack(model: Model) -> tuple[bytes, list[Path]]:
    """The model as bytes, and the files that its parts refer to."""
    import cloudpickle

    paths: dict[Path, None] = {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, thing: Any) -> None:
            if isinstance(thing, Path) and thing in sources:
                paths[thing] = None

    sources, packed = set(model.sources), io.BytesIO()
    Pickler(packed).dump(replace(model, portfolio=pl.DataFrame(), provenance=Provenance()))
    return packed.getvalue(), [path for path in paths if not path.is_dir()]


def _marks(paths: list[Path], whole: bool) -> dict[Path, tuple[object, ...]]:
    try:
        return {path: worker.mark(path, whole) for path in paths}
    except OSError as error:
        raise InputError(f"{error.filename} can no longer be read: {error.strerror}.") from None


def _task() -> Callable[[bytes, int], Any]:
    """An inner function travels as code, so a worker can run it whatever it has installed."""
    ours = worker.versions()

    def summarise(parcel: bytes, part: int) -> Any:
        try:
            from jaxflood.summary.worker import reduce_part, versions
        except Exception as error:
            return f"has no jaxflood, or another version ({error})"
        for name, version in versions().items():
            if version != ours[name]:
                return f"has {name} {version}, but this machine has {ours[name]}"
        return reduce_part(parcel, part)

    return summarise


def _unlike(problem: str) -> InputError:
    return InputError(f"A Dask worker {problem}. Install the same on each, and restart them.")


def _check_python(client: Any) -> None:
    """Code cannot travel between versions of Python."""
    ours = "{}.{}".format(*sys.version_info)
    for about in client.get_versions()["workers"].values():
        if not (theirs := about["host"]["python"]).startswith(f"{ours}."):
            raise _unlike(f"has Python {theirs}, but this machine has {ours}")


def _result(client: Any, future: Any, staffed: bool) -> Any:
    """`future.result` would wait for ever if the last worker died with the result in hand."""

    async def fetch() -> Any:
        return await client.gather(future, asynchronous=True)

    fetching = asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)
    last_seen = time.monotonic()
    try:
        while not wait([fetching], POLL_SECONDS).done and not fetching.cancelled():
            if client.nthreads():
                staffed, last_seen = True, time.monotonic()
            elif time.monotonic() - last_seen > (LOST_SECONDS if staffed else WORKER_SECONDS):
                lost = " left: they died or were stopped, perhaps for lack of memory" * staffed
                raise InputError(f"The Dask cluster has no workers{lost}. Start some.")
        return fetching.result()
    finally:
        fetching.cancel()


def _gather(client: Any, futures: list[Any], staffed: bool) -> Iterator[Reduced]:
    for future in futures:
        found, staffed = _result(client, future, staffed), True
        future.release()
        if isinstance(found, str):
            raise _unlike(found)
        if isinstance(found, InputError):
            raise found
        yield found


def _run(client: Any, model: Model, parcel: bytes) -> Summary:
    staffed, task = bool(client.nthreads()), _task()
    # The parts share the portfolio's arrays, so they travel together, once. They are a task's
    # result because Dask can make that again, whereas scattered data dies with its worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(bytes, parcel, pure=False)
    futures = [client.submit(task, shared, i, pure=False) for i in range(len(model.parts))]
    try:
        return summary_of(model, _gather(client, futures, staffed))
    finally:
        for future in (*futures, shared):
            future.release()


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker:
        raise InputError(
            "Several Dask workers died on the same file. Give them more memory."
        ) from None
    except Exception as error:  # what a closed client raises depends on Dask's version
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise InputError("The Dask scheduler was lost, or cancelled the work.") from None


def summarise_on(client: Any, model: Model) -> Summary:
    """Dask runs a lost worker's part again. Parts merge in order, so the result is repeatable."""
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.status != "running":
        raise InputError("The Dask client is closed, or its scheduler was lost. Connect again.")
    pickled, paths = _pack(model)

    def run(whole: bool) -> Summary:
        parcel = uuid.uuid4().bytes, pickled, _marks(paths, whole), whole
        return _run(client, model, pickle.dumps(parcel))

    before, summary = _marks(paths, False), None
    with _explained(client):
        _check_python(client)
        with suppress(worker.Differs):  # a true copy may have another time
            summary = run(whole=False)
        summary = summary or run(whole=True)
    for path, after in _marks(paths, False).items():
        if after != before[path]:
            raise InputError(f"{path} changed while it was read. Load it again.")
    return summary
