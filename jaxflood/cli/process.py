"""The entry point: set up the process, and turn bad input into a message and an exit status."""

import gc
import sys

from jaxflood.cli import cache
from jaxflood.cli.commands import app
from jaxflood.cli.interrupt import interruptible
from jaxflood.cli.streams import tell
from jaxflood.errors import InputError

BAD_INPUT = 2


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the code page
    # Importing and tracing make millions of objects and little garbage, and the process is short.
    gc.set_threshold(1_000_000)
    cache.owns_process = True
    try:
        with interruptible():
            app(prog_name="jaxflood")
    except InputError as error:
        tell(f"Error: {error._with_flags}")
        sys.exit(BAD_INPUT)
    finally:
        gc.freeze()  # spares the last collection, at exit
