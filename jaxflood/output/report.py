"""One self-contained page for a reader who will not run the model."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from jaxflood.options import RETURN_PERIOD
from jaxflood.output import plots
from jaxflood.output.record import Run
from jaxflood.output.text import Table, money, span

_MEASURES = {"aep": "a year's total loss", "oep": "the largest loss from one event in a year"}


def _items(lines: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def _picture(draw: Callable, size: tuple[float, float]) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(plots.render(draw, "svg", size)).decode()


def _headline(result: Mapping[str, Any]) -> dict[str, str]:
    """The 200-year level, or else the longest that there is."""
    known = {row["return_period"]: row for row in result["levels"] if row["estimate"] is not None}
    if not known:
        return {"period": "Return level", "estimate": "None", "ranges": ""}
    row = known.get(RETURN_PERIOD) or known[max(known)]
    guaranteed, percent = result["method"] != "standard", f"{result['level'] * 100:g}%"
    interval = span(row["interval_lower"], row["interval_upper"], outwards=guaranteed)
    lines = [
        f"{interval}: {'guaranteed' if guaranteed else 'simulated'} {percent} range for these "
        "simulated floods.",
        f"{span(row['catalogue_lower'], row['catalogue_upper'])}: approximate {percent} range, "
        f"allowing for having only {result['years']:,} years of them.",
    ]
    if not row["estimate_trusted"]:
        lines.append("This estimate is not to be trusted: see the warnings.")
    return {
        "period": f"{row['return_period']:,g}-year loss ({result['curve'].upper()}), estimated",
        "estimate": money(row["estimate"]),
        "ranges": _items(lines),
    }


def _assumptions(result: Mapping[str, Any]) -> list[str]:
    basis = (
        "Losses are net of each property's deductible and limit, and before any reinsurance."
        if result["net"]
        else "Losses are ground-up: before deductibles, limits and reinsurance."
    )
    lines = [
        f"The figures describe {_MEASURES[result['curve']]}. On average it passes the 200-year "
        "level once in 200 years, and likewise for other periods.",
        f"{basis} Money is in the portfolio's own unit; k, M and B are thousand, million and "
        "billion.",
        "The floods, flood probabilities, damage and insured values are taken as given. No range "
        "here covers an error in them.",
        "Once a flood is given, properties suffer their losses independently. If their losses "
        "move together, the true ranges are wider, perhaps many times.",
        f"The {result['years']:,} simulated years are equally likely. The catalogue range cannot "
        "reach past the worst of them, so it is too narrow at the longest return periods.",
    ]
    if result["method"] != "analytic":
        lines.append("This method draws random numbers, so its figures carry some sampling error.")
    return lines


def _repeat(run: Run) -> str:
    record = run.record
    how = f"<pre>{escape(run.command)}</pre>" if run.command else None
    options = ", ".join(f"{name}={value!r}" for name, value in record["options"].items())
    how = how or (
        "<p>The input was held in memory. With the same data loaded in Python:</p>"
        f"<pre>{escape(f'jf.return_levels(model, {options})')}</pre>"
    )
    versions = ", ".join(f"{name} {number}" for name, number in record["versions"].items())
    inputs = [f"{x['path']} (SHA-256 {x['sha256']})" for x in record["inputs"]]
    listed = f"<details><summary>Input files</summary>{_items(inputs)}</details>" * bool(inputs)
    return f'{how}<p class="note">{escape(versions)}. Device: {escape(run.device)}.</p>{listed}'


def page(result: Mapping[str, Any], tables: Sequence[Table], run: Run, draw: Callable) -> str:
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    count = len(result["warnings"])
    return Template(template).substitute(
        _headline(result),
        title="Flood loss report" + ": synthetic data" * ("demo" in run.summary.origin),
        aal=money(result["aal"]),
        alert=f'<p class="alert"><a href="#warnings">Read the warning{"s" * (count > 1)}</a> '
        "before relying on these figures.</p>" * bool(count),
        wide=_picture(draw, plots.SIZE),
        narrow=_picture(draw, (4.2, 3.8)),
        tables="".join(table.html() for table in tables),
        warnings=_items(result["warnings"]) if count else "<p>None.</p>",
        assumptions=_items(_assumptions(result)),
        repeat=_repeat(run),
    )
