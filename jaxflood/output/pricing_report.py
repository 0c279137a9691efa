"""The report of a pricing: the programmes side by side, and then each one's layers."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxflood.output import layer_plots, layer_tables, pricing_tables, report
from jaxflood.output.report import Section
from jaxflood.output.text import printable

if TYPE_CHECKING:
    from jaxflood.output.pricing import Pricing

_HEIGHT = 3.2  # inches


def page(pricing: "Pricing", name: str | None) -> bytes:
    description = "Each programme's cost against its net loss. The tables give the figures."
    picture = None
    if any(structure["efficient"] is not None for structure in pricing.structures):
        picture = report.picture(pricing.plot, description, _HEIGHT)
    sections = [
        Section("Cost against net loss", [pricing_tables.costs(pricing)], picture=picture),
        Section(
            f"Loss by return period ({pricing.curve.upper()})", [pricing_tables.net_levels(pricing)]
        ),
        *_programme_sections(pricing),
    ]
    return report.render(
        "page.html",
        pricing,
        "Reinsurance programmes",
        name,
        headline=pricing_tables.net_losses(pricing),
        sections=sections,
    )


def _programme_sections(pricing: "Pricing") -> Iterator[Section]:
    """Each word is explained once, under the first table that has it."""
    explained: set[tuple[str, str]] = set()
    highest = max(layer_plots.highest_end(row["layers"]) for row in pricing.structures)
    for structure in pricing.structures:
        layers = structure["layers"]
        tables = []
        for table in layer_tables.layers(layers, drawn=structure["guarantee"] != "proved"):
            glossary = [note for note in table.glossary if note not in explained]
            explained.update(glossary)
            tables.append(table._replace(glossary=glossary))
        remark = ""
        if any(layer["premium_load"] is not None for layer in layers):
            remark = (
                "A premium that was not given is taken as the recovery plus "
                f"{pricing.load:g} times its standard deviation."
            )
        title = f"Programme {printable(structure['name'], 60)}"
        yield Section(title, tables, remark, layer_plots.picture(layers, up_to=highest))
