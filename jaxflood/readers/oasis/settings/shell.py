"""Splitting the text of a shell script into pipelines of commands, without running it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_WORD = r"""(?:"(?:\\.|[^"\\])*+"|'[^']*+'|\\.|[^\s|&;()<>"'\\])++"""
_TOKEN = re.compile(
    rf"\#[^\n]*|(?:\d*|&)[<>]+&?[ \t]*{_WORD}"  # comments and redirections, which are dropped
    rf"|(?P<end>\|\||[&;\n])|(?P<pipe>\|&?\s*)|(?P<word>{_WORD})",
    re.DOTALL,
)
# What may stand before a program's name: an assignment, a keyword or a wrapper.
_PREFIX = re.compile(r"\w+=.*|[{}!]|if|then|else|do|time|exec|env|nice|nohup", re.DOTALL)


class Command(NamedTuple):
    program: str
    """Its name, without its folder."""
    arguments: list[str]


def pipelines(text: str) -> Iterator[list[Command]]:
    """The commands of each pipeline, less quotes, brackets, comments and redirections."""
    commands: list[Command] = []
    in_command = False
    unwrapped = text.replace("\\\n", "") + "\n"
    for token in _TOKEN.finditer(unwrapped):
        if token["word"]:
            word = re.sub("[\"']", "", token["word"])
            if in_command:
                commands[-1].arguments.append(word)
            elif not _PREFIX.fullmatch(token["word"]):
                commands.append(Command(program=word.rpartition("/")[2], arguments=[]))
                in_command = True
        elif token["pipe"]:
            in_command = False
        elif token["end"]:
            if commands:
                yield commands
            commands = []
            in_command = False
