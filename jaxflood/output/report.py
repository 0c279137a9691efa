"""Self-contained pages, for a reader who will not run the model."""

import base64
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxflood.output import plots, tail
from jaxflood.output.details import Details
from jaxflood.output.maps import Map
from jaxflood.output.record import Run
from jaxflood.output.text import Panel, money, percent, period, printable, span

if TYPE_CHECKING:
    from jaxflood.output.result import Result

_PAGES = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_CURVES = {"aep": "AEP: a year's total loss", "oep": "OEP: a year's largest event"}
_NARROW = 4.4, 3.4
_OVERVIEW = 10  # rows at most, so that the first page holds them


class _Card(NamedTuple):
    title: str
    figure: str
    lines: Sequence[str] = ()


class _Section(NamedTuple):
    title: str
    panels: Sequence[Panel] = ()
    remark: str = ""
    picture: str = ""


def _picture(draw: Callable, size: tuple[float, float], form: str = "svg") -> str:
    """In an `img`, where nothing that a picture holds can run."""
    content = plots.render(lambda ax: draw(ax).set_title("", loc="left"), form, size)
    return (
        f"data:image/{form}{'+xml' * (form == 'svg')};base64,{base64.b64encode(content).decode()}"
    )


def _name(run: Run) -> str | None:
    """The portfolio's file, or else the input's."""
    origin = run.summary.provenance.arguments
    if origin.get("demo"):
        return "Synthetic portfolio"
    paths = [origin["portfolio"]] if origin.get("portfolio") else origin.get("input") or ()
    return ", ".join(Path(path).absolute().name for path in paths) or None


def _facts(output: Any) -> dict[str, str]:
    summary = output._summary
    value = None if summary.basis.as_given else summary.value
    return {
        "Insured value": money(value) if value else "Not stated",
        "Currency": printable(summary.currency or "Not stated"),
        "Event set": output._span,
    }


def _assumptions(run: Run, rates: bool) -> Iterator[str]:
    summary, perspective = run.summary, run.options.perspective
    terms = f"{'net of' if summary.net else 'ground-up, before any'} deductibles and limits"
    terms = "as the table gives them" if summary.basis.as_given else terms
    treaties = {"net": ", then net of reinsurance", "ceded": "; shown is the part that is ceded"}
    yield (
        f"Losses are {terms}{treaties.get(perspective, ', with no treaties applied')}. "
        "k, M, B and T are thousand, million, billion and trillion."
    )
    likely = "have the model's own weights" if summary.event_set.weights else "are equally likely"
    years = "Events arrive independently, at their rates." if rates else f"The years {likely}."
    yield (
        "The events, their damage and the values are taken as given: no range here covers an "
        f"error in them. {years}"
    )
    if summary.factors:
        rho = summary.provenance.arguments.get("correlation")
        by = f"a latent correlation of {rho:g}" if rho else "the model's correlation"
        yield f"Within an event, losses move together, by {by}."
    elif not summary.basis.as_given:
        yield (
            "Given the event, losses are independent. If they move together, the true ranges may "
            "be many times wider."
        )
    if summary.basis.omitted:
        yield f"This run leaves out part of the model: {', '.join(summary.basis.omitted)}."
    if run.draws:
        yield f"Method {run.options.method} draws random numbers, so figures have sampling error."


def _page(template: str, output: Any, title: str, name: str | None, **values: Any) -> bytes:
    run: Run | None = getattr(output, "_run", None)
    facts = {"Date": date.today().isoformat()} | (_facts(output) if run else {})
    if run:
        name, record = name or _name(run), run.record
        given = ", ".join(f"{key}={value!r}" for key, value in record["options"].items())
        function = {"run": "return_levels"}.get(run.verb, run.verb)
        values |= {"record": record, "call": f"jf.{function}(model, {given})"}
        values["assumptions"] = list(_assumptions(run, getattr(output, "years", 1) is None))
    common: dict[str, Any] = {"title": title, "name": name and printable(name, 100), "facts": facts}
    common |= {"warnings": output.warnings, "record": None, "assumptions": ()}
    # A path may not be UTF-8.
    return _PAGES.get_template(template).render(common | values).encode(errors="backslashreplace")


def of_study(output: Any, title: str, name: str | None, height: float = plots.SIZE[1]) -> bytes:
    """Its picture, then its tables."""
    wide, narrow = (_picture(output.plot, (x, height)) for x in (plots.SIZE[0], _NARROW[0]))
    return _page(
        "page.html", output, title, name, wide=wide, narrow=narrow, panels=output._panels()
    )


