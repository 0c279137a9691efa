"""Write files so that a failure or an interruption leaves the earlier ones whole."""

import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

from jaxflood.errors import InputError


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C, and a request to terminate, until the block ends."""
    held_signals: list[int] = []

    def hold(number: int, _: FrameType | None) -> None:
        held_signals.append(number)

    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not None:  # None is not Python's, so not restorable
                previous_handlers[number] = signal.signal(number, hold)
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
    if held_signals:
        signal.raise_signal(held_signals[0])


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into an `InputError` that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None


def check_writable(paths: Iterable[Path], keep: Iterable[Path] = ()) -> None:
    """Refuse now what `write_files` would refuse after a long run. This creates nothing."""
    inputs = {os.path.realpath(path) for path in keep}
    for path in paths:
        with _writing(path):
            if os.path.realpath(path) in inputs:
                raise InputError(f"{path} is one of the inputs. Write somewhere else.")
            if path.exists() and not path.is_file():
                raise InputError(f"{path} exists and is not a file. Write somewhere else.")
            ancestor = next(parent for parent in path.parents if os.path.lexists(parent))
            if not ancestor.is_dir():
                raise InputError(f"{ancestor} exists and is not a folder. Write somewhere else.")
            tempfile.TemporaryFile(dir=ancestor).close()


def _write_draft(draft: Path, content: bytes, *, replaces: Path) -> None:
    draft.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("xb") as file:
        with suppress(OSError):
            shutil.copymode(replaces, draft)  # a private result stays private
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_files(files: Mapping[Path, bytes], keep: Iterable[Path] = ()) -> None:
    """Write every file beside its place, then move them all in. Never replace one of `keep`."""
    files = {Path(os.path.expanduser(path)): content for path, content in files.items()}
    check_writable(files, keep)
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.partial") for path in files}
    try:
        for path, draft in drafts.items():
            with _writing(path):
                _write_draft(draft, files[path], replaces=path)
        with _uninterrupted():
            for path, draft in drafts.items():
                with _writing(path):
                    draft.replace(path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
