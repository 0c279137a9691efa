"""Make Ctrl-C prompt and final.

KeyboardInterrupt alone is neither: it waits for native code and for Polars' restarted system
calls, JAX's garbage-collector hook swallows it, and it can crash an extension that is loading.
"""

import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

INTERRUPTED = 130
GRACE = 1.0  # seconds in which to remove temporary files
SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"  # and clear what is left of a progress bar

_stopping = threading.RLock()


def _stop() -> None:
    _stopping.acquire()  # the main thread and the watcher may both get here
    try:
        os.write(2, SHOW_CURSOR * os.isatty(2) + b"Interrupted.\n")  # the bar holds sys.stderr
    finally:
        os._exit(INTERRUPTED)  # a compiled kernel cannot be stopped, so do not wait for it


def _watch(signals: socket.socket) -> None:
    with signals:
        while number := signals.recv(1):
            if number[0] == signal.SIGINT:
                time.sleep(GRACE)
                _stop()


@contextmanager
def interruptible() -> Iterator[None]:
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # such as a background job, which ignores it
        return
    interrupted = False

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        interrupted = True
        if any("frozen importlib" in f.f_code.co_filename for f, _ in traceback.walk_stack(frame)):
            _stop()
        sys.unraisablehook = lambda _: None
        # Polars raises one of its own first, and a second would cut the tidying short.
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    threading.Thread(target=_watch, args=[reader], daemon=True).start()
    previous = signal.set_wakeup_fd(writer.fileno())
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if interrupted:
            _stop()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(previous)
        writer.close()
