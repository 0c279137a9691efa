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

INTERRUPTED = 130  # the exit status
GRACE_SECONDS = 1.0  # in which to remove temporary files
SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"  # and clear what is left of a progress bar
STANDARD_ERROR = 2  # its file descriptor, since a progress bar takes over sys.stderr

_exit_lock = threading.RLock()


def _exit_now() -> None:
    _exit_lock.acquire()  # the main thread and the watcher may both get here
    try:
        message = b"Interrupted.\n"
        if os.isatty(STANDARD_ERROR):
            message = SHOW_CURSOR + message
        os.write(STANDARD_ERROR, message)
    finally:
        os._exit(INTERRUPTED)  # a compiled kernel cannot be stopped, so do not wait for it


def _watch(signals: socket.socket) -> None:
    """End the process soon after Ctrl-C, even if the main thread is stuck in native code."""
    with signals:
        while True:
            signal_numbers = signals.recv(1)
            if not signal_numbers:  # the command has ended
                return
            if signal.SIGINT in signal_numbers:
                time.sleep(GRACE_SECONDS)
                _exit_now()


def _is_importing(frame: FrameType | None) -> bool:
    callers = traceback.walk_stack(frame)
    return any("frozen importlib" in caller.f_code.co_filename for caller, _ in callers)


@contextmanager
def interruptible() -> Iterator[None]:
    """Within this block, Ctrl-C allows a moment to tidy up and then ends the process."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # such as a background job, which ignores it
        return
    interrupted = False

    def on_interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        interrupted = True
        if _is_importing(frame):
            _exit_now()
        sys.unraisablehook = lambda _: None
        # Polars raises one of its own first, and a second would cut the tidying short.
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    threading.Thread(target=_watch, args=[reader], daemon=True).start()
    previous_wakeup = signal.set_wakeup_fd(writer.fileno())
    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield
    finally:
        if interrupted:
            _exit_now()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(previous_wakeup)
        writer.close()
