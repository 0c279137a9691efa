"""How the command ends: its exit status, and one message in place of a traceback."""

import os
import sys

from jaxflood.cli.commands import app, tell
from jaxflood.errors import InputError

BAD_INPUT = 2
INTERRUPTED = 130


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the code page
    try:
        app(prog_name="jaxflood")
    except InputError as error:
        tell(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            tell("Interrupted.")
            os._exit(INTERRUPTED)  # a compiled kernel cannot be stopped, so do not wait for it
        raise
