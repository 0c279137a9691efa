"""The picture of a programme: its layers, with their terms and prices. This imports Matplotlib."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import groupby
from math import inf
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from jaxflood.output import layer_tables, plots, report
from jaxflood.output.rows import Row, Rows
from jaxflood.output.text import percent, printable

MOST_LAYERS = 12  # in the key; the tables have them all
_BY_RISK = ("FAC", "SS", "PR")
_COLUMN_WIDTH = 0.8
_MARK: plots.Style = {"color": plots.COLOURS["gross"], "linestyle": "--", "linewidth": 1.2}
_KEY_LINE = 0.155  # inches
_KEY_BELOW: plots.Style = {"loc": "upper left", "bbox_to_anchor": (0, -0.2), "frameon": False}


class _Stage(NamedTuple):
    """The treaties of one priority that act on the same kind of loss. It is one column."""

    priority: int
    basis: str


class _Block(NamedTuple):
    stage: _Stage
    bottom: float
    top: float
    share: float
    terms: str
    key: list[str]
    """Its lines in the key."""


def highest_end(layers: Rows) -> float:
    """The largest loss at which a layer starts or stops."""
    ends = (end for block in _blocks(layers) for end in (block.bottom, block.top))
    return max((end for end in ends if end < inf), default=0)


def picture(
    layers: Rows, marks: Mapping[str, float] | None = None, *, up_to: float = 0
) -> report.Picture:
    """The tower, for a page."""
    blocks = list(_blocks(layers))[:MOST_LAYERS]
    key_height = _KEY_LINE * sum(len(block.key) + 0.7 for block in blocks)
    draw = partial(tower, layers=layers, marks=marks, up_to=up_to)
    return report.Picture(
        description="The treaties, as layers of loss. The tables give their terms.",
        wide=report.image(draw, (plots.SIZE[0], max(key_height + 0.9, 3.2))),
        narrow=report.image(partial(draw, key_below=True), (report.NARROW[0], key_height + 3.4)),
    )


def tower(
    ax: Axes | None,
    layers: Rows,
    marks: Mapping[str, float] | None = None,
    *,
    up_to: float = 0,
    key_below: bool = False,
) -> Axes:
    """Each treaty is a block, as high as its layer and as wide as its share.

    `layers` are the rows of a result. `marks` names some gross losses of one event. The axis
    reaches at least `up_to`, so that several towers can share a scale.
    """
    ax = plots.styled(ax, "The treaties, in the order in which they pay")
    blocks = list(_blocks(layers))
    stages = list(dict.fromkeys(block.stage for block in blocks))
    if not stages or stages[0].basis != "event":  # no other column has the gross loss of an event
        marks = None
    highest = max(highest_end(layers), up_to, *(marks or {}).values())
    ceiling = 1.15 * highest or 1

    for position in range(len(stages)):
        kept = (plots.COLOURS["net"], 0.18)
        ax.add_patch(Rectangle((position, 0), _COLUMN_WIDTH, ceiling, facecolor=kept, linewidth=0))
    for number, block in enumerate(blocks, 1):
        beside = [other for other in blocks[: number - 1] if _overlap(block, other)]
        offset = min(sum(other.share for other in beside), 1 - block.share)
        left = stages.index(block.stage) + _COLUMN_WIDTH * offset
        has_room = block.share / len(stages) > 0.35
        _draw_block(
            ax, block, left, ceiling, f"{number}: {block.terms}" if has_room else f"{number}"
        )
    for name, loss in (marks or {}).items():
        ax.plot([-0.05, _COLUMN_WIDTH + 0.05], [loss, loss], label=name, **_MARK)

    middles = [position + _COLUMN_WIDTH / 2 for position in range(len(stages))]
    ax.set_xticks(middles, [_stage_label(stage, stages) for stage in stages], fontsize="small")
    ax.set(
        xlim=(-0.05, len(stages) - 0.15), ylim=(0, ceiling), ylabel="Loss that reaches the treaty"
    )
    ax.grid(visible=False, axis="x")
    plots.money_ticks(ax.yaxis)
    if not highest:
        ax.set_yticks([])
    _draw_key(ax, blocks, _KEY_BELOW if key_below else plots.LEGEND_BESIDE)
    return ax


def _blocks(layers: Rows) -> Iterator[_Block]:
    """Several treaties on single risks share one block."""
    in_order = sorted(layer_tables.by_name(layers), key=lambda pair: _stage(pair[1]))
    for stage, group in groupby(in_order, key=lambda pair: _stage(pair[1])):
        treaties = list(group)
        if stage.basis == "risk" and len(treaties) > 1:
            key = [f"{len(treaties):,} treaties on single risks"]
            yield _Block(stage, bottom=0, top=inf, share=1, terms="by risk", key=key)
        else:
            yield from (_block(stage, name, row) for name, row in treaties)


def _stage(row: Row) -> _Stage:
    if row["type"] in _BY_RISK:
        return _Stage(row["priority"], "risk")
    is_annual = layer_tables.year_terms(row) and not layer_tables.event_terms(row)
    return _Stage(row["priority"], "year" if is_annual else "event")


def _block(stage: _Stage, name: str, row: Row) -> _Block:
    key = [printable(name, 36), *_terms_lines(row), *_price_lines(row)]
    if stage.basis == "risk":
        terms = layer_tables.risk_terms(row) or "by risk"
        return _Block(stage, bottom=0, top=inf, share=1, terms=terms, key=key)
    prefix = "aggregate_" if stage.basis == "year" else ""
    attachment = row[f"{prefix}attachment"]
    limit = row[f"{prefix}limit"]
    ceded = row["ceded"] or 1  # the terms act on this share of the loss
    return _Block(
        stage,
        bottom=attachment / ceded,
        top=inf if limit is None else (attachment + limit) / ceded,
        share=row["ceded"] * row["placed"],
        terms=layer_tables.event_terms(row)
        or layer_tables.year_terms(row)
        or percent(row["ceded"]),
        key=key,
    )


def _terms_lines(row: Row) -> Iterator[str]:
    layers = {
        "risk": layer_tables.risk_terms(row),
        "event": layer_tables.event_terms(row),
        "year": layer_tables.year_terms(row),
    }
    words = [f"{terms} per {basis}" for basis, terms in layers.items() if terms]
    words += [f"{percent(row[share])} {share}" for share in ("ceded", "placed") if row[share] != 1]
    words += [f"only events {condition}" for condition in layer_tables.conditions(row)]
    reinstatements = layer_tables.reinstatements(row)
    if reinstatements:
        words.append(f"reinstatements: {reinstatements}")
    for first in range(0, len(words), 2):
        yield ", ".join(words[first : first + 2])


def _price_lines(row: Row) -> Iterator[str]:
    yield f"Recovery {layer_tables.recovery(row)} a year"
    lines = {"loss on line": row["loss_on_line"], "rate on line": row["rate_on_line"]}
    words = [f"{name} {share:.2%}" for name, share in lines.items() if share is not None]
    if words:
        yield ", ".join(words).capitalize()


def _overlap(block: _Block, other: _Block) -> bool:
    return block.stage == other.stage and block.bottom < other.top and other.bottom < block.top


def _style(block: _Block) -> plots.Style:
    """A treaty on single risks takes no set slice of an event's loss, so it is only hatched."""
    ceded = plots.COLOURS["ceded"]
    if block.stage.basis == "risk":
        return {"facecolor": "none", "edgecolor": ceded, "hatch": "///"}
    return {"facecolor": ceded, "edgecolor": "white"}


