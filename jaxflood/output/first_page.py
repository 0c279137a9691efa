"""The first page of a run's report: the perspectives side by side, in a committee's words."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

from jaxflood.output import plots, report, result_plots, result_tables, wording
from jaxflood.output.record import Run
from jaxflood.output.report_figures import KeyFigures
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.rows import Row
from jaxflood.output.text import Notes, Panel, money, percent, period, span, starred

MOST_PERIODS = 8  # so that the page holds them
_CHART_SIZE = 4.4, 2.9
_CURVES = {"aep": "A year's total loss (AEP)", "oep": "A year's largest event (OEP)"}


class Figure(NamedTuple):
    title: str
    amount: str
    remark: str = ""


class Card(NamedTuple):
    """The key figures of one perspective."""

    name: str
    meaning: str
    colour: str
    figures: Sequence[Figure]


class Chart(NamedTuple):
    title: str
    image: str
    table: Panel


def cards(result: ResultFields) -> Iterator[Card]:
    for perspective, figures in result._for_report.key_figures.items():
        name = wording.perspective_name(result._run, perspective)
        yield Card(
            name=name.capitalize(),
            meaning=wording.PERSPECTIVE_MEANINGS[name],
            colour=plots.COLOURS[name],
            figures=list(_figures(result, perspective, figures)),
        )


def _figures(result: ResultFields, perspective: str, figures: KeyFigures) -> Iterator[Figure]:
    run = result._run
    row = figures.headline
    if row is None:
        yield Figure("Return level", "None", "These periods have no answer.")
    else:
        years = period(row["return_period"])
        title = f"{years}-year loss"
        if not run.is_by_period:
            title += f" ({run.request.curve.upper()})"
        yield Figure(title, _level(row), _range(run, row))
    error = "" if figures.aal_error is None else f"+/- {money(figures.aal_error, digits=3)}"
    if run.is_by_period and perspective == result.perspective:
        error = f"Range: {span(result.aal_lower, result.aal_upper, outwards=True)}"
    yield Figure("Average annual loss", money(figures.aal), error)
    if row is not None and "tvar_estimate" in row:
        yield Figure(f"{years}-year TVaR", starred(row["tvar_estimate"], row.get("tvar_trusted")))
    if figures.sd is not None:
        yield Figure("Standard deviation", money(figures.sd))


def _level(row: Row) -> str:
    return starred(row.get("estimate"), row.get("estimate_trusted"))


def _range(run: Run, row: Row) -> str:
    if run.has_catalogue:
        ends = span(row["catalogue_lower"], row["catalogue_upper"])
        return f"{percent(run.request.level)} range: {ends}"
    return f"Range: {span(row['interval_lower'], row['interval_upper'], outwards=True)}"


def absences(result: ResultFields) -> Notes:
    """For each perspective that has no card, why not."""
    run = result._run
    figures = result._for_report
    amounts = run.source.basis
    shown = {wording.perspective_name(run, perspective) for perspective in figures.key_figures}
    reasons = {}
    if wording.AS_GIVEN in shown:
        reasons["Ground-up or gross"] = "the table does not say which its losses are."
    elif amounts.as_given:
        reasons["No ground-up"] = "the table has only the losses that go to the treaties."
    elif amounts.terms_ignored:
        reasons["No gross"] = "this run is before all deductibles and limits."
    elif not amounts.has_terms:
        absent = "Ground-up" if "gross" in shown else "Gross"
        reasons[absent] = "no deductibles or limits apply, so ground-up and gross are the same."
    elif "ground-up" not in shown:
        reasons["No ground-up"] = "it needs the input to be run again, without its terms."

    if run.is_by_period:
        reasons["No ceded or net"] = "treaties need events, which maps do not have."
    elif figures.has_unused_treaties:
        reasons["No ceded or net"] = "the input's own treaties apply only in a net or ceded run."
    elif not wording.has_treaties(run.request):
        reasons["No ceded or net"] = "no treaties were given."
    return list(reasons.items())


def charts(result: ResultFields) -> Iterator[Chart]:
    curves = {key.curve for key in result._for_report.levels}
    for curve, title in _CURVES.items():
        if curve in curves:
            draw = partial(result_plots.smooth_curves, result=result, curves=[curve])
            yield Chart(
                title="The loss under each map" if result._run.is_by_period else title,
                image=report.image(draw, _CHART_SIZE),
                table=_side_by_side(result, curve),
            )


def _side_by_side(result: ResultFields, curve: str) -> Panel:
    """The estimates of one curve, in every perspective."""
    asked = sorted({row["return_period"] for row in result.levels if row["estimate"] is not None})
    step = max(ceil(len(asked) / MOST_PERIODS), 1)
    periods = sorted(asked[::-step])  # counted from the longest, which is always shown
    columns = {"Years": [period(years) for years in periods]}
    for key, levels in result._for_report.levels.items():
        if key.curve == curve:
            name = wording.perspective_name(result._run, key.perspective).capitalize()
            rows = [levels.get(years, {}) for years in periods]
            columns[name] = [_level(row) for row in rows]
    return Panel.of_columns(columns)


def glossary(result: ResultFields, shown: Sequence[Card], tables: Sequence[Panel]) -> Notes:
    """The words of this page that a committee may not know."""
    run = result._run
    notes = [("Return period", "the 200-year loss is passed in one year of 200, on average.")]
    if not run.is_by_period:
        notes.append(("TVaR", "the mean loss of the years at or past that level."))
    notes += _ranges(result)
    if "ceded" in result._for_report.key_figures:
        note = (
            "their averages add up to the whole. Their levels need not, as the worst years differ."
        )
        notes.append(("Ceded and net", note))
    amounts = [figure.amount for card in shown for figure in card.figures]
    amounts += [cell for table in tables for row in table.rows for cell in row]
    if any(amount.endswith("*") for amount in amounts):
        notes.append(("*", "a few large claims decide this estimate, so it is not to be trusted."))
    return [*notes, ("k, M, B, T", "thousand, million, billion and trillion.")]


def _ranges(result: ResultFields) -> Notes:
    run = result._run
    interval = wording.interval(run)
    if not run.has_catalogue:
        return [(f"Range, or {interval.name.lower()} bracket", interval.meaning)]
    catalogue = (
        f"where another {wording.event_set(run)} of events might put the loss"
        f"{result_tables.too_narrow(result)}. +/- is an average's catalogue error: one standard "
        "error from that cause, so double it for a 95% range."
    )
    damage = "how far the loss could move with these same events, as their damage is uncertain."
    return [
        (f"{percent(run.request.level)} range, or catalogue interval", catalogue),
        (f"{interval.name} interval", damage),
    ]
