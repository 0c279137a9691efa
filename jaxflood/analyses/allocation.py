"""Which risks drive a return level."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxflood import options as defaults
from jaxflood.analyses.drawn_gradients import drawn_gradients
from jaxflood.analyses.gradients import Gradients, gradients
from jaxflood.analyses.loading import summarise, with_rows
from jaxflood.errors import InputError
from jaxflood.engines import trust
from jaxflood.engines.base import Job
from jaxflood.model.model import Model
from jaxflood.model.segments import column_named
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import own_settings
from jaxflood.options import Curve, Options
from jaxflood.output.record import Run
from jaxflood.output.studies import Allocation
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import moments_of

_COLUMNS = ("value", "contribution", "share", "gradient")
FEW_YEARS = 4


def _gradients(model: Model, job: Job) -> Gradients:
    summary, (period,) = job.summary, job.periods
    if period > summary.longest_period:
        raise InputError(
            f"The return period must be from 1 to the catalogue's "
            f"{summary.longest_period:,.0f} years, not {period:g}."
        )
    found = drawn_gradients(model, job) if job.joint else gradients(model, summary, job.options)
    if not np.isfinite(
        [found.estimate, found.by_risk.sum(), found.damage, found.probability or 0]
    ).all():
        raise FloatingPointError("A gradient is not finite. This is a fault in jaxflood.")
    return found


def _doubts(job: Job, estimate: float, deciding: float) -> Iterator[str]:
    tvar = job.options.tvar
    sums = job.summary.cells if job.options.curve == "oep" else job.summary.by_year
    what = trust.listed(job.periods, "TVaR" if tvar else "level")
    (claim,) = trust.deciders(moments_of(sums), np.array([estimate])).claims["estimate"]
    if trust.FEW_CLAIMS * claim > estimate:
        yield trust.warning(what, "For a better figure, use run.")
    if 0 < deciding < FEW_YEARS:
        remedy = "a shorter return period" if tvar else "the TVaR (--tvar)"
        yield (
            f"Only about {deciding:.1f} years decide {what}, so the shares mostly show where "
            f"those years flooded, and can change greatly with the period. Allocate {remedy}."
        )


@own_settings()
def allocate(
    model: Model | Summary,
    *,
    return_period: float = defaults.RETURN_PERIOD,
    by: str | None = None,
    tvar: bool = False,
    curve: Curve = defaults.CURVE,
) -> Allocation:
    """Split the estimate of a return level, or of its TVaR, among the risks by its gradient.

    A risk's contribution is its value times the derivative in that value. With `by`, risks are
    grouped by that column of the portfolio.
    """
    options = Options(curve=curve, return_periods=[return_period], tvar=tvar)
    model = with_rows(model, "An allocation")
    options.check_source(model)
    column, summary = column_named(model.portfolio, by or "risk_id", _COLUMNS), summarise(model)
    job = Job(summary, model, options, list(options.return_periods))
    (period,), found = job.periods, _gradients(model, job)
    shares = found.by_year / (found.estimate or 1)
    deciding = float(1 / (shares @ shares)) if shares.any() else 0.0
    warnings = [*summary.warnings, *_doubts(job, found.estimate, deciding)]
    has_terms = pl.lit(model.net)
    if model.net:
        if {"deductible", "limit"} <= set(model.portfolio.columns):
            has_terms = (pl.col("deductible") > 0) | pl.col("limit").is_finite()
        warnings.append(
            "A contribution scales a risk's value, deductible and limit together, as a larger "
            "share of the policy would. The gradient in value alone is not given for such risks."
        )
    contribution = pl.col("contribution")
    frame = (
        model.portfolio.with_columns(pl.col(column).cast(pl.String), contribution=found.by_risk)
        .group_by(column, maintain_order=True)
        .agg(pl.col("value").sort().sum(), contribution.sort().sum(), gradient=~has_terms.any())
        .select(
            column,
            "value",
            contribution,
            share=contribution / found.estimate if found.estimate else pl.lit(None, pl.Float64),
            gradient=pl.when("gradient", pl.col("value") > 0).then(contribution / pl.col("value")),
        )
        .sort("contribution", descending=True, maintain_order=True)
    )
    damage, probability = (
        x / found.estimate if found.estimate and x is not None else None
        for x in (found.damage, found.probability)
    )
    arguments = {"return_period": period, "by": by, "tvar": options.tvar, "curve": options.curve}
    run = Run("allocate", summary, options, arguments, Hardware.current().name)
    return Allocation(
        warnings, period, found.estimate, damage, probability, deciding, frame, _run=run
    )
