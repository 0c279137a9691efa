"""The tables of a programme's treaties: their terms, what they recover, and their prices."""

from collections import Counter
from collections.abc import Callable

from jaxflood.output.rows import Row, Rows
from jaxflood.output.text import MISSING, Notes, Panel, money, percent, plain_money, printable, span

NAME_WIDTH = 17
_MEANINGS = {
    "Type": (
        "CXL is a catastrophe layer, AXL an aggregate one and QS a quota share. FAC (facultative), "
        "SS (surplus) and PR (per risk) act on each risk."
    ),
    "Per risk": "1M xs 250k pays the part of each risk's loss above 250k, up to 1M.",
    "Per event": "5M xs 2M pays the part of an event's loss above 2M, up to 5M.",
    "Per year": "the same kind of terms, on the sum over a year.",
    "Ceded": "the share of the loss that goes to the treaty, before its limits.",
    "Placed": "the share of the treaty that reinsurers have taken.",
    "Reinstatements": "how often the limit is restored in a year, at what share of the premium.",
    "SD": "the standard deviation of a year's recovery.",
    "Attach": "the chance that the treaty pays in a year.",
    "Exhaust": "the chance that one event of a year takes its whole limit.",
    "Use up": "the chance that a year takes its whole aggregate limit.",
    "Rate on line": "the premium, as a share of the limit that is placed.",
    "Loss on line": "the recovery, as a share of the limit that is placed.",
    "Reinstatement premium": "the mean that is paid in a year to restore the limit.",
}


def layers(rows: Rows, drawn: bool) -> list[Panel]:
    """`drawn` says whether the figures come from random draws."""

    def column(key: str, show: Callable[[float], str]) -> list[str]:
        return [MISSING if row[key] is None else show(row[key]) for row in rows]

    names = {"Treaty": [printable(name, NAME_WIDTH) for name, _ in by_name(rows)]}
    terms = {
        "Type": [row["type"] for row in rows],
        "Per risk": [risk_terms(row) or MISSING for row in rows],
        "Per event": [event_terms(row) or MISSING for row in rows],
        "Per year": [year_terms(row) or MISSING for row in rows],
        "Ceded": [MISSING if row["ceded"] == 1 else percent(row["ceded"]) for row in rows],
        "Placed": column("placed", percent),
        "Reinstatements": [reinstatements(row) or MISSING for row in rows],
    }
    recoveries = {
        "Recovery": [recovery(row) for row in rows],
        "Bracket": [
            span(row["recovery_lower"], row["recovery_upper"], outwards=True) for row in rows
        ],
        "SD": column("recovery_sd", lambda sd: money(sd, digits=3)),
        "Attach": column("attach_chance", share),
        "Exhaust": column("exhaust_chance", share),
        "Use up": column("use_up_chance", share),
    }
    prices = {
        "Premium": column("premium", money),
        "Rate on line": column("rate_on_line", share),
        "Loss on line": column("loss_on_line", share),
    }
    if any(row["reinstatement_premium"] for row in rows):
        prices["Reinstatement premium"] = column("reinstatement_premium", money)

    of_recoveries = _explained(names | recoveries, [("Recovery", _recovery_note(rows, drawn))])
    of_conditions = [
        (name, f"pays only for events {' and '.join(conditions(row))}.")
        for name, row in zip(names["Treaty"], rows, strict=True)
        if conditions(row)
    ]
    if all(row["premium"] is None for row in rows):
        return [_explained(names | terms | prices, of_conditions), of_recoveries]
    return [_explained(names | terms, of_conditions), of_recoveries, _explained(names | prices)]


def _explained(columns: dict[str, list[str]], notes: Notes = ()) -> Panel:
    panel = Panel.of_columns(columns)
    glossary = [(header, _MEANINGS[header]) for header in panel.header if header in _MEANINGS]
    return panel._replace(notes=notes, glossary=glossary)


def _recovery_note(rows: Rows, drawn: bool) -> str:
    note = "the mean for a year"
    if any(row["catalogue_error"] is not None for row in rows):
        note += (
            ", +/- its catalogue error (one standard error). The bracket is for these years alone"
        )
    else:
        note += ". The bracket bounds it"
    return f"{note}, and allows for sampling error." if drawn else f"{note}."


def share(value: float | None) -> str:
    return MISSING if value is None else f"{value:.2%}"


def by_name(rows: Rows) -> list[tuple[str, Row]]:
    """Each row with its name. Those that share one are told apart by number, or else by layer."""
    of_name = Counter(row["name"] for row in rows)
    of_number = Counter((row["name"], row["number"]) for row in rows)
    names = []
    for position, row in enumerate(rows, 1):
        name = row["name"]
        if of_name[name] == 1:
            names.append(name)
        elif of_number[name, row["number"]] == 1:
            names.append(f"{name} {row['number'] or position}")
        else:
            names.append(f"{name} L{row['layer'] or position}")
    return list(zip(names, rows, strict=True))


def recovery(row: Row) -> str:
    """A mean recovery is never shown without its catalogue error, if it has one."""
    if row["catalogue_error"] is None:
        return money(row["recovery"])
    return f"{money(row['recovery'])} +/- {money(row['catalogue_error'], digits=3)}"


def risk_terms(row: Row) -> str | None:
    return _excess(row["risk_limit"], row["risk_attachment"])


def event_terms(row: Row) -> str | None:
    return _excess(row["limit"], row["attachment"])


def year_terms(row: Row) -> str | None:
    """A limit that only counts the reinstatements is not said again."""
    limit = row["aggregate_limit"]
    is_reinstated = row["limit"] and row["reinstatements"] is not None
    only_counts = is_reinstated and limit == (row["reinstatements"] + 1) * row["limit"]
    if only_counts and not row["aggregate_attachment"]:
        return None
    return _excess(limit, row["aggregate_attachment"])


def conditions(row: Row) -> list[str]:
    """Which events it responds to, such as "above 2M"."""
    words = []
    if row["franchise"] is not None:
        words.append(f"above {plain_money(row['franchise'])}")
    if row["reverse_franchise"] is not None:
        words.append(f"up to {plain_money(row['reverse_franchise'])}")
    if row["season"] is not None:
        words.append(f"from {row['season']}")
    return words


def reinstatements(row: Row) -> str | None:
    """Such as "2 at 100%/50%"."""
    if row["limit"] is None:
        return None
    count = row["reinstatements"]
    charges = row["reinstatement_charges"]
    if count == 0 or not any(charges):
        return None if count is None else str(count)
    return f"{'Any' if count is None else count} at {'/'.join(map(percent, charges))}"


def _excess(limit: float | None, attachment: float) -> str | None:
    """Such as "5M xs 2M"."""
    if limit is None and not attachment:
        return None
    return f"{'All' if limit is None else plain_money(limit)} xs {plain_money(attachment)}"
