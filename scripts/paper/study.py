"""The sensitivity study, with the paper's settings."""

import polars as pl

import jaxflood as jf
from jaxflood.options import SCENARIOS
from jaxflood.output.text import money

from .common import REPLICATES, YEARS, Folder, panels, portfolio, tables, title

SETTINGS = {"method": "sir", "bound": "b2", "perturbations": 100, "replicates": REPLICATES}
COLUMNS = {
    "interval_lower": "Lower 2.5%",
    "median_lower": "Lower median",
    "median_upper": "Upper median",
    "interval_upper": "Upper 97.5%",
}
PUBLISHED = {
    (200, "P0"): (117.3, 119.7, 125.1, 128.6),
    (200, "P1"): (123.3, 125.7, 131.4, 134.8),
    (200, "P2"): (111.3, 113.7, 119.0, 122.2),
    (200, "P3"): (117.3, 119.8, 125.2, 128.6),
    (200, "P4"): (116.5, 120.1, 125.7, 129.6),
    (20, "P0"): (42.42, 43.07, 46.22, 46.88),
    (20, "P1"): (44.60, 45.24, 48.49, 49.14),
    (20, "P2"): (40.30, 40.89, 43.92, 44.59),
    (20, "P3"): (42.37, 43.05, 46.22, 46.90),
    (20, "P4"): (42.00, 42.96, 46.21, 47.20),
}
PUBLISHED_RATIOS = {
    (20, "P3"): "1/200, 1/200",
    (20, "P4"): "1/11, 1/11",
    (200, "P3"): "1/400, 1/250",
    (200, "P4"): "1/11, 1/8",
    (500, "flip 70%"): "1",
}


def _rows(study) -> dict:
    return {(row["return_period"], row["scenario"]): row for row in study.levels}


def _ratios(row: dict) -> str:
    pair = row["variance_ratio_lower"], row["variance_ratio_upper"]
    return ", ".join(f"1/{1 / x:.0f}" if 0 < x < 0.2 else f"{x:.2f}" for x in pair)


def _implied(p3: list[float], p4: list[float]) -> str:
    """P4's ratios, judged by how much further than P3's its pooled tails reach."""
    pair = (((p4[i] - p4[i + 1]) / (p3[i] - p3[i + 1])) ** 2 - 1 for i in (0, 2))
    return ", ".join(f"{x:.1f}" for x in pair)


def sensitivity(folder: Folder) -> None:
    """Both sensitivity tables, their box plots and the variance ratios."""
    model = portfolio()[0]
    study = jf.sensitivity(
        model, scenarios=SCENARIOS, flips=[0.7], return_periods=[20, 200, 500], **SETTINGS
    )
    found = _rows(study)
    for period in (200, 20):
        rows = [
            [name]
            + [
                f"{money(found[period, name][column])} ({money(value * 1e6)})"
                for column, value in zip(COLUMNS, PUBLISHED[period, name], strict=True)
            ]
            for name in SCENARIOS
        ]
        folder.table(f"sensitivity_{period}", ["Scenario", *COLUMNS.values()], rows)
        figure, axes = panels(2, 1, 6.4, sharey=True)
        for ax, name in zip(axes, ("P3", "P4"), strict=True):
            study.plot(ax, return_period=period, scenario=name)
            title(ax, f"{name}: the {period}-year level, quartiles and 95% range")
        axes[0].set_xlabel("")
        axes[1].get_legend().remove()
        folder.figure(f"boxes_{period}", figure)
    rows = [[*key, text, _ratios(found[key])] for key, text in PUBLISHED_RATIOS.items()]
    folder.table("ratios", ["Return period", "Scenario", "Published", "Synthetic"], rows)
    ours = {key: [row[column] for column in COLUMNS] for key, row in found.items()}
    rows = [[k, *(_implied(x[k, "P3"], x[k, "P4"]) for x in (PUBLISHED, ours))] for k in (20, 200)]
    folder.table("implied_ratios", ["Return period", "Published", "Synthetic"], rows)


def even_depth(folder: Folder) -> None:
    """The variance ratios again, with one flood depth in each year and the same expected loss."""
    hazard, risks = tables()
    size, mu = pl.col("alpha") + pl.col("beta"), 0.095
    loss = pl.col("probability") * pl.col("alpha") / size * pl.col("value")
    even = hazard.join(risks, on="risk_id", maintain_order="left").with_columns(
        probability=(loss.sum() / (mu * pl.col("value").sum())).over("year"),
        alpha=mu * size,
        beta=(1 - mu) * size,
    )
    model = jf.load(even.select(hazard.columns), risks, years=YEARS)
    study = jf.sensitivity(model, scenarios="P4", return_periods=[20, 200, 500], **SETTINGS)
    rows = [[*key, _ratios(row)] for key, row in _rows(study).items()]
    folder.table("even_depth", ["Return period", "Scenario", "Even depth"], rows)
