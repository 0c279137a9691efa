"""The tables of a pricing, as people read them."""

from typing import TYPE_CHECKING

import polars as pl

from jaxflood.output import layer_tables
from jaxflood.output.base import csv_text
from jaxflood.output.pricing_rows import at_period
from jaxflood.output.rows import Row
from jaxflood.output.text import Panel, money, period, printable, starred, yes_or_no

if TYPE_CHECKING:
    from jaxflood.output.pricing import Pricing

NO_REINSURANCE = "None (gross)"
_NAME_WIDTH = 20


def for_terminal(pricing: "Pricing") -> list[Panel]:
    return [net_losses(pricing), costs(pricing), layers(pricing)]


def net_losses(pricing: "Pricing") -> Panel:
    """What each programme leaves of the loss at one period, beside what it costs."""
    years = pricing.return_period or pricing.gross["levels"][0]["return_period"]

    def cells(name: str, row: Row) -> list[str]:
        level = at_period(row, years)
        return [
            name,
            money(row["aal"]),
            _level(level),
            money(level["tvar_estimate"]),
            money(level.get("relief")),
            money(row.get("cost", 0)),
            yes_or_no(row.get("efficient")),
        ]

    rows = [cells(NO_REINSURANCE, pricing.gross)]
    rows += [cells(printable(row["name"], _NAME_WIDTH), row) for row in pricing.structures]
    level = f"{period(years)}-year"
    currency = f", in {printable(pricing.currency)}" if pricing.currency else ""
    notes = [
        ("Relief", f"the gross {level} loss less the net one. Both are before premiums."),
        ("Efficient", f"no other choice here is better in both cost and net {level} loss."),
    ]
    losses = (pricing.gross, *pricing.structures)
    if any(at_period(row, years)["estimate_trusted"] is False for row in losses):
        notes.append(("*", "too few claims to trust the estimate; see the warning."))
    return Panel(
        heading=[f"Net loss ({pricing.curve.upper()}) under each programme{currency}"],
        header=["Programme", "Average", level, "TVaR", "Relief", "Cost", "Efficient"],
        rows=rows,
        notes=notes,
        glossary=[
            ("Average", "the mean loss of a year."),
            (level, f"the loss that is passed in one year of {period(years)}, on average."),
            ("TVaR", "the mean loss of the years at or past that level."),
            ("Cost", "premiums less recoveries, in an average year."),
        ],
    )


def costs(pricing: "Pricing") -> Panel:
    names = "premium", "reinstatement_premium", "recovery", "cost"
    rows = [
        [printable(row["name"], _NAME_WIDTH), *(money(row[name]) for name in names)]
        for row in pricing.structures
    ]
    return Panel(
        heading=["Expected cost in a year: premiums less recoveries"],
        header=["Programme", "Premium", "Reinstatement premium", "Recovery", "Cost"],
        rows=rows,
    )


def layers(pricing: "Pricing") -> Panel:
    """Every programme's treaties in one table. The report has their terms too."""
    rows = [
        [
            printable(structure["name"], 12),
            printable(name, 14),
            layer_tables.recovery(layer),
            money(layer["recovery_sd"], digits=3),
            money(layer["premium"]) + ("" if layer["premium_load"] is None else "^"),
            layer_tables.share(layer["loss_on_line"]),
            layer_tables.share(layer["rate_on_line"]),
        ]
        for structure in pricing.structures
        for name, layer in layer_tables.by_name(structure["layers"])
    ]
    treaties = [layer for structure in pricing.structures for layer in structure["layers"]]
    notes = [("LoL, RoL", "loss and rate on line: the recovery and premium over the placed limit.")]
    if any(layer["catalogue_error"] is not None for layer in treaties):
        notes.append(
            ("+/-", "the recovery's catalogue error: one standard error, from so few years.")
        )
    if any(layer["premium_load"] is not None for layer in treaties):
        notes.append(("^", f"this premium is the recovery plus {pricing.load:g} times its SD."))
    header = ["Programme", "Treaty", "Recovery", "SD", "Premium", "LoL", "RoL"]
    return Panel(heading=["Each treaty"], header=header, rows=rows, notes=notes)


def net_levels(pricing: "Pricing") -> Panel:
    """The gross level at each period, beside what each programme leaves."""
    losses = [pricing.gross, *pricing.structures]
    names = [printable(structure["name"], _NAME_WIDTH) for structure in pricing.structures]
    rows = [
        [period(years), *(_level(at_period(loss, years)) for loss in losses)]
        for years in (level["return_period"] for level in pricing.gross["levels"])
    ]
    header = ["Return period", "Gross", *(f"Net of {name}" for name in names)]
    return Panel(heading=[], header=header, rows=rows)


def _level(level: Row) -> str:
    return starred(level["estimate"], level["estimate_trusted"])


def layers_csv(pricing: "Pricing") -> str:
    """One row for each treaty of each programme. Charges are listed as OED lists them."""
    rows = [
        {"programme": structure["name"]}
        | layer
        | {"reinstatement_charges": ";".join(map(str, layer["reinstatement_charges"]))}
        for structure in pricing.structures
        for layer in structure["layers"]
    ]
    return csv_text(pl.DataFrame(rows, infer_schema_length=None))
