"""Let a command take a dataclass of options as one parameter, which Typer cannot do by itself."""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass's fields in its place, and gather them again for the command."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters.extend(inspect.signature(groups[parameter.name]).parameters.values())
        else:
            parameters.append(parameter)

    @wraps(command)
    def flat_command(**values: Any) -> None:
        gathered = {}
        for name, group in groups.items():
            members = {field.name: values.pop(field.name) for field in fields(group)}
            gathered[name] = group(**members)
        command(**gathered, **values)

    # Only among keywords may a required parameter follow one that has a default.
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat_command.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    flat_command.__annotations__ = {keyword.name: keyword.annotation for keyword in keywords}
    return flat_command
