"""The two tables of a sensitivity study: its return levels, and its average loss."""

from jaxflood.output import wording
from jaxflood.output.record import Run
from jaxflood.output.rows import Row, Rows
from jaxflood.output.text import MISSING, Panel, change, money, percent, period, printable, span

# The most columns for a scenario's name:
NAME_WIDTH = 24
NAME_WIDTH_BESIDE_RATIOS = 14


def levels_panel(run: Run, rows: Rows) -> Panel:
    has_coins = any(row["coin"] for row in rows)
    has_ratios = has_coins and run.has_catalogue
    header = ["Period", "Scenario", "Median", "Change", "Error", wording.interval_title(run)]
    width = NAME_WIDTH_BESIDE_RATIOS if has_ratios else NAME_WIDTH
    cells = [_level_cells(row, width) for row in rows]

    notes = {printable(row["scenario"], 60): _meaning(run, row) for row in rows}
    notes["Median"] = "the estimate of the median level."
    if run.has_catalogue and not run.draws and any(row["exact"] is False for row in rows):
        notes["Median"] += f" It takes {run.request.replicates:,} replicates, and the bounds none."
    notes["Change"] = "from P0, which is run on the same random numbers."
    notes["Error"] = "the change's standard error. It is exact where nothing is drawn."
    if not run.has_catalogue:
        notes["Error"] = (
            "the most that the two brackets allow, plus the standard error of anything drawn."
        )
    interval = wording.interval(run)
    notes[interval.name] = interval.meaning
    if has_ratios:
        header.append("Between/within")
        for row_cells, row in zip(cells, rows, strict=True):
            row_cells.append(_variance_ratios(row))
        notes["Between/within"] = (
            "the level's variance between perturbations, over its variance within one; for "
            "the lower bound, then the upper."
        )
    elif has_coins:
        share = percent(run.request.level)
        notes[interval.name] += f" In a row with perturbations, it holds {share} of them."
    heading = [f"Sensitivity: {wording.basis(run)}", f"{wording.method(run)}."]
    return Panel(heading, header, cells, list(notes.items()))


def averages_panel(rows: Rows) -> Panel:
    by_scenario = {row["scenario"]: row for row in rows}
    cells = [
        [
            printable(name, NAME_WIDTH),
            money(row["aal"]),
            _signed_money(row["aal_difference"]),
            change(row["aal_change"]),
            _error(row, row["aal_change_error"], is_exact=row["aal_exact"]),
        ]
        for name, row in by_scenario.items()
    ]
    header = ["Scenario", "Average", "Difference", "Change", "Error"]
    return Panel(["Average annual loss"], header, cells)


def _level_cells(row: Row, name_width: int) -> list[str]:
    return [
        period(row["return_period"]),
        printable(row["scenario"], name_width),
        money(row["median"]),
        change(row["change"]),
        _error(row, row["change_error"], is_exact=row["exact"]),
        span(row["interval_lower"], row["interval_upper"], outwards=True),
    ]


def _error(row: Row, share: float | None, *, is_exact: bool | None) -> str:
    if share is None or row["scenario"] == "P0":
        return MISSING
    if is_exact:
        return "exact"
    if share < 1e-4:
        return "<0.01%"
    return f"{share:.2%}" if share < 0.1 else f"{share:,.0%}"


def _signed_money(amount: float) -> str:
    return f"+{money(amount)}" if amount > 0 else money(amount)


def _variance_ratios(row: Row) -> str:
    if not row["coin"] or row["median_lower"] is None:
        return MISSING
    return f"{_ratio(row['variance_ratio_lower'])}, {_ratio(row['variance_ratio_upper'])}"


def _ratio(value: float | None) -> str:
    if value is None:
        return MISSING
    return f"1/{1 / value:,.0f}" if 1e-5 < value < 0.2 else f"{value:.2f}"


def _meaning(run: Run, row: Row) -> str:
    if row["drop"]:
        return "those losses are left out, and every contract keeps its amounts of money."
    if row["reweight"]:
        frequencies = "years' weights" if run.has_catalogue else "events' rates"
        return f"the {frequencies} are those of {printable(row['reweight'], 60)}."
    if row["depth_shift"]:
        return f"every flood's depth {row['depth_shift']:+g}."
    if row["correlation"] is not None:
        return f"a latent correlation of {row['correlation']:g} between the subrisks of an event."
    if row["coin"]:
        return (
            f"each risk's damage ratio up or down {percent(row['shift'])} at random; "
            f"{row['perturbations']:,} perturbations pooled."
        )
    return f"every mean damage ratio {row['shift'] * 100:+g}%." if row["shift"] else "no change."
