"""How the command ends: its exit status, and one message in place of a traceback."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from jaxflood.cli.commands import app
from jaxflood.cli.streams import tell
from jaxflood.errors import InputError

BAD_INPUT = 2
INTERRUPTED = 130
GRACE = 2.0  # seconds to tidy up after Ctrl-C
SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"  # and clear what is left of a progress bar


def _stop() -> None:
    try:
        os.write(2, SHOW_CURSOR * os.isatty(2) + b"Interrupted.\n")  # the bar holds sys.stderr
    finally:
        os._exit(INTERRUPTED)  # a compiled kernel cannot be stopped, so do not wait for it


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make Ctrl-C final. Imports and JAX's garbage-collector hook swallow KeyboardInterrupt."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # such as a background job, which ignores it
        return
    deadline = threading.Timer(GRACE, _stop)

    def interrupt(*_: object) -> None:
        if deadline.is_alive():
            _stop()
        sys.unraisablehook = lambda _: None
        deadline.start()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if deadline.is_alive():
            _stop()
        signal.signal(signal.SIGINT, signal.default_int_handler)


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the code page
    try:
        with _interruptible():
            app(prog_name="jaxflood")
    except InputError as error:
        tell(f"Error: {error}")
        sys.exit(BAD_INPUT)
