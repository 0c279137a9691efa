"""Return levels of an event loss table, which has rates in place of years."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from jaxflood.analyses import averages, details
from jaxflood.errors import InputError
from jaxflood.financial.treaties import Programme
from jaxflood.methods.base import FIELDS, TVAR_FIELDS
from jaxflood.methods.poisson import Law, Year
from jaxflood.methods.trust import listed
from jaxflood.model.rates import SUMS, Events, RatedModel
from jaxflood.model.source import EventSet
from jaxflood.numerics.settings import own_settings
from jaxflood.options import AUTO, BOTH, Options
from jaxflood.output.details import Details
from jaxflood.output.rated import RatedResult
from jaxflood.output.record import Run
from jaxflood.output.text import money
from jaxflood.readers.oed.reinsurance import Reinsurance
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import merged

Rows = list[dict[str, Any]]

METHODS = (AUTO, "analytic")  # any other runs a drawn catalogue
WIDE = 0.01  # a bracket that deserves a warning
SLIGHT = 1e-4  # a doubt in a chance that does not


def rated_levels(
    model: RatedModel,
    options: Options,
    curves: list[str],
    cover: Reinsurance | None,
    arguments: dict[str, Any],
) -> RatedResult:
    if options.bound:
        raise InputError("An event loss table has an exact law, and takes no --bound.")
    programme = cover.programme if cover else Programme(())
    events, seen = model.events(), options.perspective
    year = _year(model, events, programme, options)
    levels, law = _curves(year, options, curves)
    warnings = [*model.warnings, *(cover.warnings if cover else ())]
    extras: dict[str, Any] = {"curves": levels if len(curves) > 1 else None}
    if options.losses:
        extras["losses"] = averages.return_periods(options.losses, law.reaching(options.losses))

    aal, parts = np.full(3, events.aal), [events]
    if cover:
        recoveries = np.array(year.layers())
        extras["layers"] = averages.layer_rows(cover.layers, recoveries)
        ceded = recoveries[:, 0].sum(axis=0).clip(0, events.aal)
        aal = {"ceded": ceded, "net": events.aal - ceded[::-1]}.get(seen, aal)
    reinsured = seen in ("net", "ceded")
    if model.segments:
        before = replace(options, perspective="insured", losses=())
        rows: Rows = []
        for label in model.segments.labels:
            parts.append(model.events(label))
            own = _curves(_year(model, parts[-1], Programme(()), before), before, curves)[0]
            rows.append({"segment": label, "aal": parts[-1].aal, "levels": own[curves[0]]})
            rows[-1] |= {"curves": own} if len(curves) > 1 else {}
        gross = (_curves(year, before, curves[:1])[0] if reinsured else levels)[curves[0]]
        benefit = averages.diversification(gross, [row["levels"] for row in rows])
        extras |= {"segments": rows, "diversification": benefit}
        warnings += [averages.GROSS_SEGMENTS] * reinsured

    if year.drawn_years and options.method != AUTO:
        raise InputError("Method analytic cannot follow these treaties. Leave the method out.")
    warnings += [*_doubts(model, year, levels, options), *_loose_chances(extras)]
    omitted = (SUMS,) * model.adds_spreads()
    blank = Summary(
        event_set=EventSet(1),
        sums=merged([]),
        basis=replace(model.basis, omitted=omitted),
        provenance=model.provenance.with_files(*filter(None, [cover and cover.table.path])),
        by=model.segments.column if model.segments else None,
    )
    sds = [None if reinsured else events.yearly_sd, *(part.yearly_sd for part in parts[1:])]
    return RatedResult(
        years=None,
        method="standard" if year.drawn_years else "analytic",
        bound=None,
        curve=BOTH if len(curves) > 1 else curves[0],
        level=options.level,
        net=False,
        effective_sample_size=None,
        warnings=warnings,
        levels=levels[curves[0]],
        perspective=seen,
        **averages.bracket("aal", aal),
        aal_exact=bool(aal[0] == aal[2]),
        aal_standard_error=None,
        **extras,
        _run=Run("run", blank, replace(options, curve=curves[0]), arguments, "cpu"),  # type: ignore[arg-type]
        _drawn_years=year.drawn_years,
        _sds=sds,
        _detailer=partial(_details, model, options, cover, levels, sds[0]),
    )


@own_settings()
def _details(
    model: RatedModel, options: Options, cover: Reinsurance | None, known: dict[str, Rows], sd: Any
) -> Details:
    notes: list[str] = []
    own, periods = options.perspective, details.many_periods(options, np.inf, None)
    dense = replace(options, return_periods=periods, tvar=True, losses=())
    year = _year(model, model.events(), cover.programme if cover else Programme(()), dense)
    smooth = {
        (side, curve): _curves(year, replace(dense, perspective=side), [curve])[0][curve]
        for side, curve in details.views(own, cover, True, notes)
    }
    levels = details.by_period(smooth, own, known)
    row = details.headline(levels[own, next(iter(known))], options)
    (batch,) = model.batches()
    terms = batch.losses.terms()
    mean = np.bincount(batch.cell, terms.count * terms.mean, len(model.rate))
    events = pl.DataFrame({"event": batch.cells["event"], "rate": model.rate, "mean": mean})
    return Details(smooth, levels, row, sd, None, None, notes, events.filter(pl.col("rate") > 0))


def _year(model: RatedModel, events: Events, programme: Programme, options: Options) -> Year:
    """Treaties and given losses may lie further out than any period that is asked for."""
    longest = max(*options.return_periods, 10_000 if options.losses or programme.treaties else 1)
    return Year(events.jumps(1 / longest), programme, model.length, options.seed, options.level)


def _curves(year: Year, options: Options, curves: list[str]) -> tuple[dict[str, Rows], Law]:
    """The rows of each curve, and the law of the first."""
    chances = 1 / np.array(options.return_periods, float)
    laws = [
        year.law(options.perspective, curve, chances, () if i else options.losses)
        for i, curve in enumerate(curves)
    ]
    return {c: _rows(law, chances, options) for c, law in zip(curves, laws, strict=True)}, laws[0]


def _rows(law: Law, chances: np.ndarray, options: Options) -> Rows:
    """The level is a number, not a random one, so every range is the one bracket."""
    per_error = 2 * NormalDist().inv_cdf((1 + options.level) / 2) if law.drawn else np.inf
    levels = law.ends("level", chances).T.tolist()
    tvars = law.ends("tail_mean", chances).T.tolist() if options.tvar else levels
    rows = []
    for k, level, tvar in zip(options.return_periods, levels, tvars, strict=True):
        ends = dict(zip(("lower", "estimate", "upper"), level, strict=True))
        row: dict[str, Any] = {name: ends[name.split("_")[-1]] for name in FIELDS}
        row |= dict(zip(TVAR_FIELDS, tvar, strict=True)) if options.tvar else {}
        row |= {"estimate_trusted": True, "sampling_error": (level[2] - level[0]) / per_error}
        if options.tvar:
            row |= {"tvar_trusted": True, "tvar_sampling_error": (tvar[2] - tvar[0]) / per_error}
        rows.append({"return_period": k} | (row if level[2] < np.inf else dict.fromkeys(row)))
    return rows


def _doubts(model: RatedModel, year: Year, levels: dict[str, Rows], options: Options) -> list[str]:
    warnings, rows = [], [row for curve in levels.values() for row in curve]
    if year.drawn_years:
        warnings.append(
            f"These treaties need years, so {year.drawn_years:,} were drawn from the rates, with "
            f"seed {options.seed}. What they give has a {options.level * 100:g}% interval in place "
            "of a bracket, and is not proved."
        )
    elif model.length:
        warnings.append("--years is not used: the rates give the levels with no catalogue.")
    if model.adds_spreads():
        warnings.append(
            "The rows of one event are joined into one Beta law, with the mean and deviation of "
            "their sum. The whole's brackets are for that law."
        )
    if beyond := [row["return_period"] for row in rows if row["estimate"] is None]:
        warnings.append(f"Chances that small cannot be resolved, for {listed(sorted({*beyond}))}.")
    known = [row for row in rows if row["estimate"] and not row["sampling_error"]]
    if wide := {
        x["return_period"] for x in known if x["mean_lower"] < (1 - WIDE) * x["mean_upper"]
    }:
        warnings.append(
            f"The bracket is over {WIDE:.0%} wide for {listed(sorted(wide))}. The estimate is only "
            "its middle."
        )
    return warnings


def _loose_chances(extras: dict[str, Any]) -> Iterator[str]:
    """A chance jumps at a total that has a chance of its own, and the grid may straddle that."""
    named = [(f"reaching {money(row['loss'])}", row, "chance") for row in extras.get("losses", ())]
    for row in extras.get("layers", ()):
        verbs = {"attach": "attaching", "exhaust": "exhausting", "use_up": "using up"}
        named += [(f"{verb} {row['name']!r}", row, f"{x}_chance") for x, verb in verbs.items()]
    for what, row, name in named:
        lower, estimate, upper = (row[name + end] or 0 for end in ("_lower", "", "_upper"))
        drawn = estimate not in (0, (lower + upper) / 2)
        if not drawn and upper - lower > max(WIDE * upper, SLIGHT):
            yield f"The chance of {what} is known only to be from {lower:.3%} to {upper:.3%}."
