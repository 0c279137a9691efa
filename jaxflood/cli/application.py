"""Typer's application, with commands that warn of a repeated option and mend Typer's help."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, get_type_hints

import typer
from typer.core import TyperCommand
from typer.models import ArgumentInfo

from jaxflood.cli.streams import tell_warnings


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        tell_warnings(self._repeated_options(args))
        return super().parse_args(ctx, args)

    def _repeated_options(self, words: list[str]) -> Iterator[str]:
        """A warning for each option that takes one value, and was given several."""
        takes_value = {
            flag: option
            for option in self.params
            if not getattr(option, "is_flag", True)
            for flag in option.opts
        }
        values = defaultdict(list)
        remaining = iter(words)
        for word in remaining:
            if word == "--":  # what follows is no option
                break
            flag, equals, value = word.partition("=")
            if flag in takes_value:
                values[flag].append(value if equals else next(remaining, ""))
        for flag, texts in values.items():
            if len(texts) > 1 and not takes_value[flag].multiple:
                warning = f"{flag} is given {len(texts)} times. Only the last is used: {texts[-1]}."
                if takes_value[flag].metavar == "LIST":
                    warning += f" For all of them, give {flag} {','.join(texts)}."
                yield warning

    def get_help(self, ctx: Any) -> str:
        """Typer 0.20 escapes its brackets for Rich, and under Click 8.5 loses arguments' help."""
        hints = get_type_hints(self.callback, include_extras=True)
        for parameter in self.params:
            for note in getattr(hints.get(parameter.name or ""), "__metadata__", ()):
                if isinstance(note, ArgumentInfo):
                    parameter.help = note.help  # type: ignore[attr-defined]
        return super().get_help(ctx).replace("\\[", "[")

    def format_arguments(self, ctx: Any, formatter: Any) -> None:
        """Typer lists the arguments with the options, and Click 8.5 would list them again."""


class Application(typer.Typer):
    def command(self, name: str | None = None, **settings: Any) -> Any:
        return super().command(name, cls=Command, **settings)
