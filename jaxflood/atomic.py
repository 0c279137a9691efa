"""Write files so that a failure or an interruption leaves the earlier ones whole."""

import os
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from jaxflood.errors import InputError


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if held:
        signal.raise_signal(signal.SIGINT)


def write_files(files: Mapping[Path, bytes], keep: Iterable[Path] = ()) -> None:
    """Write every file beside its place, then move them all in. Never replace one of `keep`."""
    inputs = {path.resolve() for path in keep}
    drafts: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            if path.resolve() in inputs:
                raise InputError(f"{path} is one of the inputs. Write somewhere else.")
            if path.exists() and not path.is_file():
                raise InputError(f"{path} exists and is not a file. Write somewhere else.")
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path] = path.with_name(f".{uuid.uuid4().hex}.partial")
            with drafts[path].open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        with _uninterrupted():
            for path, draft in drafts.items():
                draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
