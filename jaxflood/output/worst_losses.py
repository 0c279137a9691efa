"""The report's tables of the years, events and risks with the largest mean losses."""

import numpy as np
import polars as pl

from jaxflood.output.text import MISSING, Panel, money, period, printable
from jaxflood.summary.summary import Summary

SHOWN = 10
LABEL_WIDTH = 20
_SHARE_NOTE = ("Share", "of the average annual loss.")


def years(summary: Summary, after: np.ndarray | None, perspective: str) -> Panel:
    """The worst years. Under treaties, `after` is each year's mean loss in the `perspective`."""
    header = ["Year", "Return period", "Mean loss", "SD", "Share"]
    if summary.has_events:
        header += ["Events", "Largest"]
    if after is not None:
        header.append(f"Mean {perspective}")

    rows = []
    for year in _worst_years(summary, after).to_dicts():
        return_period = float(f"{1 / year['chance_this_bad']:.3g}")
        row = [
            printable(year["year"], LABEL_WIDTH),
            period(return_period),
            money(year["mean"]),
            money(year["sd"], digits=3),
            _share(year["mean"] * year["chance"], summary.aal),
        ]
        if summary.has_events:
            row += [f"{year['events']:,}", money(year["largest_event"])]
        if after is not None:
            row.append(money(year["after"]))
        rows.append(row)

    notes = [("Return period", "of the year's rank by mean loss."), _SHARE_NOTE]
    return Panel(heading=[], header=header, rows=rows, notes=notes)


def _worst_years(summary: Summary, after: np.ndarray | None) -> pl.DataFrame:
    every_year = summary.to_frame().with_columns(chance=summary.chances)
    if after is not None:
        every_year = every_year.with_columns(after=after[: len(every_year)])
    losing_events = summary.cells.filter(pl.col("mean") > 0)
    by_year = losing_events.group_by("year").agg(events=pl.len(), largest_event=pl.max("mean"))
    worst = _worst(every_year.filter(pl.col("chance") > 0))
    worst = worst.join(by_year, on="year", maintain_order="left")
    return worst.with_columns(chance_this_bad=pl.col("chance").cum_sum())


def events(summary: Summary, *, with_most: bool) -> Panel:
    """The worst events of a catalogue of years, perhaps `with_most` that each could lose."""
    cells = summary.cell_cumulants.with_columns(chance=summary.chances[summary.year_of_cell])
    rows = [
        [
            printable(cell["event"], LABEL_WIDTH),
            printable(cell["year"], LABEL_WIDTH),
            money(cell["mean"]),
            money(cell["variance"] ** 0.5, digits=3),
            _share(cell["mean"] * cell["chance"], summary.aal),
            money(cell["high"]),
        ]
        for cell in _worst(cells.filter(pl.col("chance") > 0)).to_dicts()
    ]
    header = ["Event", "Year", "Mean loss", "SD", "Share"]
    if with_most:
        header.append("Most possible")
    return Panel(heading=[], header=header, rows=[row[: len(header)] for row in rows])


def rated_events(events: pl.DataFrame) -> Panel:
    """The worst events of an event loss table, from the `event`, `rate` and `mean` of each."""
    aal = pl.col("rate") * pl.col("mean")
    rows = [
        [
            printable(event["event"], LABEL_WIDTH),
            f"{event['rate']:.3g}",
            money(event["mean"]),
            f"{event['share']:.1%}",
        ]
        for event in _worst(events.with_columns(share=aal / aal.sum())).to_dicts()
    ]
    header = ["Event", "Yearly rate", "Mean loss", "Share"]
    return Panel(heading=[], header=header, rows=rows, notes=[_SHARE_NOTE])


def risks(averages: pl.DataFrame) -> Panel:
    """The worst risks, from the `risk_id`, `aal` and any `value` of each."""
    total = float(averages["aal"].sum())
    worst = _worst(averages.rename({"aal": "mean"})).to_dicts()
    columns = {
        "Risk": [printable(risk["risk_id"]) for risk in worst],
        "Value": [money(risk.get("value")) for risk in worst],
        "Average loss": [money(risk["mean"]) for risk in worst],
        "Share": [_share(risk["mean"], total) for risk in worst],
    }
    return Panel.of_columns(columns)._replace(notes=[_SHARE_NOTE])


def _worst(frame: pl.DataFrame) -> pl.DataFrame:
    with_loss = frame.filter(pl.col("mean") > 0)
    return with_loss.sort("mean", descending=True, maintain_order=True).head(SHOWN)


def _share(contribution: float, aal: float) -> str:
    return f"{contribution / aal:.1%}" if aal else MISSING
