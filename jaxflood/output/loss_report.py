"""The report of a run of return levels, for a reader who will not run the model."""

from collections.abc import Iterator

import polars as pl

from jaxflood.model.rates import RatedModel
from jaxflood.output import first_page, layer_plots, report, result_tables, wording, worst_losses
from jaxflood.output.maps import Map
from jaxflood.output.report import Section
from jaxflood.output.report_figures import CurveKey
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.text import money, period
from jaxflood.summary.summary import Summary

_MAP_SIZE = 6.4, 4.6
_SCOPED = "Each treaty acts only on the losses in its scope."
_UNNAMED_TREATIES = (
    "These are the Oasis run's own, from its RI_n folders. Those hold only compiled rules, so the "
    "treaties cannot be shown one by one."
)


def page(result: ResultFields, name: str | None) -> bytes:
    cards = list(first_page.cards(result))
    charts = list(first_page.charts(result))
    return report.render(
        "result.html",
        result,
        "Loss report",
        name,
        sections=[*_table_sections(result), *_origin_sections(result)],
        cards=cards,
        absences=first_page.absences(result),
        charts=charts,
        glossary=first_page.glossary(result, cards, [chart.table for chart in charts]),
        notes=result._for_report.notes,
    )


def _table_sections(result: ResultFields) -> Iterator[Section]:
    """All that the terminal prints."""
    for title, tables in result_tables.by_title(result).items():
        section = Section(title, tables)
        if title == result_tables.TREATIES and result.layers:
            section = section._replace(
                picture=layer_plots.picture(result.layers, _gross_marks(result)),
                remark=_SCOPED if result._run.arguments.get("scope") else "",
            )
        yield section
    if result._run.request.is_reinsured and not result.layers:
        yield Section(result_tables.TREATIES, remark=_UNNAMED_TREATIES)


def _gross_marks(result: ResultFields) -> dict[str, float]:
    """The gross loss of one event at the headline's period, to hold the layers against."""
    figures = result._for_report
    headline = figures.key_figures[result.perspective].headline
    levels = figures.levels.get(CurveKey("insured", "oep"), {})
    if headline is None or headline["return_period"] not in levels:
        return {}
    years = headline["return_period"]
    loss = levels[years]["estimate"]
    return {f"Gross {period(years)}-year event: {money(loss)}": loss}


def _origin_sections(result: ResultFields) -> Iterator[Section]:
    """The years, events and places from which the loss comes. They are before any treaties."""
    run = result._run
    source = run.source
    figures = result._for_report
    whose = f"Losses are {wording.perspective_name(run, wording.before_treaties(run))}"
    if isinstance(source, RatedModel):
        events = worst_losses.rated_events(source.event_means().filter(pl.col("rate") > 0))
        yield Section("Events that drive the tail", [events], f"{whose}.")
    elif isinstance(source, Summary) and source.aal > 0:
        remark = f"{whose}." if figures.yearly is None else f"{whose}, but for the last column."
        years = worst_losses.years(source, figures.yearly, result.perspective)
        yield Section("Years that drive the tail", [years], remark)
        if source.has_events:
            worst = worst_losses.events(source, with_most=not figures.has_sampled_summary)
            yield Section("Events that drive the tail", [worst], f"{whose}.")
    if figures.risks.table is not None and source.aal > 0:
        risks = worst_losses.risks(figures.risks.table)
        yield Section("Risks with the largest average loss", [risks], f"{whose}.")
    if figures.risks.places is not None:
        yield _map_section(Map.of(figures.risks.places), f"{whose}.")


def _map_section(risks: Map, whose: str) -> Section:
    remark = ""
    picture = None
    if len(risks.squares):
        remark = f"Each dot sums the risks near it. {whose}"
        image = report.image(risks.plot, _MAP_SIZE, "png")
        picture = report.Picture("A map of the average annual loss.", image)
    if len(risks.unplaced):
        remark += (
            " Risks with no usable latitude and longitude are left out: "
            f"{len(risks.unplaced):,}, with an average loss of "
            f"{money(float(risks.unplaced['aal'].sum()))}."
        )
    return Section("Where the average loss arises", remark=remark, picture=picture)
