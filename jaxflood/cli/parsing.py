"""Read the values of options that hold a choice, a list of numbers or NAME=VALUE pairs."""

from collections.abc import Iterable
from typing import Any

from typer import Option

from jaxflood.errors import InputError


def choice_option(choices: Iterable[str], meaning: str) -> Any:
    """An option whose help lists its choices, and which takes them in any case."""
    text = f"{meaning} One of {', '.join(choices)}."
    return Option(help=text, metavar="NAME", case_sensitive=False)


def parse_numbers(text: str | None, *, flag: str, example: str) -> list[float]:
    """The numbers in a text such as "10,100". An option that was left out gives none."""
    if text is None:
        return []
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers with commas, such as {example}, not {text!r}."
        ) from None


def parse_pairs(pairs: list[str] | None, *, flag: str, form: str) -> dict[str, str]:
    """A mapping from texts such as "value=TIV". Two values for one name are refused."""
    values: dict[str, str] = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        name = name.strip()
        conflicts = name in values and values[name] != value
        if not equals or conflicts:
            raise InputError(f"{flag} takes one {form}, not {pair!r}.")
        values[name] = value
    return values