def _draw_block(ax: Axes, block: _Block, left: float, ceiling: float, label: str) -> None:
    width = _COLUMN_WIDTH * block.share
    height = min(block.top, ceiling) - block.bottom
    ax.add_patch(Rectangle((left, block.bottom), width, height, **_style(block)))
    middle = block.bottom + height / 2
    backing = {"facecolor": plots.COLOURS["ceded"], "linewidth": 0, "pad": 1}
    ax.text(left + width / 2, middle, label, ha="center", va="center", bbox=backing, zorder=4)


def _stage_label(stage: _Stage, stages: list[_Stage]) -> str:
    priorities = sorted({other.priority for other in stages})
    if len(priorities) == 1:
        return f"Per {stage.basis}"
    return f"Step {priorities.index(stage.priority) + 1}\nper {stage.basis}"


def _draw_key(ax: Axes, blocks: list[_Block], place: plots.Style) -> None:
    """The first treaty is the lowest in the key, as it is in the tower."""
    entries = [Patch(color=(plots.COLOURS["net"], 0.18), label="Not ceded at this step")]
    for number, block in enumerate(blocks[:MOST_LAYERS], 1):
        lines = "\n".join(block.key)
        entries.append(Patch(label=f"{number}: {lines}", **_style(block)))
    if len(blocks) > MOST_LAYERS:
        entries.append(Patch(color="none", label=f"{len(blocks) - MOST_LAYERS:,} more"))
    key = ax.legend(
        handles=[*ax.lines, *reversed(entries)], fontsize="small", labelspacing=0.8, **place
    )
    for text in key.get_texts():
        text.set_parse_math(False)
