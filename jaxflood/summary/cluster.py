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
from contextlib import contextmanager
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
        connection_args = Security().get_connection_args("client")
        async with rpc(address, connection_args=connection_args) as peer:
            identity = await asyncio.wait_for(peer.identity(), CONNECT_SECONDS)
            return identity["type"] == "Scheduler"
    except Exception:  # another kind of server can send anything
        return False


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A Dask client of the scheduler at `address`."""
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


def summarise_on(client: Any, model: Model) -> Summary:
    """Summarise a model on the client's cluster.

    Dask runs a lost worker's part again. Parts merge in order, so the result is repeatable.
    """
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.status != "running":
        raise InputError("The Dask client is closed, or its scheduler was lost. Connect again.")
    pickled_model, paths = _pickle(model)

    def summarise(whole_files: bool) -> Summary:
        parcel = worker.Parcel(
            pass_id=uuid.uuid4().bytes,
            pickled_model=pickled_model,
            fingerprints=_fingerprints(paths, whole_files=whole_files),
            whole_files=whole_files,
        )
        return _run(client, model, pickle.dumps(parcel))

    before = _fingerprints(paths, whole_files=False)
    with _dask_errors_explained(client):
        _check_python(client)
        try:
            summary = summarise(whole_files=False)
        except worker.FileDiffers:
            summary = None
        if summary is None:  # a true copy may have another time, so compare the contents
            summary = summarise(whole_files=True)
    after = _fingerprints(paths, whole_files=False)
    for path in paths:
        if after[path] != before[path]:
            raise InputError(f"{path} changed while it was read. Load it again.")
    return summary


def _pickle(model: Model) -> tuple[bytes, list[Path]]:
    """The model as bytes, and the files that its parts refer to."""
    import cloudpickle

    sources = set(model.sources)
    paths: list[Path] = []

    class PathNotingPickler(cloudpickle.Pickler):
        def persistent_id(self, pickled: Any) -> None:
            if isinstance(pickled, Path) and pickled in sources:
                paths.append(pickled)

    buffer = io.BytesIO()
    for_workers = replace(
        model,
        event_set=replace(model.event_set, dates=None),
        portfolio=pl.DataFrame(),
        provenance=Provenance(),
    )
    PathNotingPickler(buffer).dump(for_workers)
    files = [path for path in dict.fromkeys(paths) if not path.is_dir()]
    return buffer.getvalue(), files


def _fingerprints(paths: list[Path], *, whole_files: bool) -> dict[Path, worker.Fingerprint]:
    try:
        return {path: worker.fingerprint(path, whole_file=whole_files) for path in paths}
    except OSError as error:
        raise InputError(f"{error.filename} can no longer be read: {error.strerror}.") from None


def _run(client: Any, model: Model, parcel: bytes) -> Summary:
    """Submit a task for each part of the model, and merge their results."""
    had_workers = bool(client.nthreads())
    task = _task()
    # The parts share the portfolio's arrays, so they travel together, once. They are a task's
    # result because Dask can make that again, whereas scattered data dies with its worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(bytes, parcel, pure=False)
    futures = [client.submit(task, shared, part, pure=False) for part in range(len(model.parts))]
    try:
        return summary_of(model, _gather(client, futures, had_workers))
    finally:
        for future in (*futures, shared):
            future.release()


def _task() -> Callable[[bytes, int], Reduced | InputError | str]:
    """The function that a worker runs. It returns a string if the worker's software differs.

    An inner function travels as code, so a worker can run it whatever it has installed.
    """
    client_versions = worker.versions()

    def summarise(parcel: bytes, part: int) -> Any:
        try:
            from jaxflood.summary.worker import reduce_part, versions
        except Exception as error:
            return f"has no jaxflood, or another version ({error})"
        for name, version in versions().items():
            if version != client_versions[name]:
                return f"has {name} {version}, but this machine has {client_versions[name]}"
        return reduce_part(parcel, part)

    return summarise


def _other_software(problem: str) -> InputError:
    return InputError(f"A Dask worker {problem}. Install the same on each, and restart them.")


def _check_python(client: Any) -> None:
    """Code cannot travel between versions of Python."""
    client_python = f"{sys.version_info.major}.{sys.version_info.minor}"
    for versions in client.get_versions()["workers"].values():
        python = versions["host"]["python"]
        if not python.startswith(f"{client_python}."):
            raise _other_software(f"has Python {python}, but this machine has {client_python}")


def _gather(client: Any, futures: list[Any], had_workers: bool) -> Iterator[Reduced]:
    """The results in order. A worker's refusal is raised here."""
    for future in futures:
        result = _result(client, future, had_workers)
        had_workers = True
        future.release()
        if isinstance(result, str):
            raise _other_software(result)
        if isinstance(result, InputError):
            raise result
        yield result


def _result(client: Any, future: Any, had_workers: bool) -> Any:
    """Wait for a task's result, but not for long if the cluster has no workers.

    `future.result` would wait for ever if the last worker died with the result in hand.
    """

    async def fetch() -> Any:
        return await client.gather(future, asynchronous=True)

    fetching = asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)
    last_seen = time.monotonic()
    try:
        while not wait([fetching], POLL_SECONDS).done and not fetching.cancelled():
            if client.nthreads():
                had_workers = True
                last_seen = time.monotonic()
            else:
                _check_wait(time.monotonic() - last_seen, had_workers)
        return fetching.result()
    finally:
        fetching.cancel()


def _check_wait(seconds: float, had_workers: bool) -> None:
    """Give up if the cluster has been without workers for too many `seconds`."""
    if had_workers and seconds > LOST_SECONDS:
        raise InputError(
            "The Dask cluster has no workers left: they died or were stopped, "
            "perhaps for lack of memory. Start some."
        )
    if not had_workers and seconds > WORKER_SECONDS:
        raise InputError("The Dask cluster has no workers. Start some.")


@contextmanager
def _dask_errors_explained(client: Any) -> Iterator[None]:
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
