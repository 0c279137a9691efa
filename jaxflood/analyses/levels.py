"""Return levels."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxflood import options as defaults
from jaxflood.analyses import averages, rated
from jaxflood.analyses.details import Detailer
from jaxflood.analyses.loading import loaded, split_by, summarise, with_rows, with_years
from jaxflood.analyses.perspectives import check_treaties, in_perspective
from jaxflood.methods import METHODS
from jaxflood.methods.base import FIELDS, NOTES, TVAR_FIELDS, TVAR_NOTES, Found, Job, Method
from jaxflood.methods.certain import Certain
from jaxflood.methods.choosing import as_followed, choose, usable_periods
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import Threads, own_settings
from jaxflood.options import BOTH, Options, Precision, choice
from jaxflood.output.record import Run
from jaxflood.output.result import Result
from jaxflood.output.text import progress_bar
from jaxflood.readers.base import is_path
from jaxflood.readers.oed.reinsurance import Reinsurance, read_reinsurance
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import MARGINAL

Rows = list[dict[str, Any]]


@own_settings()
def return_levels(
    source: Model | Summary,
    *,
    method: str = defaults.METHOD,
    bound: str | None = None,
    curve: str = defaults.CURVE,
    return_periods: Iterable[float] = defaults.RETURN_PERIODS,
    level: float = defaults.LEVEL,
    tvar: bool = False,
    replicates: int = defaults.REPLICATES,
    seed: int = defaults.SEED,
    precision: Precision = defaults.PRECISION,
    client: Any = None,
    reinsurance: Any = None,
    perspective: str | None = None,
    by: str | None = None,
    losses: Iterable[float] = (),
) -> Result:
    """Guaranteed brackets and best estimates of the loss at each return period.

    Args:
        source: A model or its summary. Method "standard" needs the model, and so does a good
            estimate where claims are few.
        method: "analytic" draws nothing; "direct" and "sir" are the paper's samplers; "standard"
            is plain Monte Carlo. "auto" is "analytic" where that applies, and otherwise "direct".
        bound: By default "sharp", or "b2" with method "sir".
        curve: "aep" for a year's total loss, "oep" for its largest event, or "both".
        level: The probability that each interval is to hold.
        tvar: Also give the mean loss at or past each return level.
        precision: "float32" is faster on consumer GPUs. Sums stay in float64.
        client: A `dask.distributed` client on which to summarise a model.
        reinsurance: An OED ReinsInfo table, as a path or a frame.
        perspective: "ground-up", "insured", "net" or "ceded". By default "net" with
            `reinsurance`, and otherwise "insured".
        by: Also give the levels of each segment of this column of the portfolio.
        losses: Also give the return period of each of these amounts.
    """
    curve = choice("curve", curve, ["aep", "oep", BOTH])
    curves = ["aep", "oep"] if curve == BOTH else [curve]
    source, seen = in_perspective(loaded(source), perspective, reinsurance is not None)
    given: Any = method, bound or "", curves[-1], return_periods, level, tvar, replicates, seed
    asked = Options(*given, precision=precision, perspective=seen, losses=losses)  # type: ignore[arg-type, misc]
    if (name := choice("method", method, [defaults.AUTO, *METHODS])) not in rated.METHODS:
        source = with_years(source, f"The {name} method", asked.seed)
    options = replace(asked, method=name)
    if not isinstance(source, RatedModel):
        chosen, options = choose(asked, source, treaties=reinsurance is not None)
        if chosen.needs_rows:
            with_rows(source, f"The {options.method} method")
    options.check_source(source)
    source, cover = split_by(source, by), None
    if reinsurance is not None:
        cover = read_reinsurance(
            reinsurance, source.basis.decimal, source.currency, source.basis.peril
        )
        check_treaties(cover, source, options)
        if seen == "ground-up":
            cover.warnings.append("The treaties' figures are of the ground-up loss.")
    arguments = options.arguments | {"curve": curve, "perspective": perspective, "by": by}
    arguments["reinsurance"] = str(reinsurance) if is_path(reinsurance) else cover and "(a frame)"
    arguments["losses"] = list(options.losses)
    if isinstance(source, RatedModel):
        return rated.rated_levels(source, options, curves, cover, arguments)

    model = source if isinstance(source, Model) else None
    summary = as_followed(summarise(source, client=client), chosen, options)
    if certain := name in rated.METHODS and Certain.serves(summary):
        chosen, options = Certain(), replace(options, method="analytic")
        arguments["method"] = name
    whole = _Curves.of(summary, model, chosen, options, curves, cover)
    job, found = whole.job, whole.found
    average, warnings = averages.average_loss(summary), [*whole.shared, *whole.warnings]
    extras: dict[str, Any] = {"curves": whole.levels if curve == BOTH else None}
    if options.losses:
        extras["losses"] = averages.return_periods(options.losses, found.tallies)

    if cover:
        average, extras["layers"] = averages.reinsured(job, found, cover.layers)
        average["aal_exact"] |= certain
        if curves[0] == "oep" and seen in ("net", "ceded"):  # whose years are not totals
            average["aal_standard_error"] = None
        warnings += cover.warnings
        summary = replace(
            summary, provenance=summary.provenance.with_files(*filter(None, [cover.table.path]))
        )
    if by is not None:
        before = replace(options, perspective="insured", losses=())
        parts, more = _segments(summary, model, chosen, before, curves)
        gross = _Curves.of(summary, model, chosen, before, curves[:1]) if cover else whole
        levels = gross.levels[curves[0]]
        benefit = averages.diversification(levels, [part["levels"] for part in parts])
        extras |= {"segments": parts, "diversification": benefit}
        warnings += more + [averages.GROSS_SEGMENTS] * (seen in ("net", "ceded"))

    device = "cpu" if chosen.needs_rows else job.hardware.name
    return Result(
        years=summary.years,
        method=options.method,
        bound=options.bound or None,
        curve=curve,
        level=options.level,
        net=summary.net,
        effective_sample_size=found.effective_sample_size,
        warnings=warnings,
        levels=whole.levels[curves[0]],
        perspective=seen,
        **average,
        **extras,
        _run=Run("run", summary, job.options, arguments, device, chosen),
        _detailer=Detailer(_Curves.of, summary, model, chosen, options, cover, whole.levels),
    )


class _Curves(NamedTuple):
    levels: dict[str, Rows]  # by curve
    shared: list[str]  # warnings that any segment would repeat
    warnings: list[str]
    job: Job  # this and the next are of the first curve
    found: Found

    @classmethod
    def of(
        cls,
        summary: Summary,
        model: Model | None,
        chosen: Method,
        options: Options,
        curves: list[str],
        cover: Reinsurance | None = None,
        among: int = 1,
    ) -> "_Curves":
        (periods, shared), warnings = usable_periods(summary, chosen, options), []
        levels, runs, programme = {}, [], cover.programme if cover else None
        hardware = Hardware.current()
        for curve in curves:
            own = replace(options, curve=curve)  # type: ignore[arg-type]
            with progress_bar("Return levels", shown=among == 1) as progress:
                job = Job(summary, model, own, periods or [1], hardware, progress, programme, among)
                runs.append((job, found := _checked(chosen, job)))
            levels[curve] = _rows(found, periods, own)
            named = f"{curve.upper()}: " * (len(curves) > 1)
            warnings += [named + warning for warning in found.warnings if periods]
        return cls(levels, shared, warnings, *runs[0])


def _segments(
    summary: Summary, model: Model | None, chosen: Method, options: Options, curves: list[str]
) -> tuple[Rows, list[str]]:
    labels, rows, warned = summary.segments, [], []
    if model and summary.sums.filter(node=MARGINAL)["rows"].sum() <= 2**20:
        model = model.held_in_memory()

    def one(label: str) -> tuple[dict[str, Any], list[str]]:
        part, own = summary.segment(label), model and model.segment(label)
        found = _Curves.of(part, own, chosen, options, curves, among=len(labels))
        row = {"segment": label, "aal": part.aal, "levels": found.levels[curves[0]]}
        row |= {"curves": found.levels} if len(curves) > 1 else {}
        return row, [f"In segment {label}: {warning}" for warning in found.warnings[-1:]]

    # A method that draws takes all the memory that it may, so it has one segment at a time.
    with Threads(2) as pool, progress_bar("Segments", shown=len(labels) > 1) as progress:
        for row, warning in (map if chosen.draws else pool.map)(one, labels):
            rows.append(row)
            warned += warning
            progress(len(rows) / len(labels))
    others = f" {len(warned) - 1:,} more of the segments have such a warning." * (len(warned) > 1)
    return rows, [warning + others for warning in warned[:1]]


def _checked(method: Method, job: Job) -> Found:
    found = method.levels(job)
    numbers = [*found.columns.values(), () if found.tallies is None else found.tallies]
    if not all(np.isfinite(values).all() for values in numbers):
        raise FloatingPointError("A return level is not finite. This is a fault in jaxflood.")
    return found


def _rows(found: Found, periods: list[float], options: Options) -> Rows:
    """One for each period that was asked for, with nulls where the catalogue has no answer."""
    notes = NOTES | (TVAR_NOTES if options.tvar else {})
    columns = {name: np.full(len(periods), usual) for name, usual in notes.items()} | found.columns
    names = (*FIELDS, *TVAR_FIELDS * options.tvar, *notes)
    return [
        {"return_period": k}
        | {name: columns[name][periods.index(k)].item() if k in periods else None for name in names}
        for k in options.return_periods
    ]
