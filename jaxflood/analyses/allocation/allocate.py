"""`allocate`: split the estimate of a return level among the risks."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxflood import options as defaults
from jaxflood.analyses.allocation.closed_form import Gradients, closed_form_gradients
from jaxflood.analyses.allocation.drawn import drawn_gradients
from jaxflood.analyses.loading import summarise, with_rows
from jaxflood.engines import trust
from jaxflood.engines.phrases import listed
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.segments import column_named
from jaxflood.numerics.settings import own_settings
from jaxflood.options import Curve
from jaxflood.output.allocation import Allocation
from jaxflood.output.record import Run
from jaxflood.summary.summary import Summary

_COLUMNS = ("value", "contribution", "share", "gradient")
FEW_YEARS = 4
_WITH_TERMS = (
    "A contribution scales a risk's value, deductible and limit together, as a larger "
    "share of the policy would. The gradient in value alone is not given for such risks."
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
    request = Request(curve=curve, return_periods=[return_period], tvar=tvar)
    (period,) = request.return_periods
    model = with_rows(model, "An allocation")
    request.check_curve(model.event_set)
    column = column_named(model.portfolio, by or "risk_id", _COLUMNS)
    summary = summarise(model)
    if period > summary.longest_period:
        raise InputError(
            f"The return period must be from 1 to the catalogue's "
            f"{summary.longest_period:,.0f} years, not {period:g}."
        )

    problem = Problem(summary=summary, model=model, request=request, periods=[period])
    gradients = _gradients(model, problem)
    year_shares = gradients.by_year / (gradients.estimate or 1)
    deciding_years = float(1 / (year_shares @ year_shares)) if year_shares.any() else 0.0
    warnings = [*summary.warnings, *_doubts(problem, gradients.estimate, deciding_years)]
    if model.net:
        warnings.append(_WITH_TERMS)

    def elasticity(derivative: float | None) -> float | None:
        if derivative is None or not gradients.estimate:
            return None
        return derivative / gradients.estimate

    arguments = {"return_period": period, "by": by, "tvar": request.tvar, "curve": request.curve}
    return Allocation(
        warnings=warnings,
        return_period=period,
        estimate=gradients.estimate,
        elasticity_damage=elasticity(gradients.damage),
        elasticity_probability=elasticity(gradients.probability),
        deciding_years=deciding_years,
        _frame=_contributions(model, column, gradients),
        _run=Run(
            verb="allocate",
            source=summary,
            request=request,
            arguments=arguments,
            device=problem.hardware.name,
        ),
    )


def _gradients(model: Model, problem: Problem) -> Gradients:
    gradients_of = drawn_gradients if problem.must_be_drawn else closed_form_gradients
    gradients = gradients_of(model, problem)
    totals = gradients.estimate, gradients.by_risk.sum(), gradients.damage, gradients.probability
    if not np.isfinite([total or 0 for total in totals]).all():
        raise FloatingPointError("A gradient is not finite. This is a fault in jaxflood.")
    return gradients


def _contributions(model: Model, column: str, gradients: Gradients) -> pl.DataFrame:
    """One row for each label in the portfolio's `column`, with the largest contribution first."""
    has_terms = pl.lit(model.net)
    if model.net and {"deductible", "limit"} <= set(model.portfolio.columns):
        has_terms = (pl.col("deductible") > 0) | pl.col("limit").is_finite()
    value = pl.col("value")
    contribution = pl.col("contribution")
    share = contribution / gradients.estimate if gradients.estimate else pl.lit(None, pl.Float64)
    risks = model.portfolio.with_columns(
        pl.col(column).cast(pl.String), contribution=gradients.by_risk
    )
    # Until the last step, `gradient` says whether a group has one.
    groups = risks.group_by(column, maintain_order=True).agg(
        value.sort().sum(), contribution.sort().sum(), gradient=~has_terms.any()
    )
    gradient = pl.when("gradient", value > 0).then(contribution / value)
    table = groups.select(column, value, contribution, share=share, gradient=gradient)
    return table.sort("contribution", descending=True, maintain_order=True)


def _doubts(problem: Problem, estimate: float, deciding_years: float) -> Iterator[str]:
    request = problem.request
    subject = listed(problem.periods, "TVaR" if request.tvar else "level")
    claims = trust.UndrawnClaims.of(problem)
    level = np.array([estimate])
    above = claims.chances_above(level)
    if claims.are_few(above * (1 - above), level).any():
        yield trust.warning(subject, "For a better figure, use run.")
    if claims.has_giant:
        yield (
            "Some risk has a rare, large claim, which the estimate's smooth law cannot follow. "
            "Its contribution may be many times too high or too low. To measure it, run the "
            "portfolio with and without that risk, by --method direct."
        )
    if 0 < deciding_years < FEW_YEARS:
        remedy = "a shorter return period" if request.tvar else "the TVaR (--tvar)"
        yield (
            f"Only about {deciding_years:.1f} years decide {subject}, so the shares mostly show "
            "where those years flooded, and can change greatly with the period. "
            f"Allocate {remedy}."
        )