def of_result(result: "Result", name: str | None) -> bytes:
    details = result._details
    curves = [curve for curve in _CURVES if any(curve == key[1] for key in details.curves)]
    return _page(
        "result.html",
        result,
        "Loss report",
        name,
        cards=_cards(result, details),
        curves=[(_CURVES[x], _picture(partial(result._smooth, [x]), _NARROW)) for x in curves],
        overview=_overview(result, details),
        notes=details.notes,
        sections=list(_sections(result, details)),
    )


def _cards(result: "Result", details: Details) -> list[_Card]:
    (kind, bounded), level = result._bracket, percent(result.level)
    known = ["Exact for this event set."]
    if not result.aal_exact:
        ends = span(result.aal_lower, result.aal_upper, outwards=True)
        known = [f"{result._interval[0]}: {ends}." if bounded else "Sampled."]
    if result.aal_standard_error is not None:
        known.append(f"Catalogue standard error {money(result.aal_standard_error, 3)}.")
    cards = [
        _Card("Average annual loss", money(result.aal), known),
        _Card(
            "Standard deviation",
            money(details.sd),
            ["Of a year's total loss." if details.sd is not None else "Not known after treaties."],
        ),
    ]
    if (row := details.headline) is None:
        return [*cards, _Card("Return level", "None", ["These periods have no answer."])]
    years, curve = period(row["return_period"]), result._options.curve.upper()
    interval = span(row["interval_lower"], row["interval_upper"], outwards=bounded)
    lines = [f"{kind}: {interval}"]
    if result.years:
        lines += [f"Catalogue {level}: {span(row['catalogue_lower'], row['catalogue_upper'])}"]
    doubt = ["Too few claims: this estimate is not to be trusted."]
    lines += doubt * (not row["estimate_trusted"])
    cards.append(_Card(f"{years}-year loss ({curve})", money(row["estimate"]), lines))
    lines = ["The mean loss at or past that level."] + doubt * (row.get("tvar_trusted") is False)
    return [*cards, _Card(f"{years}-year TVaR", money(row.get("tvar_estimate")), lines)]


def _overview(result: "Result", details: Details) -> Panel:
    """The estimates of every curve, side by side."""
    asked = sorted({row["return_period"] for row in result.levels if row["estimate"] is not None})
    periods = asked[:: -max(-(-len(asked) // _OVERVIEW), 1)][::-1]
    header, rows = ["Return period"], [[period(k)] for k in periods]
    for perspective, curve in sorted(details.curves, key=lambda key: key[1]):
        header.append(f"{result._side(perspective)} {curve.upper()} ".lstrip())
        levels = details.levels[perspective, curve]
        for cells, row in zip(rows, (levels.get(k, {}) for k in periods), strict=True):
            cells.append(money(row.get("estimate")) + " *"[row.get("estimate_trusted") is False])
    name, meaning = result._interval
    notes = [
        ("Return period", "on average, the 200-year level is passed in one year of 200."),
        (f"{name} interval", meaning),
    ]
    if result.years:
        notes.append(("Catalogue interval", "allows for the short catalogue. It is approximate."))
    doubts = any(cell.endswith("*") for cells in rows for cell in cells)
    return Panel([], header, rows, notes + [("*", "too few claims to trust.")] * doubts)


def _sections(result: "Result", details: Details) -> Iterator[_Section]:
    summary, before = result._summary, "Before reinsurance." * bool(result.layers)
    for title, panels in result._parts().items():
        panels = [panel._replace(heading=panel.heading[1:]) for panel in panels]
        yield _Section(title, panels, before * (title == "Segments"))
    if summary.aal > 0:
        years = tail.years(summary, details.yearly, result.perspective)
        remark = (
            before if details.yearly is None else "Before reinsurance, except in the last column."
        )
        yield _Section("Years that drive the tail", [years], remark)
        if summary.has_events:
            yield _Section("Events that drive the tail", [tail.events(summary)], before)
    if details.events is not None:
        yield _Section("Events that drive the tail", [tail.rated(details.events)], before)
    if details.places is not None:
        found = Map.of(details.places)
        remark = f"Each dot sums the risks near it. {before}" * bool(len(found.squares))
        if count := len(found.unplaced):
            remark += (
                f" Risks with no usable latitude and longitude are left out: {count:,}, with an "
                f"average loss of {money(float(found.unplaced['aal'].sum()))}."
            )
        picture = _picture(found.plot, (6.4, 4.6), "png") if len(found.squares) else ""
        yield _Section("Where the average loss arises", remark=remark, picture=picture)
