"""What a reader is given, namely the sources and the options of `load`, and what it provides."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.options import flag
from jaxflood.readers.files import Listing, list_tables
from jaxflood.summary.summary import Summary

# The options that every reader gets, whatever it `takes`.
_FOR_EVERY_READER = ("years", "ground_up", "ignore_correlation")


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


class Sources:
    """What the user gave: paths, folders or globs, and things in memory."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.given = list(source) if isinstance(source, list | tuple) else [source]
        self.paths = [Path(os.path.expanduser(item)) for item in self.given if is_path(item)]
        self.in_memory = [item for item in self.given if not is_path(item)]
        self.workbooks: dict[Path, Any] = {}
        """Those that have been parsed, so that none is parsed again for another reader."""
        for path in self.paths:
            is_glob = re.search(r"[*?[]", str(path))
            if not is_glob and not os.path.exists(path):
                raise InputError(
                    f"{path} does not exist. Check its spelling, and the working folder."
                )

    @cached_property
    def files(self) -> Listing:
        """The files that the paths stand for. They are listed once, however many readers ask."""
        return list_tables([item for item in self.given if is_path(item)])


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadOptions:
    """The keywords of `load`, which documents them. One that was not given is None, or False.

    To add an option, give it a field here and a keyword in `load`, and name it in the `takes` of
    each reader that applies it. If it is a table, name it in `TABLES` too.
    """

    TABLES: ClassVar[tuple[str, ...]] = ("portfolio", "vulnerability", "occurrence", "accounts")
    """The options that hold a path or a frame."""

    portfolio: Any = None
    years: int | None = None
    columns: Mapping[str, str] | None = None
    decimal: str | None = None
    ground_up: bool = False
    ignore_correlation: bool = False
    vulnerability: Any = None
    occurrence: Any = None
    correlation: float | None = None
    allocation_rule: int | None = None
    peril: str | None = None
    depth_unit: str | None = None
    default_curve: str | None = None
    select: Mapping[str, str] | None = None
    accounts: Any = None

    def check_for_tables(self) -> None:
        """Refuse the values that no kind of table can use."""
        if self.ignore_correlation and self.correlation:
            raise InputError("Give --correlation or --ignore-correlation, not both.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")


class Reader(ABC):
    """One kind of input."""

    kind: ClassVar[str]
    """What it reads, such as "a hazard table"."""
    takes: ClassVar[tuple[str, ...]] = ()
    """The options that it applies. Any other that is given is refused, except `years`,
    `ground_up` and `ignore_correlation`, which every reader gets."""

    @abstractmethod
    def recognises(self, sources: Sources, options: LoadOptions) -> bool:
        """Whether the input is of this kind. It must be quick."""

    @abstractmethod
    def read(self, sources: Sources, options: LoadOptions) -> Model | Summary:
        """Open the input. Rows are best read later, by the model's parts."""

    def refuse_other_options(self, options: LoadOptions) -> None:
        """An option that this reader does not take must not pass as if it had been applied."""
        for name, value in vars(options).items():
            if value is not None and name not in (*_FOR_EVERY_READER, *self.takes):
                raise self.inapplicable(name)

    def inapplicable(self, option: str) -> InputError:
        return InputError(f"{flag(option)} does not apply to {self.kind}. Leave it out.")
