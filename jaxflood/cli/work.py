"""What the commands do round their work: open the input, keep the time, and print."""

import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxflood.atomic import check_writable
from jaxflood.cli.cache import use_compile_cache
from jaxflood.cli.shared_options import InputOptions, OutputOptions
from jaxflood.cli.streams import show, tell, tell_warnings

if TYPE_CHECKING:
    from jaxflood import Model, Summary
    from jaxflood.output.base import Printed


@contextmanager
def computing() -> Iterator[None]:
    """Turn on the compile cache, and afterwards say how long the work took."""
    start = time.perf_counter()
    use_compile_cache()
    yield
    tell(f"Took {time.perf_counter() - start:.1f} s.")


def open_input(inputs: InputOptions, *, will_write: Iterable[Path]) -> "Model | Summary":
    """Open the input, and refuse a bad --out before the work starts."""
    source = inputs.load()
    check_writable(will_write, keep=source.sources)
    return source


def dask_client(scheduler: str | None) -> AbstractContextManager[Any]:
    if not scheduler:
        return nullcontext()
    from jaxflood.summary.cluster import connect

    return connect(scheduler)


def present(result: "Printed", output: OutputOptions) -> None:
    """Print a result and its warnings, and save it if there is a folder for it."""
    show(result._format(output.format))
    for line in result._input_lines:
        tell(line)
    tell_warnings(result._ranked_warnings)
    closing_notes = []
    if hasattr(result, "_run"):  # a comparison runs on no device
        closing_notes.append(f"Device: {result._run.device}.")
    if output.out:
        saving_warnings = result._write(output.out, output.name)
        tell_warnings(saving_warnings)
        closing_notes.append(f"Files are in {output.out}.")
        closing_notes += result._notes_on_files
    if closing_notes:
        tell(" ".join(closing_notes))
