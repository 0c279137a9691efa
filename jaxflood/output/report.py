"""The frame of every self-contained page: its facts, assumptions, warnings and record."""

import base64
from collections.abc import Callable, Iterator
from datetime import date
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxflood.output import plots, wording
from jaxflood.output.base import Output, Printed
from jaxflood.output.record import Run
from jaxflood.output.text import money, printable
from jaxflood.summary.summary import Summary

NARROW = 4.4, 3.4  # inches, of a picture for a small screen
_PAGES = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_TREATIES = {"net": ", then net of reinsurance", "ceded": "; shown is the part that is ceded"}


def picture(draw: Callable, size: tuple[float, float], form: str = "svg") -> str:
    """The source of an `img`, in which nothing that a picture holds can run."""
    content = plots.render(lambda ax: draw(ax).set_title("", loc="left"), form, size)
    return f"data:{_MEDIA_TYPES[form]};base64,{base64.b64encode(content).decode()}"


def render(template: str, output: Printed, title: str, name: str | None, **values: Any) -> bytes:
    """`name` is the portfolio's, and `values` are those that only this template takes."""
    facts = {"Date": date.today().isoformat()}
    frame: dict[str, Any] = {"record": None, "assumptions": ()}
    if isinstance(output, Output):
        run = output._run
        name = name or _portfolio_name(run)
        facts |= _facts(run)
        frame = {"record": run.record, "call": _call(run), "assumptions": list(_assumptions(run))}
    page = _PAGES.get_template(template).render(
        title=title,
        name=name and printable(name, 100),
        facts=facts,
        warnings=output.warnings,
        read=output._input_lines,
        **frame,
        **values,
    )
    return page.encode(errors="backslashreplace")  # a path may not be UTF-8


def of_study(output: Any, title: str, name: str | None, height: float = plots.SIZE[1]) -> bytes:
    """The page of a study, an allocation or a comparison: its picture, then its tables."""
    wide = picture(output.plot, (plots.SIZE[0], height))
    narrow = picture(output.plot, (NARROW[0], height))
    panels = output._panels()
    return render("page.html", output, title, name, wide=wide, narrow=narrow, panels=panels)


def _portfolio_name(run: Run) -> str | None:
    """The portfolio's file, or else the input's."""
    loading = run.source.provenance.arguments
    if loading.get("demo"):
        return "Synthetic portfolio"
    paths = [loading["portfolio"]] if loading.get("portfolio") else loading.get("input")
    return ", ".join(Path(path).absolute().name for path in paths or ()) or None


def _call(run: Run) -> str:
    """The line of Python that repeats the run."""
    function = "return_levels" if run.verb == "run" else run.verb
    keywords = ", ".join(f"{name}={value!r}" for name, value in run.record["options"].items())
    return f"jf.{function}(model, {keywords})"


def _facts(run: Run) -> dict[str, str]:
    source = run.source
    value = source.value if isinstance(source, Summary) and not source.basis.as_given else None
    return {
        "Insured value": money(value) if value else "Not stated",
        "Currency": printable(source.currency or "Not stated"),
        "Event set": wording.event_set(run),
    }


def _assumptions(run: Run) -> Iterator[str]:
    source = run.source
    if source.basis.as_given:
        terms = "as the table gives them"
    elif source.basis.has_terms:
        terms = "net of deductibles and limits"
    else:
        terms = "ground-up, before any deductibles and limits"
    treaties = _TREATIES.get(run.request.perspective, ", with no treaties applied")
    yield (
        f"Losses are {terms}{treaties}. k, M, B and T are thousand, million, billion and trillion."
    )

    if run.is_by_period:
        years = wording.ALL_TOGETHER
    elif not run.has_catalogue:
        years = "Events arrive independently, at their rates."
    elif source.event_set.weights:
        years = "The years have the model's own weights."
    else:
        years = "The years are equally likely."
    yield (
        "The events, their damage and the values are taken as given: no range here covers an "
        f"error in them. {years}"
    )

    if source.factors:
        rho = source.provenance.arguments.get("correlation")
        link = f"a latent correlation of {rho:g}" if rho else "the model's correlation"
        yield f"Within an event, losses move together, by {link}."
    elif not source.basis.as_given and not run.is_by_period:
        yield (
            "Given the event, losses are independent. If they move together, the true ranges may "
            "be many times wider."
        )
    if source.basis.omitted:
        yield f"This run leaves out part of the model: {', '.join(source.basis.omitted)}."
    if run.draws:
        yield f"Method {run.method} draws random numbers, so figures have sampling error."
