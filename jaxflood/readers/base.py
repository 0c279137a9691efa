"""What a reader must provide."""

import os
import re
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.readers.files import Listing, find_all
from jaxflood.summary.summary import Summary


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


class Sources:
    """What the user gave: paths, folders or globs, and things in memory."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.given = list(source) if isinstance(source, list | tuple) else [source]
        self.paths = [Path(os.path.expanduser(x)) for x in self.given if is_path(x)]
        self.in_memory = [x for x in self.given if not is_path(x)]
        for path in self.paths:
            if not os.path.exists(path) and not re.search(r"[*?[]", str(path)):
                raise InputError(
                    f"{path} does not exist. Check its spelling, and the working folder."
                )

    @cached_property
    def files(self) -> Listing:
        """Found once, for every reader that asks."""
        return find_all([x for x in self.given if is_path(x)])


class Reader(ABC):
    kind: ClassVar[str]
    """What it reads, such as "a hazard table"."""
    takes: ClassVar[tuple[str, ...]] = ()
    """The keywords of `load` that it applies. Any other that is given is refused, except `years`,
    `ground_up` and `ignore_correlation`, which every reader gets."""

    @abstractmethod
    def recognises(self, sources: Sources) -> bool:
        """Whether the input is of this kind. It must be quick."""

    @abstractmethod
    def read(self, sources: Sources, **options: Any) -> Model | Summary:
        """Open the input. Rows are best read later, by the model's parts."""
