"""Print results to standard output, and everything else to standard error."""

import os
import sys
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from typing import TextIO

from jaxflood.errors import InputError
from jaxflood.output.text import WIDTH, harmless


def _write(stream: TextIO, text: str) -> None:
    try:
        print(text, end="", file=stream, flush=True)
    except OSError:
        # Python would try the broken stream again at exit, and print a traceback.
        null_device = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null_device, stream.fileno())
        raise


def show(text: str) -> None:
    """Write a result. A reader that has seen enough, such as `head`, is no error."""
    try:
        with suppress(BrokenPipeError):
            _write(sys.stdout, text)
    except OSError as error:
        raise InputError(f"Standard output cannot be written: {error.strerror}.") from None


def tell(message: str, *, wrap: bool = True) -> None:
    """Write a message to standard error. It is wrapped only on a terminal."""
    if not sys.stderr:
        return
    lines = [harmless(line) for line in message.splitlines()]
    if wrap and sys.stderr.isatty():
        wrapper = textwrap.TextWrapper(WIDTH, break_long_words=False, break_on_hyphens=False)
        lines = [wrapper.fill(line) for line in lines]
    with suppress(OSError):
        _write(sys.stderr, "\n".join(lines) + "\n")


def tell_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        tell(f"Warning: {warning}")
