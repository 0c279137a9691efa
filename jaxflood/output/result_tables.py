"""Which tables a result shows, with the headings and notes round its return levels."""

import polars as pl

from jaxflood.engines.ranking.coverage import catalogue_coverage
from jaxflood.output import layer_tables, panels, wording
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.rows import Rows
from jaxflood.output.text import Notes, Panel, money, percent, period, span

TREATIES = "Treaties"
SHORT = 0.025  # a catalogue interval that falls this far short of its level is too narrow

_TVAR = ("TVaR", "the mean loss of the years at or past the return level.")


def by_title(result: ResultFields) -> dict[str, list[Panel]]:
    """The tables, under their titles in the report."""
    run = result._run
    has_bounds = wording.has_bounds(run)
    tables = {"Return levels": _level_tables(result)}
    if result.losses:
        tables["Given losses"] = [panels.losses(result.losses, run.request.curve, has_bounds)]
    if result.layers:
        is_drawn = run.draws or wording.interval(run).name == "Simulated"
        tables[TREATIES] = layer_tables.layers(result.layers, is_drawn)
    if result.segments and result.diversification:
        segments = panels.segments(
            result.segments,
            result.diversification,
            by=run.source.by or "",
            whose=wording.perspective_name(run, wording.before_treaties(run)),
            interval=wording.interval_title(run),
            outwards=has_bounds,
        )
        tables["Segments"] = list(segments)
    return tables


def _level_tables(result: ResultFields) -> list[Panel]:
    has_catalogue = result._run.has_catalogue
    tables_of = _catalogue_tables if has_catalogue else _tables_of_brackets
    if result.curves is None:
        tables = tables_of(result, "Return period", result.levels)
    else:
        tables = []
        for curve, rows in result.curves.items():
            tables += tables_of(result, f"{curve.upper()} period", rows)
    heading = [f"Return levels: {wording.basis(result._run)}", _average_line(result)]
    tables[0] = tables[0]._replace(heading=heading)
    tables[-1] = tables[-1]._replace(notes=_notes(result), glossary=_glossary(result))
    return tables


def _notes(result: ResultFields) -> Notes:
    """Only what is particular to this run."""
    run = result._run
    if not run.has_catalogue:
        return [wording.interval(run)]
    notes = [wording.interval(run), ("Catalogue", _catalogue_note(result))]
    all_trusted = all(result.to_frame().select(pl.col(pl.Boolean).all()).row(0))
    if not all_trusted:
        notes.append(("*", "too few claims to trust the estimate; see the warning."))
    return [*notes, ("Method", _method_note(result))]


def _glossary(result: ResultFields) -> Notes:
    run = result._run
    if run.is_by_period:
        level = "the mean loss under a map. Between maps it is linear in the log of the period."
        return [("Level", level), ("Average annual loss", wording.MAPS_AVERAGE)]
    if run.has_catalogue:
        glossary = [("Estimate", "the best single figure for the level, over all possible damage.")]
    else:
        glossary = [("Level", "the loss that a year passes with a chance of 1 / the period.")]
    if result.bound:
        bound = "the inequality from which the range comes. It does not change the model."
        glossary.append(("Bound", bound))
    if run.request.tvar:
        glossary.append(_TVAR)
    if run.request.tvar and result.bound:
        glossary.append(("Bracket", "bounds on the expected TVaR, not on any one outcome."))
    return glossary


def _average_line(result: ResultFields) -> str:
    run = result._run
    ends = span(result.aal_lower, result.aal_upper, outwards=True)
    if result.aal_exact:
        known = "exact"
    elif not run.has_catalogue:
        known = ends
    else:
        known = f"sampled; {ends}" if result.bound else "sampled"
    line = f"Average annual loss {money(result.aal)} ({known})"
    if result.aal_standard_error is not None:
        line += f", catalogue error {money(result.aal_standard_error, 3)}"
    return f"{line}."


def _catalogue_tables(result: ResultFields, first_header: str, rows: Rows) -> list[Panel]:
    run = result._run
    has_bounds = wording.has_bounds(run)
    catalogue = f"Catalogue {percent(result.level)}"
    header = [first_header, "Estimate ", wording.interval_title(run), catalogue]
    cells = [
        [
            period(row["return_period"]),
            *panels.level_cells(row, outwards=has_bounds),
            span(row["catalogue_lower"], row["catalogue_upper"]),
        ]
        for row in rows
    ]
    tables = [Panel([], header, cells)]
    if run.request.tvar:
        header = [first_header, "TVaR "]
        if has_bounds:
            header.append("Bracket on the mean")
        cells = [
            [period(row["return_period"]), *panels.tvar_cells(row, bracketed=has_bounds)]
            for row in rows
        ]
        tables.append(Panel([], header, cells))
    return tables


def _method_note(result: ResultFields) -> str:
    note = wording.method_settings(result._run)
    if result.effective_sample_size is not None:
        note += f", effective sample size at least {result.effective_sample_size:,.0f}"
    errors = [row["sampling_error"] / row["estimate"] for row in result.levels if row["estimate"]]
    if any(errors):
        note += f"; sampling error at most {max(errors):.2%}"
    return f"{note}."


def _catalogue_note(result: ResultFields) -> str:
    return f"roughly allows for having only {wording.event_set(result._run)}{too_narrow(result)}."


def too_narrow(result: ResultFields) -> str:
    """A clause that names any periods at which the catalogue's interval falls short."""
    years = result._run.source.years
    periods = [row["return_period"] for row in result.levels if row["estimate"] is not None]
    short = [
        k for k in periods if catalogue_coverage(years, k, result.level) < result.level - SHORT
    ]
    return f"; too narrow at {', '.join(map(period, short))} years" if short else ""


def _tables_of_brackets(result: ResultFields, first_header: str, rows: Rows) -> list[Panel]:
    """With no catalogue a level has one range, so its TVaR fits beside it."""
    interval = wording.interval(result._run).name
    header = [first_header, "Level ", interval]
    cells = [
        [period(row["return_period"]), *panels.level_cells(row, outwards=True)] for row in rows
    ]
    if result._run.request.tvar:
        header += ["TVaR ", interval]
        for line, row in zip(cells, rows, strict=True):
            line += panels.tvar_cells(row, bracketed=True)
    return [Panel([], header, cells)]
