"""Which tables a result shows, with the headings and notes round its return levels."""

import polars as pl

from jaxflood.engines.ranking.coverage import catalogue_coverage
from jaxflood.output import panels, wording
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.rows import Rows
from jaxflood.output.text import Panel, money, percent, period, span

SHORT = 0.025  # a catalogue interval that falls this far short of its level is too narrow

Notes = list[tuple[str, str]]


def by_title(result: ResultFields) -> dict[str, list[Panel]]:
    """The tables, under their titles in the report."""
    run = result._run
    has_bounds = wording.has_bounds(run)
    tables = {"Return levels": _level_tables(result)}
    if result.losses:
        tables["Given losses"] = [panels.losses(result.losses, run.request.curve, has_bounds)]
    if result.layers:
        is_drawn = run.draws or wording.interval(run).name == "Simulated"
        tables["Layers"] = [panels.layers(result.layers, is_drawn)]
    if result.segments and result.diversification:
        column = run.source.by or ""
        title = wording.interval_title(run)
        tables["Segments"] = list(
            panels.segments(result.segments, result.diversification, column, title, has_bounds)
        )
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
    tables[-1] = tables[-1]._replace(notes=_notes(result))
    return tables


def _notes(result: ResultFields) -> Notes:
    run = result._run
    if run.has_catalogue:
        return _catalogue_notes(result)
    if not run.is_by_period:
        return _poisson_notes(result)
    return [
        ("Level", "the mean loss under a map. Between maps it is linear in the log of the period."),
        wording.interval(run),
        ("Average annual loss", wording.MAPS_AVERAGE),
    ]


def _average_line(result: ResultFields) -> str:
    run = result._run
    ends = span(result.aal_lower, result.aal_upper, outwards=True)
    if result.aal_exact:
        known = "exact"
    elif not run.has_catalogue:
        known = ends
    else:
        known = f"sampled; {ends}" if result.bound else "sampled"
    line = f"Average annual loss {money(result.aal)} ({known})."
    if not run.has_catalogue:
        return line
    method = wording.method(run)
    if result.effective_sample_size is not None:
        method += f", effective sample size at least {result.effective_sample_size:,.0f}"
    return f"{line} {method}."


def _catalogue_tables(result: ResultFields, first_header: str, rows: Rows) -> list[Panel]:
    run = result._run
    has_bounds = wording.has_bounds(run)
    catalogue = f"Catalogue {percent(result.level)}"
    header = [first_header, "Estimate ", wording.interval_title(run), catalogue]
    tables = [Panel([], header, panels.levels(rows, "estimate", has_bounds))]
    if run.request.tvar:
        header = [first_header, "TVaR "]
        if has_bounds:
            header.append("Bracket on the mean")
        cells = [row[: len(header)] for row in panels.levels(rows, "tvar", has_bounds)]
        tables.append(Panel([], header, cells))
    return tables


def _catalogue_notes(result: ResultFields) -> Notes:
    run = result._run
    interval = wording.interval(run)
    years = wording.event_set(run)
    notes: Notes = [
        ("Estimate", _estimate_note(result)),
        interval,
        ("Catalogue", _catalogue_note(result)),
    ]
    if result.aal_standard_error is not None:
        error = money(result.aal_standard_error, 3)
        note = f"its standard error, for only {years} of events, is {error}."
        notes.append(("Average annual loss", note))
    if run.request.tvar:
        note = "the mean loss of the years at or past the return level; an estimate."
        notes.append(("TVaR", note))
    if run.request.tvar and result.bound:
        note = f"{interval.name.lower()} bounds on the expected TVaR, not on any one outcome."
        notes.append(("Bracket", note))
    all_trusted = all(result.to_frame().select(pl.col(pl.Boolean).all()).row(0))
    if not all_trusted:
        notes.append(("*", "too few claims to trust the estimate; see the warning."))
    return notes


def _estimate_note(result: ResultFields) -> str:
    if result.bound:
        note = "the best single figure for the mean level; an approximation."
    else:
        note = "the mean level over the replicates."
    errors = [row["sampling_error"] / row["estimate"] for row in result.levels if row["estimate"]]
    if any(errors):
        note += f" Its sampling error is at most {max(errors):.2%}."
    return note


def _catalogue_note(result: ResultFields) -> str:
    years = result._run.source.years
    event_set = wording.event_set(result._run)
    note = f"the estimate's range, allowing for only {event_set} of events; approximate"
    periods = [row["return_period"] for row in result.levels if row["estimate"] is not None]
    short = [
        k for k in periods if catalogue_coverage(years, k, result.level) < result.level - SHORT
    ]
    if short:
        return f"{note}, and too narrow at {', '.join(map(period, short))} years."
    return f"{note}."


def _tables_of_brackets(result: ResultFields, first_header: str, rows: Rows) -> list[Panel]:
    """With no catalogue a level has one range, so its TVaR fits beside it."""
    interval = wording.interval(result._run).name
    header = [first_header, "Level ", interval]
    cells = [row[:3] for row in panels.levels(rows, "estimate", True)]
    if result._run.request.tvar:
        header += ["TVaR ", interval]
        for row, (_, tvar, bracket, *_) in zip(
            cells, panels.levels(rows, "tvar", True), strict=True
        ):
            row += [tvar, bracket]
    return [Panel([], header, cells)]


def _poisson_notes(result: ResultFields) -> Notes:
    notes = [("Level", "the loss that a year passes with a chance of 1 / the period.")]
    if result._run.request.tvar:
        notes.append(("TVaR", "the mean loss of that share of years, the worst."))
    return [*notes, wording.interval(result._run)]
