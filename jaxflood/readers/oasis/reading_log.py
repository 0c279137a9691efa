"""The log kept while a run is read: its warnings, what is not applied, and the files used."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class ReadingLog:
    warnings: list[str] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)
    """The names of what the run states and jaxflood does not apply."""
    files: list[Path] = field(default_factory=list)

    def omit(self, name: str, warning: str) -> None:
        """Record, once, something that the run states and that is not applied."""
        if name not in self.omitted:
            self.omitted.append(name)
            self.warnings.append(warning)
