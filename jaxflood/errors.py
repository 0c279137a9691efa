"""`InputError`, the one error that users are expected to handle.

Messages are written with the command line's flags, such as `--ground-up`. A caller in Python sees
the keyword instead, such as `ground_up=True`. A new flag joins one of the three lists below.
"""

import re
from functools import partial

_SWITCHES = ("ground-up", "ignore-correlation", "tvar")
# In a message, the word after one of these is its value.
_FLAGS_WITH_A_WORD = ("method", "bound", "curve", "decimal", "by", "perspective")
# After one of these, only a number is taken for its value.
_OTHER_FLAGS = (
    "accounts",
    "allocation-rule",
    "correlation",
    "correlations",
    "default-curve",
    "depth-unit",
    "drop",
    "ground",
    "level",
    "load",
    "losses",
    "occurrence",
    "peril",
    "portfolio",
    "precision",
    "reinsurance",
    "replicates",
    "return-period",
    "return-periods",
    "reweight",
    "seed",
    "scope",
    "select",
    "vulnerability",
    "years",
)

_WORD = r"(?P<value>[.,]|(?!must|does)\w+)"
_NUMBER = r"(?P<value>\d+(?:\.\d+)?)"
# NAME=VALUE, perhaps in quotes. Unless it is quoted or a colon follows, the value is one word.
_PAIR = (
    r"(?P<quote>')?"
    r"(?P<name>[^'=]+)="
    r"(?P<value>(?(quote)[^']+|(?:[^':.,]+(?=:)|[^\s.,]+)))"
    r"(?(quote)')"
)


def _flag(*names: str) -> str:
    """A pattern for any of these flags. One that opens a quotation is another program's."""
    return rf"(?<![^\s(])--(?P<flag>{'|'.join(names)})"


# In order: a flag with any value that follows it, and a template for the same thing in Python.
_TRANSLATIONS = (
    (rf"{_flag('column')} {_PAIR}", r'columns={"\g<name>": "\g<value>"}'),
    (rf"{_flag('column')}\b", "columns="),
    (rf"{_flag('select')} {_PAIR}", r'select={"\g<name>": "\g<value>"}'),
    (rf"{_flag('drop')} '(?P<name>[^'=]+)=(?P<value>[^']*)'", r'drop={"\g<name>": "\g<value>"}'),
    (rf"{_flag(*_SWITCHES)}\b", r"\g<flag>=True"),
    (rf"{_flag(*_FLAGS_WITH_A_WORD)} {_WORD}", r'\g<flag>="\g<value>"'),
    (rf"{_flag(*_OTHER_FLAGS)} {_NUMBER}", r"\g<flag>=\g<value>"),
    (rf"{_flag(*_FLAGS_WITH_A_WORD, *_OTHER_FLAGS)}(?![\w-])", r"\g<flag>="),
)


class InputError(ValueError):
    """An input or option is wrong. The message names the cause, the place and the remedy."""

    def __init__(self, message: str = "", *others: object) -> None:
        self._with_flags = str(message)  # what the command line prints
        super().__init__(_with_keywords(self._with_flags), *others)


def _with_keywords(message: str) -> str:
    for pattern, template in _TRANSLATIONS:
        message = re.sub(pattern, partial(_as_keyword, template), message)
    return message


def _as_keyword(template: str, match: re.Match[str]) -> str:
    name, _, value = match.expand(template).partition("=")
    keyword = name.replace("-", "_")
    return f"{keyword}={value}"
