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

from jaxflood.errors import InputError


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C, and a request to terminate, until the block ends."""
    held: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    previous = {
        number: signal.signal(number, lambda caught, _: held.append(caught))
        for number in (signal.SIGINT, signal.SIGTERM)
        if main and signal.getsignal(number) is not None  # None: not Python's, so not restorable
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if held:
        signal.raise_signal(held[0])


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None


def check_writable(paths: Iterable[Path], keep: Iterable[Path] = ()) -> None:
    """Refuse now what `write_files` would refuse after a long run. This creates nothing."""
    inputs = set(map(os.path.realpath, keep))
    for path in paths:
        with _writing(path):
            if os.path.realpath(path) in inputs:
                raise InputError(f"{path} is one of the inputs. Write somewhere else.")
            if path.exists() and not path.is_file():
                raise InputError(f"{path} exists and is not a file. Write somewhere else.")
            folder = next(filter(os.path.lexists, path.parents))
            if not folder.is_dir():
                raise InputError(f"{folder} exists and is not a folder. Write somewhere else.")
            tempfile.TemporaryFile(dir=folder).close()


def write_files(files: Mapping[Path, bytes], keep: Iterable[Path] = ()) -> None:
    """Write every file beside its place, then move them all in. Never replace one of `keep`."""
    files = {Path(os.path.expanduser(path)): content for path, content in files.items()}
    check_writable(files, keep)
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.partial") for path in files}
    try:
        for path, draft in drafts.items():
            with _writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                with draft.open("xb") as file:
                    with suppress(OSError):
                        shutil.copymode(path, draft)  # a private result stays private
                    file.write(files[path])
                    file.flush()
                    os.fsync(file.fileno())
        with _uninterrupted():
            for path, draft in drafts.items():
                with _writing(path):
                    draft.replace(path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
