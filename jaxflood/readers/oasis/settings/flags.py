"""The command-line flags of the Oasis programs that make ground-up losses, and what they state."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

from jaxflood.errors import InputError
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings.choices import CHOICES, Statement
from jaxflood.readers.oasis.settings.shell import Command

# The paths that a flag can change, and where jaxflood reads them, from the top of the run.
PLACES = {"run": ".", "input": "input", "static": "static", "events": "input/events.bin"}
HARMLESS = "harmless"


class Flag(NamedTuple):
    spellings: str
    sets: str = HARMLESS
    """A key of `CHOICES` or `PLACES`, if the flag has a bearing on the losses."""
    nargs: int | str | None = None
    """As in argparse: one value unless stated, and 0 for a switch."""

    @property
    def name(self) -> str:
        return self.spellings.split()[-1]


_COMMON = [Flag("-v --logging-level"), Flag("-i --file-in"), Flag("-o --file-out")]
_MODEL = [
    *_COMMON,
    Flag("--peril-filter", sets="peril_filter", nargs="+"),
    Flag("-r --run-dir", sets="run"),
    Flag("--data-server", nargs=0),
    Flag("--df-engine --model-df-engine --analysis-pk --socket-server"),
]
_ENGINE = [
    *_MODEL,
    Flag("-a", sets="allocation_rule"),
    Flag("-L", sets="threshold"),
    Flag("--ignore-correlation", sets="ignore_correlation", nargs=0),
    Flag("-S --random-generator"),
]
_EVENTS = [
    Flag("-i --input_file", sets="events"),
    Flag("-o --output_file -v --logging-level"),
    Flag("-n --no_shuffle -r --randomise -R --randomise_builtin", nargs=0),
]
FLAGS = {
    "eve": _EVENTS,
    "evepy": _EVENTS,
    "modelpy": _MODEL,
    "gulpy": _ENGINE,
    "gulmc": [
        *_ENGINE,
        Flag("--ignore-haz-correlation", sets="ignore_haz_correlation", nargs=0),
        Flag("--effective-damageability", sets="effective_damageability", nargs=0),
        Flag("--dynamic-footprint", sets="dynamic_footprint"),
        Flag("--vuln-cache-size"),
    ],
    "plapy": [
        *_COMMON,
        Flag("-f --secondary-factor", sets="secondary_factor"),
        Flag("-F --uniform-factor", sets="uniform_factor"),
        Flag("-r --run-dir", sets="run"),
        Flag("-P --input-path", sets="input"),
        Flag("-p --static-path", sets="static"),
    ],
}


def read_flags(script: Path, command: Command, log: ReadingLog) -> Iterator[Statement]:
    """A statement of each choice that the program has. Its `raw` is None if the flag is absent."""
    program = command.program
    values, unknown = _parser(script, program).parse_known_args(command.arguments)
    for word in unknown:
        if word.startswith("-"):
            name = word.partition("=")[0]
            log.omit(
                f"{program} {name}",
                f"{script.name} gives {program} the flag `{name}`, which jaxflood does not know, "
                "and so does not apply.",
            )

    for flag in FLAGS[program]:
        raw = getattr(values, flag.sets)
        if flag.sets in CHOICES:
            if flag.sets == "dynamic_footprint" and raw is not None:
                raw = True  # whatever word follows the flag
            yield Statement(flag.sets, raw, source=script, name=flag.name)
        elif flag.sets in PLACES and raw and not _same_path(script.parent, raw, PLACES[flag.sets]):
            log.omit(
                f"{program} {flag.name}",
                f"{script.name} points {program} at {raw} with `{flag.name}`. "
                "That is not followed: the run's own files are read.",
            )


def _same_path(run: Path, stated: str, expected: str) -> bool:
    return (run / stated).resolve() == (run / expected).resolve()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog} would stop at `{message}`. Correct the script.")


def _parser(script: Path, program: str) -> _Parser:
    parser = _Parser(f"{script}: {program}", add_help=False)
    for flag in FLAGS[program]:
        spellings = flag.spellings.split()
        if flag.nargs == 0:
            parser.add_argument(*spellings, dest=flag.sets, action="store_const", const=True)
        else:
            parser.add_argument(*spellings, dest=flag.sets, nargs=flag.nargs)
    return parser
