"""The frame of every self-contained page: its facts, warnings, sections, inputs and record."""

import base64
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxflood.output import circumstances, plots
from jaxflood.output.base import Output, Printed
from jaxflood.output.inputs import readings
from jaxflood.output.record import Run
from jaxflood.output.seriousness import Grade, grade_of
from jaxflood.output.text import Panel, printable

NARROW = 4.4, 3.4  # inches, of a picture for a small screen
_PAGES = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png"}


class Picture(NamedTuple):
    description: str
    wide: str
    """An `image`."""
    narrow: str | None = None
    """Another, for a small screen."""


class Section(NamedTuple):
    title: str
    panels: Sequence[Panel] = ()
    remark: str = ""
    picture: Picture | None = None


class _Warning(NamedTuple):
    grade: Grade
    text: str
    without_folders: str


def image(draw: Callable, size: tuple[float, float], form: str = "svg") -> str:
    """The source of an `img`, in which nothing that a picture holds can run."""
    content = plots.render(lambda ax: draw(ax).set_title("", loc="left"), form, size)
    return f"data:{_MEDIA_TYPES[form]};base64,{base64.b64encode(content).decode()}"


def picture(draw: Callable, description: str, height: float = plots.SIZE[1]) -> Picture:
    wide = image(draw, (plots.SIZE[0], height))
    return Picture(description, wide, narrow=image(draw, (NARROW[0], height)))


def render(
    template: str,
    output: Printed,
    title: str,
    name: str | None,
    *,
    sections: Sequence[Section],
    headline: Panel | None = None,
    **values: Any,
) -> bytes:
    """`name` is the portfolio's, and a `headline` table stands above the warnings.

    `values` are those that only this template takes.
    """
    facts = {"Date": date.today().isoformat()}
    frame: dict[str, Any] = {"record": None, "assumptions": (), "left_out": ()}
    if isinstance(output, Output):
        run = output._run
        name = name or circumstances.portfolio_name(run)
        facts |= circumstances.facts(run)
        frame = {
            "record": run.record,
            "call": _call(run),
            "assumptions": list(circumstances.assumptions(run)),
            "left_out": list(circumstances.left_out(run, output._tables)),
        }
    page = _PAGES.get_template(template).render(
        title=title,
        name=name and printable(name, 100),
        facts=facts,
        warnings=_warnings(output),
        headline=headline,
        sections=sections,
        readings=readings(output._tables),
        **frame,
        **values,
    )
    return page.encode(errors="backslashreplace")  # a path may not be UTF-8


def of_study(output: Any, title: str, name: str | None, height: float = plots.SIZE[1]) -> bytes:
    """The page of a study, an allocation or a comparison: its picture, then its tables."""
    drawn = picture(output.plot, f"{title}. The table below gives the figures.", height)
    section = Section("Results", output._panels(), picture=drawn)
    return render("page.html", output, title, name, sections=[section])


def _warnings(output: Printed) -> list[_Warning]:
    paths = [*output._input_files, *(table.file for table in output._tables)]
    return [
        _Warning(grade_of(text), text, circumstances.without_folders(text, paths))
        for text in output._ranked_warnings
    ]


def _call(run: Run) -> str:
    """The line of Python that repeats the run."""
    function = "return_levels" if run.verb == "run" else run.verb
    keywords = ", ".join(f"{name}={value!r}" for name, value in run.record["options"].items())
    return f"jf.{function}(model, {keywords})"
