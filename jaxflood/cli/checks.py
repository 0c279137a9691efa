"""The commands that check the mathematics and the device."""

import typer

import jaxflood as jf
from jaxflood.cli.streams import show, tell
from jaxflood.cli.work import computing


def verify() -> None:
    """Check the paper's derivatives against autodiff."""
    from jaxflood.numerics.hardware import Hardware

    with computing():
        verification = jf.verify()
        show(f"{verification}\n")
        tell(f"Device: {Hardware.current().name}.")
    raise typer.Exit(0 if verification.passed else 1)


def check() -> None:
    """Check a GPU against the CPU, and time both."""
    from jaxflood.analyses.device_check import check_device

    with computing():
        device_check = check_device()
        show(f"{device_check}\n")
    raise typer.Exit(0 if device_check.passed else 1)
