"""The files that a result saves beside its JSON and CSV: ORD tables, pictures and the report."""

from functools import partial
from itertools import product

import polars as pl

from jaxflood.model.memory import check_memory
from jaxflood.model.rates import RatedModel
from jaxflood.options import REINSURED
from jaxflood.output import loss_report, ord_tables, plots, result_plots
from jaxflood.output.base import csv_text
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.rows import Rows
from jaxflood.summary.summary import Summary

BYTES_PER_EVENT = 900  # for its rows in two tables, their text, and the pictures
BYTES_PER_SEGMENT = 250  # of each event, since a segment's summary keeps them all


def result_files(result: ResultFields, name: str | None) -> dict[str, bytes]:
    source = result._run.source
    labels = [row["segment"] for row in result.segments or ()]
    tables = {"summary_info": ord_tables.summary_info(labels)} if labels else {}
    tables["ept"] = ord_tables.ept(result.to_frame(), result._run.request.curve, labels)
    curves = list(result.curves or [result.curve])
    pictures = {"curve": partial(result_plots.smooth_curves, result=result, curves=curves)}

    if isinstance(source, Summary):
        tables |= _catalogue_tables(result, source, labels)
        if source.provenance.ep_calc:
            tables["ept"] = tables["ept"].with_columns(EPCalc=source.provenance.ep_calc)
        years = tables["years"]
        worst = years["year"][years["mean"].arg_max() or 0] if len(years) else None
        pictures["year"] = partial(plots.year_bounds, summary=source, year=worst)
    elif isinstance(source, RatedModel):
        tables["ept"] = tables["ept"].with_columns(EPCalc=ord_tables.FULL_UNCERTAINTY)
        tables["alt"] = _averages_from_rates(result, source, labels)
    else:
        tables["ept"] = tables["ept"].with_columns(EPCalc=ord_tables.MEAN_DAMAGE)
    if result.segments and "net" in result.segments[0]:
        tables["segments_net"] = _segments_after_treaties(result.segments, curves[0])
    risks = result._for_report.risks
    if risks.table is not None:
        tables["risk_aal"] = risks.table

    files = {f"{stem}.csv": csv_text(table).encode() for stem, table in tables.items()}
    files |= {f"{stem}.png": plots.render(draw) for stem, draw in pictures.items()}
    if risks.layer is not None:
        files["risk_aal.gpkg"] = risks.layer
    files["report.html"] = loss_report.page(result, name)
    return files


def _segments_after_treaties(segments: Rows, first_curve: str) -> pl.DataFrame:
    """One row for each segment, perspective, curve and return period."""
    rows = []
    for segment, perspective in product(segments, REINSURED):
        if perspective in segment:
            figures = segment[perspective]
            for curve, levels in figures.get("curves", {first_curve: figures["levels"]}).items():
                keys = {"segment": segment["segment"], "perspective": perspective, "curve": curve}
                rows += [keys | level | {"aal": figures["aal"]} for level in levels]
    return pl.DataFrame(rows, infer_schema_length=None)


def _catalogue_tables(
    result: ResultFields, summary: Summary, labels: list[str]
) -> dict[str, pl.DataFrame]:
    events = len(summary.cells)
    check_memory(
        events * (BYTES_PER_EVENT + BYTES_PER_SEGMENT * len(labels)),
        cause=f"The saved tables would have rows for each of {events:,} events.",
        remedy="leave out --out, and keep what --format json prints",
    )
    parts = [summary, *map(summary.segment, labels)]
    reinsured_aal = result.aal if result._run.request.is_reinsured else None
    return {
        "alt": ord_tables.alt(parts, reinsured_aal),
        "years": summary.to_frame(),
        "melt": ord_tables.melt(parts),
        "mplt": ord_tables.mplt(parts, summary.provenance.samples),
    }


def _averages_from_rates(
    result: ResultFields, model: RatedModel, labels: list[str]
) -> pl.DataFrame:
    """ORD's ALT. The whole's standard deviation is not known after treaties."""
    means = [result.aal, *(row["aal"] for row in result.segments or ())]
    whole_sd = None if result._run.request.is_reinsured else model.events().yearly_sd
    sds = [whole_sd, *(model.events(label).yearly_sd for label in labels)]
    table = pl.DataFrame({"SampleType": ord_tables.SAMPLED, "MeanLoss": means, "SDLoss": sds})
    return table.with_row_index("SummaryId", ord_tables.SUMMARY_ID)
