"""The picture of a pricing: what each programme costs, against the loss that it leaves."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from jaxflood.output import plots
from jaxflood.output.pricing_rows import at_period
from jaxflood.output.text import period, printable

if TYPE_CHECKING:
    from jaxflood.output.pricing import Pricing


def cost_against_loss(ax: Axes | None, pricing: "Pricing") -> Axes:
    ax = plots.styled(ax, "What each programme costs, and the loss that it leaves")
    years = pricing.return_period
    if years is None:
        return plots.left_empty(ax, "No return period has an answer.")
    priced = [row for row in pricing.structures if row["efficient"] is not None]
    if not priced:
        return plots.left_empty(ax, "No programme has all its premiums. Try --load.")

    def point(row: dict) -> tuple[float, float]:
        return at_period(row, years)["estimate"], row.get("cost", 0.0)

    efficient = sorted(point(row) for row in priced if row["efficient"])
    others = [point(row) for row in priced if not row["efficient"]]
    net = plots.COLOURS["net"]
    if efficient:
        ax.plot(*zip(*efficient, strict=True), "o-", color=net, linewidth=1, label="Efficient")
    if others:
        ax.plot(*zip(*others, strict=True), "o", color=net, mfc="white", label="Not efficient")
    gross = plots.COLOURS["gross"]
    ax.plot(*point(pricing.gross), "s", color=gross, label="No reinsurance (gross)")
    for row in priced:
        ax.annotate(
            printable(row["name"], 20),
            point(row),
            xytext=(-5, -11) if row["efficient"] else (5, 4),  # on its own side of the line
            horizontalalignment="right" if row["efficient"] else "left",
            textcoords="offset points",
            fontsize="small",
            parse_math=False,
        )
    ax.set_xlabel(f"Net {period(years)}-year loss ({pricing.curve.upper()})")
    ax.set_ylabel("Expected cost in a year")
    ax.margins(0.18, 0.12)
    plots.money_ticks(ax.xaxis)
    plots.money_ticks(ax.yaxis)
    ax.legend(frameon=False)
    return ax
