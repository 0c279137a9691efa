"""Summarise a model's parts on a Dask cluster. Workers and client run the local code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.inputs.model import Model, Part
from jaxflood.inputs.repeats import Repeats
from jaxflood.summary.stream import reduce_batches, summary_of
from jaxflood.summary.summary import Summary, merge_cells

CONNECT_SECONDS = 5.0
WORKER_SECONDS = 60.0  # with no worker at all, before giving up


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs Dask. In the jaxflood folder, run: pip install '.[cluster]'"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        raise InputError(
            f"No Dask scheduler answered at {address} within {CONNECT_SECONDS:g} seconds. "
            "Check the address, which looks like tcp://HOST:8786, and that it is running."
        ) from None
    with client:
        yield client


def _reduce(part: Part) -> tuple[pl.DataFrame, list[np.ndarray]] | InputError:
    keys: list[np.ndarray] = []
    try:
        return reduce_batches(part(), keys.append), keys
    except InputError as error:
        return error  # raised by the client, so that the worker's log gets no traceback


def _result(client: Any, future: Any) -> Any:
    from distributed import KilledWorker

    while True:
        try:
            return future.result(timeout=WORKER_SECONDS)
        except TimeoutError:
            if not client.nthreads():
                raise InputError("The Dask cluster has no workers. Start some.") from None
        except KilledWorker:
            raise InputError(
                "Several Dask workers died on the same file. Give them more memory."
            ) from None


def summarise_on(client: Any, model: Model) -> Summary:
    """Dask runs a lost worker's part again. Parts merge in order, so the result is repeatable."""
    futures = [client.submit(_reduce, part, pure=False) for part in model.parts]
    cells = merge_cells([])
    try:
        with Repeats() as repeats:
            for future in futures:
                found = _result(client, future)
                future.release()
                if isinstance(found, InputError):
                    raise found
                cells = merge_cells([cells, found[0]])
                for keys in found[1]:
                    repeats.add(keys)
            return summary_of(model, cells, repeats.count())
    finally:
        for future in futures:
            future.release()
