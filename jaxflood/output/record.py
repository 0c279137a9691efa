"""The record of a run: its inputs, options, versions and device, and how to repeat it."""

import hashlib
import platform
import shlex
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxflood import __version__
from jaxflood.methods.base import Guarantee, Method
from jaxflood.model.source import UNDRAWN_YEARS
from jaxflood.options import REPEATED, Options, flag
from jaxflood.summary.summary import Summary


def _describe(path: Path) -> dict[str, Any]:
    with suppress(OSError):
        if path.is_file():  # a pipe cannot be read again
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
                return {"path": str(path), "bytes": file.tell(), "sha256": digest}
    return {"path": str(path), "bytes": None, "sha256": None}


def _flags(name: str, value: Any) -> list[str]:
    if value is None or value == [] or isinstance(value, bool):
        return [flag(name)] if value else []
    if isinstance(value, Mapping):
        value = [f"{ours}={theirs}" for ours, theirs in value.items()]
    if name in REPEATED:
        return [word for each in value for word in (flag(name), str(each))]
    return [
        flag(name),
        ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value),
    ]


@dataclass(frozen=True, eq=False)
class Run:
    verb: str
    summary: Summary
    options: Options
    arguments: Mapping[str, Any]  # as the verb takes them
    device: str
    method: Method | None = None

    @property
    def guarantee(self) -> Guarantee:
        if self.method and self.summary.basis.omitted == (UNDRAWN_YEARS,):
            return "simulated"
        return self.method.guarantee if self.method and not self.summary.basis.omitted else "none"

    @property
    def draws(self) -> bool:
        return bool(self.method and self.method.draws)

    @property
    def command(self) -> str | None:
        """The command that repeats this run, unless its input was only ever in memory."""
        origin = dict(self.summary.provenance.arguments)
        if origin.pop("demo", False):
            return "jaxflood demo"
        if not origin.get("input"):
            return None
        paths = ("./" * path.startswith("-") + path for path in origin.pop("input"))
        words = ["jaxflood", self.verb, *paths]
        for name, value in (origin | dict(self.arguments)).items():
            words += _flags(name, value)
        return shlex.join(words)

    @cached_property
    def record(self) -> dict[str, Any]:
        libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "polars")}
        return {
            "command": self.command,
            "load": dict(self.summary.provenance.arguments),
            "inputs": [_describe(path) for path in self.summary.sources],
            "options": dict(self.arguments),
            "versions": {"jaxflood": __version__, "python": platform.python_version(), **libraries},
            "device": self.device,
        }
