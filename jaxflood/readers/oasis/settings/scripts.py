"""What a run's scripts state, in the pipelines that make its ground-up losses."""

import re
from itertools import chain
from pathlib import Path

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import files
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings import shell
from jaxflood.readers.oasis.settings.choices import CHOICES, ENGINES, Statement
from jaxflood.readers.oasis.settings.flags import FLAGS, read_flags
from jaxflood.readers.oasis.settings.shell import Command

# The programs of a pipeline that we can follow, up to the first that takes the ground-up losses.
PIPELINE = r"(evepy |eve )?(gulmc|modelpy gulpy)( plapy)?"
FINANCIAL = {"fmpy", "fmcalc"}
_RULE_1 = re.compile(r"(^| )(-a ?|--allocation-rule[ =])1( |$)")
CONSUMERS = FINANCIAL | {"summarypy", "summarycalc", "bintocsv", "gultocsv"}
# An absent flag states its default, except for these choices, which the settings may supply.
LEFT_TO_SETTINGS = {"allocation_rule", "threshold"}


def read_statements(run: Path, log: ReadingLog) -> list[Statement]:
    """The statements of every pipeline that makes losses, in a whole or a chunked run."""
    statements = []
    for script in _scripts(run):
        statements += _read_script(script, log)
        log.files.append(script)
    return statements


def back_allocation_by_ground_up(run: Path) -> str | None:
    """A phrase that names the script and the program with rule 1, if there is one."""
    for script in _scripts(run):
        for program, arguments in chain.from_iterable(_pipelines(script)):
            if program in FINANCIAL and _RULE_1.search(" ".join(arguments)):
                return f"{script}: {program} has back-allocation rule 1"
    return None


def _scripts(run: Path) -> list[Path]:
    scripts = sorted(run.glob("*run_analysis.sh"))
    whole_run = files.find(run, "run_kernel.sh", "run_ktools.sh")
    return [whole_run, *scripts] if whole_run else scripts


def _pipelines(script: Path) -> list[list[Command]]:
    with files.reading(script):
        return list(shell.pipelines(script.read_text("utf-8-sig", errors="replace")))


def _read_script(script: Path, log: ReadingLog) -> list[Statement]:
    pipelines = _pipelines(script)
    statements = []
    for pipeline in pipelines:
        commands = _before_consumers(pipeline)
        if _makes_losses(commands):
            statements += _read_pipeline(script, commands, log)
    if pipelines and not statements:
        raise _unknown_engine(script, "no command runs gulmc or gulpy")
    return statements


def _before_consumers(pipeline: list[Command]) -> list[Command]:
    """The commands that could shape the ground-up losses."""
    commands = []
    for command in pipeline:
        if command.program in CONSUMERS:
            break
        if command.program != "tee" and "--create-structures" not in command.arguments:
            commands.append(command)
    return commands


def _makes_losses(commands: list[Command]) -> bool:
    """Whether any command belongs to an engine: Oasis's, ktools' or a supplier's."""
    for program, arguments in commands:
        from_ktools = program.endswith(("gulcalc", "placalc"))
        # Oasis calls a supplier's engine as `NAME -e 1 8 -a SETTINGS -p input`.
        from_supplier = {"-e", "-a", "-p"} <= set(arguments)
        if program in FLAGS or from_ktools or from_supplier:
            return True
    return False


def _read_pipeline(script: Path, commands: list[Command], log: ReadingLog) -> list[Statement]:
    programs = [command.program for command in commands]
    if not re.fullmatch(PIPELINE, " ".join(programs)):
        raise _unknown_engine(script, f"the losses come from `{' | '.join(programs)}`")

    (engine,) = ENGINES.intersection(programs)
    by_choice = {
        "engine": Statement("engine", engine, source=script, name=engine),
        "pla": Statement("pla", "plapy" in programs, source=script, name="plapy"),
    }
    for command in commands:
        for statement in read_flags(script, command, log):
            choice = statement.choice
            if statement.raw is not None:
                by_choice[choice] = statement
            elif choice not in LEFT_TO_SETTINGS:
                by_choice.setdefault(choice, statement._replace(raw=CHOICES[choice].default))
    return list(by_choice.values())


def _unknown_engine(script: Path, evidence: str) -> InputError:
    return InputError(
        f"{script}: {evidence}. jaxflood follows only Oasis's engines gulmc and gulpy, not ktools' "
        "gulcalc or a supplier's own engine, whose losses the model files may not describe. "
        "Prepare the run with gulmc."
    )
