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
from jaxflood.engines.base import Engine
from jaxflood.engines.request import Request
from jaxflood.engines.solution import CONFIDENCE, Guarantee
from jaxflood.model.periods import PeriodModel
from jaxflood.model.rates import RatedModel
from jaxflood.model.source import UNDRAWN_YEARS
from jaxflood.numerics.hardware import Hardware
from jaxflood.options import REPEATED, flag
from jaxflood.summary.summary import Summary

_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "polars"


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    verb: str
    """The command, such as "run" or "allocate"."""
    source: Summary | RatedModel | PeriodModel
    request: Request
    arguments: Mapping[str, Any]
    """As the verb takes them."""
    device: str
    method: str | None = None
    """As the result names it."""
    guarantee: Guarantee = "none"
    draws: bool = False
    """Whether it takes replicates."""
    drawn_years: int | None = None
    """How many years its treaties needed to be drawn from rates."""
    is_correlated: bool = False
    """Whether its engine followed common factors, which a summary of samples does not show."""

    @classmethod
    def of(
        cls,
        verb: str,
        engine: Engine,
        request: Request,
        arguments: Mapping[str, Any],
        *,
        drawn_years: int | None = None,
        is_shuffled: bool = False,
    ) -> "Run":
        """An exact engine simulates where its treaties need years, or an order, to be drawn."""
        source = engine.source
        method = engine.reported_as or request.method
        guarantee = engine.guarantee
        if drawn_years or is_shuffled:
            method = "standard"
            guarantee = "simulated"
        if source.basis.omitted:
            guarantee = "simulated" if source.basis.omitted == (UNDRAWN_YEARS,) else "none"
        return cls(
            verb=verb,
            source=source,
            request=request,
            arguments=arguments,
            device="cpu" if engine.on_host else Hardware.current().name,
            method=method,
            guarantee=guarantee,
            draws=engine.draws or is_shuffled,
            drawn_years=drawn_years,
            is_correlated=engine.is_correlated,
        )

    @property
    def has_catalogue(self) -> bool:
        """Whether it ranks years, as every run does but those of rates and of maps."""
        return self.source.years is not None

    @property
    def is_by_period(self) -> bool:
        """Whether it is of maps by return period."""
        return isinstance(self.source, PeriodModel)

    @property
    def confidence(self) -> float | None:
        """With which its drawn ranges allow for their sampling error, if it has any."""
        return CONFIDENCE if self.draws or self.drawn_years else None

    @property
    def command(self) -> str | None:
        """The command that repeats this run, unless its input was only ever in memory."""
        loading = dict(self.source.provenance.arguments)
        if loading.pop("demo", False):
            return "jaxflood demo"
        inputs = loading.pop("input", None)
        if not inputs:
            return None
        paths = [f"./{path}" if path.startswith("-") else path for path in inputs]
        words = ["jaxflood", self.verb, *paths]
        for name, value in (loading | dict(self.arguments)).items():
            words += _flags(name, value)
        return shlex.join(words)

    @cached_property
    def record(self) -> dict[str, Any]:
        libraries = {name: version(name) for name in _LIBRARIES}
        return {
            "command": self.command,
            "load": dict(self.source.provenance.arguments),
            "inputs": [_describe(path) for path in self.source.sources],
            "options": dict(self.arguments),
            "versions": {"jaxflood": __version__, "python": platform.python_version(), **libraries},
            "device": self.device,
        }


def _describe(path: Path) -> dict[str, Any]:
    with suppress(OSError):
        if path.is_file():  # a pipe cannot be read again
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
                return {"path": str(path), "bytes": file.tell(), "sha256": digest}
    return {"path": str(path), "bytes": None, "sha256": None}


def _flags(name: str, value: Any) -> list[str]:
    """A keyword and its value, as words of the command line."""
    if value is None or value is False or value == []:
        return []
    if value is True:
        return [flag(name)]
    if isinstance(value, Mapping):
        value = [f"{ours}={theirs}" for ours, theirs in value.items()]
    if name in REPEATED and not isinstance(value, str):
        return [word for item in value for word in (flag(name), str(item))]
    if isinstance(value, tuple | list):
        return [flag(name), ",".join(map(str, value))]
    return [flag(name), str(value)]
