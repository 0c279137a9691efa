"""The `jaxflood` command, with its subcommands in the order of its help."""

from collections.abc import Callable
from typing import Annotated

import typer
from typer import Option

import jaxflood as jf
from jaxflood.cli import analyses, checks, files
from jaxflood.cli.application import Application
from jaxflood.cli.examples import example
from jaxflood.cli.streams import show

app = Application(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        show(f"jaxflood {jf.__version__}\n")
        raise typer.Exit


@app.callback(epilog="Example: jaxflood demo")
def _start(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Flood-loss return levels in seconds, with guaranteed bounds."""


_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": analyses.demo,
    "example": files.write_example,
    "synth": files.synth,
    "run": analyses.run,
    "price": analyses.price,
    "summarise": files.summarise,
    "extract": files.extract,
    "sensitivity": analyses.sensitivity,
    "allocate": analyses.allocate,
    "compare": analyses.compare,
    "verify": checks.verify,
    "check": checks.check,
}
for _name, _command in _COMMANDS.items():
    app.command(_name, epilog=example(_name))(_command)
