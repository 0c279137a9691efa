"""The synthetic portfolios, and the folder that receives figures and tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from PIL import Image

import jaxflood as jf
from jaxflood.options import SYNTHETIC_RISKS

YEARS = 1000
REPLICATES = 1000  # the paper's M


@cache
def tables(size: str = "standard", seed: int = 0):
    return jf.synthesise(SYNTHETIC_RISKS[size], YEARS, seed)


@cache
def portfolio(size: str = "standard", seed: int = 0):
    """A model and its summary."""
    model = jf.load(*tables(size, seed), years=YEARS)
    return model, jf.summarise(model)


def panels(rows: int, columns: int, height: float, **options):
    figure = Figure((9, height), dpi=110, layout="constrained")
    axes = np.ravel(figure.subplots(rows, columns, **options))
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
    return figure, axes


def title(ax, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium")


def money_ticks(axis) -> None:
    prefixed = EngFormatter(sep="")
    axis.set_major_formatter(lambda value, _: prefixed(value).replace("G", "B"))


@dataclass(frozen=True)
class Folder:
    out: Path
    cache: Path | None = None

    def figure(self, name: str, figure: Figure) -> None:
        """Save with one legend for all the panels, and a palette that makes the file small."""
        keys = {
            label: handle
            for ax in figure.axes
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        if keys:
            place = {"loc": "outside lower center", "ncols": 4, "frameon": False}
            figure.legend(keys.values(), keys, handlelength=3, **place)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        image = image.quantize(256, Image.Quantize.FASTOCTREE)
        image.save(self.out / f"paper_{name}.png", optimize=True)
        print(f"paper_{name}.png\n")

    def table(self, name: str, header: list, rows: Iterable[list]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        (self.out / f"paper_{name}.md").write_text(text, encoding="utf-8")
        print(f"paper_{name}.md\n{text}")

    def simulated(self, name: str, simulate: Callable[[], np.ndarray]) -> np.ndarray:
        if self.cache is None:
            return simulate()
        path = self.cache / f"{name}.npy"
        if not path.exists():
            self.cache.mkdir(parents=True, exist_ok=True)
            np.save(path, simulate())
        return np.load(path)
