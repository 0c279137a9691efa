"""Combining a run's scripts and settings files into one `RunSettings`, where they may disagree."""

from pathlib import Path

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats.files import unsupported
from jaxflood.readers.oasis.formats.json_files import JsonObject
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings import analysis_file, scripts
from jaxflood.readers.oasis.settings.choices import (
    ALLOCATION_RULES,
    CHOICES,
    ENGINES,
    RunSettings,
    Statement,
)


def resolve_settings(
    run: Path, copies: dict[Path, JsonObject], allocation_rule: int | None, log: ReadingLog
) -> RunSettings:
    """The user's `allocation_rule` comes first. Scripts come next, as they are what Oasis ran."""
    statements = scripts.read_statements(run, log)
    for path, content in copies.items():
        statements += analysis_file.read_statements(path, content, log)

    values = {name: choice.default for name, choice in CHOICES.items()}
    if allocation_rule is not None:
        if allocation_rule not in ALLOCATION_RULES:
            raise InputError(f"--allocation-rule is {allocation_rule!r}. Give 0, 1, 2 or 3.")
        values["allocation_rule"] = int(allocation_rule)
        statements = [stated for stated in statements if stated.choice != "allocation_rule"]

    deciding: dict[str, Statement] = {}
    for statement in statements:
        first = deciding.setdefault(statement.choice, statement)
        values[first.choice] = first.value()
        if statement.value() != first.value():
            _report_conflict(run, first, statement, log)

    settings = RunSettings(**values)
    _report_unsupported(settings, deciding, log)
    return settings


def _report_conflict(run: Path, first: Statement, later: Statement, log: ReadingLog) -> None:
    """Refuse pipelines that differ, and warn of a setting that is overruled."""

    def cite(statement: Statement) -> str:
        file = statement.source.relative_to(run)
        return f"{file} gives {statement.value()} (`{statement.name}`)"

    disagreement = f"{first.choice.replace('_', ' ')}, {cite(first)} but {cite(later)}"
    if later.source.suffix == ".sh":
        raise InputError(
            f"{run}: for {disagreement}, so the run is not one model. "
            "Remove the script that is stale, or make them agree."
        )
    log.omit(later.name, f"For {disagreement}. Only the first is applied.")


def _report_unsupported(
    settings: RunSettings, deciding: dict[str, Statement], log: ReadingLog
) -> None:
    """Refuse another engine or a dynamic footprint, and warn of a threshold."""
    if settings.engine not in ENGINES:
        statement = deciding["engine"]
        evidence = f"{statement.name} is {settings.engine}"
        raise unsupported(statement.source, evidence=evidence, feature="a supplier's own engine")
    if settings.dynamic_footprint:
        statement = deciding["dynamic_footprint"]
        evidence = f"`{statement.name}` is set"
        raise unsupported(statement.source, evidence=evidence, feature="a dynamic footprint")
    if settings.threshold:
        statement = deciding["threshold"]
        log.omit(
            "gul_threshold",
            f"The gul_threshold of {settings.threshold:g} (`{statement.name}` in "
            f"{statement.source.name}) is not applied: unlike in Oasis, smaller losses count.",
        )
