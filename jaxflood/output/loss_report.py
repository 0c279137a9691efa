"""The report of a run of return levels, for a reader who will not run the model."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

import polars as pl

from jaxflood.model.rates import RatedModel
from jaxflood.output import report, result_plots, result_tables, wording, worst_losses
from jaxflood.output.maps import Map
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.rows import Row
from jaxflood.output.text import Panel, money, percent, period, span
from jaxflood.summary.summary import Summary

_CURVES = {"aep": "AEP: a year's total loss", "oep": "OEP: a year's largest event"}
_OVERVIEW = 10  # rows at most, so that the first page holds them
_MAP_SIZE = 6.4, 4.6
_DOUBT = "Too few claims: this estimate is not to be trusted."


class _Card(NamedTuple):
    title: str
    figure: str
    lines: Sequence[str] = ()


class _Section(NamedTuple):
    title: str
    panels: Sequence[Panel] = ()
    remark: str = ""
    picture: str = ""


def page(result: ResultFields, name: str | None) -> bytes:
    figures = result._for_report
    pictures = []
    for curve, title in _CURVES.items():
        if any(key.curve == curve for key in figures.curves):
            draw = partial(result_plots.smooth_curves, result=result, curves=[curve])
            pictures.append((title, report.picture(draw, report.NARROW)))
    return report.render(
        "result.html",
        result,
        "Loss report",
        name,
        cards=[*_average_cards(result), *_headline_cards(result, figures.headline)],
        curves=pictures,
        overview=_overview(result),
        notes=figures.notes,
        sections=list(_sections(result)),
    )


def _average_cards(result: ResultFields) -> list[_Card]:
    run = result._run
    if result.aal_exact:
        lines = ["Exact for this event set."]
    elif wording.has_bounds(run):
        ends = span(result.aal_lower, result.aal_upper, outwards=True)
        lines = [f"{wording.interval(run).name}: {ends}."]
    else:
        lines = ["Sampled."]
    if result.aal_standard_error is not None:
        lines.append(f"Catalogue standard error {money(result.aal_standard_error, 3)}.")
    average = _Card("Average annual loss", money(result.aal), lines)
    if run.is_by_period:
        return [average]
    sd = result._for_report.sd
    sd_line = "Not known after treaties." if sd is None else "Of a year's total loss."
    return [average, _Card("Standard deviation", money(sd), [sd_line])]


def _headline_cards(result: ResultFields, row: Row | None) -> list[_Card]:
    if row is None:
        return [_Card("Return level", "None", ["These periods have no answer."])]
    run = result._run
    interval = span(row["interval_lower"], row["interval_upper"], outwards=wording.has_bounds(run))
    level_lines = [f"{wording.interval_title(run)}: {interval}"]
    if run.has_catalogue:
        catalogue = span(row["catalogue_lower"], row["catalogue_upper"])
        level_lines.append(f"Catalogue {percent(result.level)}: {catalogue}")
    if not row["estimate_trusted"]:
        level_lines.append(_DOUBT)
    tvar_lines = ["The mean loss at or past that level."]
    if row.get("tvar_trusted") is False:
        tvar_lines.append(_DOUBT)
    years = period(row["return_period"])
    curve = run.request.curve.upper()
    level = _Card(f"{years}-year loss ({curve})", money(row["estimate"]), level_lines)
    if run.is_by_period:
        return [level]
    return [level, _Card(f"{years}-year TVaR", money(row.get("tvar_estimate")), tvar_lines)]


def _overview(result: ResultFields) -> Panel:
    """The estimates of every curve, side by side."""
    figures = result._for_report
    asked = sorted({row["return_period"] for row in result.levels if row["estimate"] is not None})
    step = max(ceil(len(asked) / _OVERVIEW), 1)
    periods = sorted(asked[::-step])  # counted from the longest, which is always shown
    header = ["Return period"]
    rows = [[period(years)] for years in periods]
    any_doubt = False
    for key in sorted(figures.curves, key=lambda key: key.curve):
        name = result_plots.perspective_name(result, key.perspective)
        header.append(f"{name} {key.curve.upper()} ".lstrip())
        for cells, years in zip(rows, periods, strict=True):
            row = figures.levels[key].get(years, {})
            in_doubt = row.get("estimate_trusted") is False
            cells.append(money(row.get("estimate")) + ("*" if in_doubt else " "))
            any_doubt |= in_doubt

    interval = wording.interval(result._run)
    notes = [
        ("Return period", "on average, the 200-year level is passed in one year of 200."),
        (f"{interval.name} interval", interval.meaning),
    ]
    if result._run.has_catalogue:
        notes.append(("Catalogue interval", "allows for the short catalogue. It is approximate."))
    if any_doubt:
        notes.append(("*", "too few claims to trust."))
    return Panel([], header, rows, notes)


def _sections(result: ResultFields) -> Iterator[_Section]:
    source = result._run.source
    figures = result._for_report
    gross_remark = "Before reinsurance." if result.layers else ""
    for title, tables in result_tables.by_title(result).items():
        untitled = [table._replace(heading=table.heading[1:]) for table in tables]
        yield _Section(title, untitled, gross_remark if title == "Segments" else "")

    if isinstance(source, RatedModel):
        events = source.event_means().filter(pl.col("rate") > 0)
        yield _Section(
            "Events that drive the tail", [worst_losses.rated_events(events)], gross_remark
        )
    elif isinstance(source, Summary) and source.aal > 0:
        remark = gross_remark
        if figures.yearly is not None:
            remark = "Before reinsurance, except in the last column."
        years = worst_losses.years(source, figures.yearly, result.perspective)
        yield _Section("Years that drive the tail", [years], remark)
        if source.has_events:
            yield _Section(
                "Events that drive the tail", [worst_losses.events(source)], gross_remark
            )
    if figures.risks.places is not None:
        yield _map_section(Map.of(figures.risks.places), gross_remark)


def _map_section(risks: Map, gross_remark: str) -> _Section:
    remark = ""
    picture = ""
    if len(risks.squares):
        remark = f"Each dot sums the risks near it. {gross_remark}"
        picture = report.picture(risks.plot, _MAP_SIZE, "png")
    if len(risks.unplaced):
        remark += (
            " Risks with no usable latitude and longitude are left out: "
            f"{len(risks.unplaced):,}, with an average loss of "
            f"{money(float(risks.unplaced['aal'].sum()))}."
        )
    return _Section("Where the average loss arises", remark=remark, picture=picture)
