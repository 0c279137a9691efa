"""What a report says of its run in plain words: the peril, what was left out, and assumptions."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath

from jaxflood.model.source import InputTable
from jaxflood.output import wording
from jaxflood.output.inputs import unused_headers
from jaxflood.output.record import Run
from jaxflood.output.text import money, printable
from jaxflood.summary.summary import Summary

NOT_STATED = "Not stated"
MOST_HEADERS = 8
_PERILS = {
    "ORF": "river flood",
    "OSF": "surface water flood",
    "OO1": "inland flood",
    "WSS": "storm surge",
    "WTC": "tropical cyclone",
    "WEC": "extratropical cyclone",
    "WW1": "windstorm with surge",
    "WW2": "windstorm",
    "QEQ": "earthquake",
    "QQ1": "earthquake and its effects",
    "QTS": "tsunami",
    "AA1": "all perils",
}


def portfolio_name(run: Run) -> str | None:
    """The portfolio's file, or else the input's."""
    loading = run.source.provenance.arguments
    if loading.get("demo"):
        return "Synthetic portfolio"
    paths = [loading["portfolio"]] if loading.get("portfolio") else loading.get("input")
    return ", ".join(Path(path).absolute().name for path in paths or ()) or None


def facts(run: Run) -> dict[str, str]:
    source = run.source
    value = _insured_value(run)
    return {
        "Peril": printable(_peril(run), 120),
        "Insured value": money(value) if value else NOT_STATED,
        "Currency": printable(source.currency or NOT_STATED),
        "Event set": wording.event_set(run),
    }


def _insured_value(run: Run) -> float | None:
    source = run.source
    if source.basis.as_given:
        return None
    return source.value if isinstance(source, Summary) else float(source.portfolio["value"].sum())


def _peril(run: Run) -> str:
    source = run.source
    of_rows = source.perils if isinstance(source, Summary) else ()
    listed = " ".join([source.basis.peril or "", *source.provenance.perils, *of_rows])
    codes = dict.fromkeys(re.findall(r"\w+", listed.upper()))
    if codes:
        names = ", ".join(
            f"{_PERILS[code]} ({code})" if code in _PERILS else code for code in codes
        )
        return names[0].upper() + names[1:]
    has_depths = any("depth" in table.used for table in source.provenance.tables)
    loading = source.provenance.arguments
    is_flood = has_depths or loading.get("vulnerability") or loading.get("demo")
    return "Flood" if is_flood else NOT_STATED


def left_out(run: Run, tables: Sequence[InputTable]) -> Iterator[str]:
    """What no figure allows for, beside whatever a warning names."""
    source = run.source
    if source.basis.omitted:
        yield f"Part of the model: {', '.join(source.basis.omitted)}."
    is_correlated = source.factors or run.is_correlated
    if run.is_by_period:
        yield "Any loss more frequent than the first map, and any rise in loss past the last."
        yield "The chance that only a part of the area floods."
    elif not is_correlated and not source.basis.as_given:
        yield (
            "Any link between the risks' losses in one event. If they move together, the true "
            "ranges may be many times wider."
        )
    yield "Any error in the events, their damage or the values. No range here covers that."
    if wording.has_treaties(run.request):
        yield "Premiums, from every loss: the net loss is the gross one less the recoveries."
    headers = list(dict.fromkeys(header for table in tables for header in unused_headers(table)))
    if headers:
        named = [printable(header) for header in headers[:MOST_HEADERS]]
        if len(headers) > MOST_HEADERS:
            named.append(f"and {len(headers) - MOST_HEADERS:,} more")
        yield f"Columns of the input that no loss depends on: {', '.join(named)}."


def assumptions(run: Run) -> Iterator[str]:
    source = run.source
    if run.is_by_period:
        yield wording.ALL_TOGETHER
    elif not run.has_catalogue:
        yield "Events arrive independently, at their rates."
    elif source.event_set.weights:
        yield "The years have the model's own weights."
    else:
        yield "The years are equally likely."
    if source.factors or run.is_correlated:
        rho = source.provenance.arguments.get("correlation")
        link = f"a latent correlation of {rho:g}" if rho else "the model's correlation"
        yield f"Within an event, losses move together, by {link}."
    elif not source.basis.as_given and not run.is_by_period:
        yield "Given the event, the risks' losses are independent."
    if run.draws:
        yield f"Method {run.method} draws random numbers, so figures have sampling error."


def without_folders(text: str, paths: Sequence[object]) -> str:
    """The text with each of these paths, and any other absolute one, cut to its last part."""
    for path in sorted(map(str, paths), key=len, reverse=True):
        text = text.replace(path, PurePath(path).name or path)
    return re.sub(r"(?<![^\s(])(?:[A-Za-z]:)?[/\\](?:[^\s/\\]+[/\\])+(?=\S)", "", text)
