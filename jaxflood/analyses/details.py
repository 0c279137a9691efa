"""The further runs that a report needs: more periods, the other curve, and each risk's average."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.methods.base import Method
from jaxflood.model.model import Model
from jaxflood.numerics.settings import own_settings
from jaxflood.options import MAX_RETURN_PERIODS, RETURN_PERIOD, Options
from jaxflood.output.details import Details, Levels, Rows, View
from jaxflood.readers.oed.reinsurance import Reinsurance
from jaxflood.summary.summary import Summary

POINTS = 32  # of a curve
REPLICATES = 200  # at most, for what is drawn
SPAN = 10, 500  # years that a curve covers at least, if the catalogue can
_COORDINATES = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long", "lng")}


@dataclass(frozen=True)
class Detailer:
    """Call it for the `Details` of one run."""

    run: Callable[..., Any]  # gives the curves of the next five, as `return_levels` does
    summary: Summary
    model: Model | None
    chosen: Method
    options: Options
    cover: Reinsurance | None
    known: dict[str, Rows]  # the run's own levels, by curve

    @own_settings()
    def __call__(self) -> Details:
        try:
            return self._details([])
        except (InputError, OSError):
            if self.model is None:
                raise
            note = "The input could not be read again, so the pictures come from its summary."
            return replace(self, model=None)._details([note])

    def _details(self, notes: list[str]) -> Details:
        summary, options, chosen = self.summary, self.options, self.chosen
        own, first = options.perspective, next(iter(self.known))
        after = own in ("net", "ceded")
        sd, yearly = None if after else summary.sd, None
        smooth = {(own, curve): rows for curve, rows in self.known.items() if chosen.needs_rows}
        if chosen.needs_rows:
            notes.append(f"With method {options.method}, only what was asked for is shown.")
        elif chosen.draws and options.replicates > REPLICATES:
            notes.append(f"The pictures, and figures not asked for, take {REPLICATES} replicates.")
        periods = many_periods(options, summary.longest_period, summary.years)
        for view in () if smooth else views(own, self.cover, summary.has_events, notes):
            more = self._run(*view, periods, chosen.draws)  # a drawn TVaR costs nothing more
            smooth[view] = more.levels[view[1]]
            if after and view == (own, "aep"):
                yearly, chances = more.found.yearly, more.job.chances
                sd = np.sqrt(max(more.found.squares @ chances - (yearly @ chances) ** 2, 0))
        levels = by_period(smooth, own, self.known)
        row = headline(levels[own, first], options)
        if row and "tvar_estimate" not in row and not chosen.needs_rows:
            row = self._run(own, first, [row["return_period"]], True).levels[first][0] | row
        return Details(smooth, levels, row, sd, yearly, _places(self.model, summary, notes), notes)

    def _run(self, perspective: str, curve: str, periods: list[float], tvar: bool) -> Any:
        asked: dict[str, Any] = {"return_periods": periods, "tvar": tvar, "losses": ()}
        asked["replicates"] = min(self.options.replicates, REPLICATES)
        options = replace(self.options, perspective=perspective, **asked)
        # Gross goes by the treaties too, so that it shares its draws with net.
        return self.run(self.summary, self.model, self.chosen, options, [curve], self.cover)


def views(own: str, cover: Reinsurance | None, events: bool, notes: list[str]) -> list[View]:
    """Each perspective and curve that can be had, the run's `own` perspective first."""
    after, before = (own, "insured") if own in ("net", "ceded") else ("net", own)
    sides = sorted([after, before], key=lambda side: side != own) if cover else [own]
    found = [(side, curve) for side in sides for curve in ["aep", "oep"][: 1 + events]]
    if not events:
        notes.append("The input has no events, so there is no OEP curve.")
    elif cover and cover.programme.by_year:
        found.remove((after, "oep"))
        notes.append(
            f"There is no {after} OEP: under aggregate terms or counted reinstatements it "
            "depends on the order of events."
        )
    return found


def many_periods(options: Options, longest: float, years: int | None) -> list[float]:
    """Those asked for, and others spread evenly in logarithm. Whole ranks cost the least."""
    asked = [k for k in (RETURN_PERIOD, *options.return_periods) if k <= longest]
    high = min(max([*asked, SPAN[1]]), longest)
    low = min([*asked, SPAN[0], max(high / 10, 1)])
    grid = np.geomspace(low, high, max(POINTS - len(set(asked)), 0))
    grid = years / np.maximum(np.round(years / grid), 1) if years else grid
    return list(dict.fromkeys([*asked, *grid.tolist()]))[:MAX_RETURN_PERIODS]


def by_period(smooth: dict[View, Rows], own: str, known: dict[str, Rows]) -> dict[View, Levels]:
    """The result's own figures stand, wherever it has them."""
    levels = {view: {row["return_period"]: row for row in rows} for view, rows in smooth.items()}
    for curve, rows in known.items():
        for row in rows:
            k = row["return_period"]
            levels[own, curve][k] = levels[own, curve].get(k, {}) | row
    for (side, curve), others in levels.items():
        # The other side has fewer replicates, whose error must not put gross below net.
        for row in known.get(curve, ()) if side != own else ():
            k, keep = row["return_period"], min if side == "net" else max
            if k in others and None not in (pair := (row["estimate"], others[k]["estimate"])):
                others[k] = others[k] | {"estimate": keep(pair)}
    return levels


def headline(levels: Levels, options: Options) -> dict[str, Any] | None:
    known = {k: row for k, row in levels.items() if row["estimate"] is not None}
    longest = max((k for k in options.return_periods if k in known), default=0)
    return known.get(RETURN_PERIOD) or known.get(longest)


def _places(model: Model | None, summary: Summary, notes: list[str]) -> pl.DataFrame | None:
    """One more pass over the rows, if the portfolio has coordinates."""
    headers = {name.strip().casefold(): name for name in model.portfolio.columns} if model else {}
    found = {
        name: next((headers[x] for x in spellings if x in headers), None)
        for name, spellings in _COORDINATES.items()
    }
    if model is None or None in found.values():
        return None
    aal = np.zeros(len(model.portfolio))
    for batch in model.batches():
        terms, years = batch.losses.terms(), batch.cells["year"]
        chance = years.replace_strict(summary.by_year["year"], summary.chances, default=0.0)
        means = terms.count * terms.mean * chance.to_numpy()[batch.cell]
        aal += np.bincount(batch.risk, means, len(aal))
    if not np.isclose(aal.sum(), summary.aal, rtol=1e-6, atol=0):
        notes.append("There is no map: the risks' losses do not add up to this run's.")
        return None
    text = {name: pl.col(str(header)).cast(pl.String) for name, header in found.items()}
    numbers = {k: x.str.strip_chars().str.replace(",", ".") for k, x in text.items()}
    return model.portfolio.select(**numbers).cast(pl.Float64, strict=False).with_columns(aal=aal)
