"""`allocate`: split the estimate of a return level among the risks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from jaxflood import options as defaults
from jaxflood.analyses.allocation.closed_form import closed_form_gradients
from jaxflood.analyses.allocation.contributions import Contributions
from jaxflood.analyses.allocation.drawn import drawn_gradients
from jaxflood.analyses.groups import Groups, group_by
from jaxflood.analyses.loading import loaded, summarise, table_name, with_years
from jaxflood.analyses.perspectives import in_perspective, perspective_of
from jaxflood.analyses.treaties import has_own_treaties, with_treaties
from jaxflood.analyses.without_accounts import folded_if_possible
from jaxflood.engines import trust
from jaxflood.engines.choose import choose_method
from jaxflood.engines.phrases import listed
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.errors import InputError
from jaxflood.financial.dependence import any_within
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.model.segments import By, as_argument, names_in
from jaxflood.model.source import rows_needed
from jaxflood.numerics.settings import own_settings
from jaxflood.options import Curve
from jaxflood.output.allocation import Allocation
from jaxflood.output.record import Run
from jaxflood.summary.summary import Summary

_PURPOSE = "An allocation"
_COLUMNS = ("value", "contribution", "share", "gradient")
FEW_YEARS = 4
REPLICATES_OF_RATES = 32  # under treaties, since their drawn catalogue is long
_WITH_TERMS = (
    "A contribution scales a risk's value, deductible and limit together, as a larger "
    "share of the policy would. The gradient in value alone is not given for such risks."
)


@own_settings()
def allocate(
    model: Model | Summary,
    *,
    return_period: float = defaults.RETURN_PERIOD,
    by: By = None,
    tvar: bool = False,
    curve: Curve = defaults.CURVE,
    reinsurance: Any = None,
    scope: Any = None,
    perspective: str | None = None,
    replicates: int | None = None,
    seed: int = defaults.SEED,
) -> Allocation:
    """Split the estimate of a return level, or of its TVaR, among the risks.

    A risk's contribution is its value times the derivative in that value. Under accounts or
    treaties it is the risk's part of the loss in the years that decide the estimate.

    Args:
        by: Group the risks by this column, or by a list of columns.
        reinsurance: As for `return_levels`, and so are `scope` and `perspective`.
        replicates: For an estimate that is drawn. By default 1000, or 32 for rates under treaties.
    """
    source = loaded(model)
    request = Request(
        curve=curve,
        return_periods=[return_period],
        tvar=tvar,
        replicates=defaults.REPLICATES if replicates is None else replicates,
        seed=seed,
        perspective=perspective_of(
            source.basis,
            perspective,
            has_treaties=reinsurance is not None,
            has_own_treaties=has_own_treaties(source),
        ),
    )
    if isinstance(source, Summary):
        raise rows_needed(_PURPOSE)
    if replicates is None and request.is_reinsured and isinstance(source, RatedModel):
        request = replace(request, replicates=REPLICATES_OF_RATES)
    source = with_years(in_perspective(source, request.perspective), _PURPOSE, request.seed)
    request.check_curve(source.event_set)
    source, treaties = with_treaties(
        source, reinsurance=reinsurance, scope=scope, perspective=request.perspective
    )
    assert isinstance(source, Model)
    request = request.under(treaties)

    groups = group_by(source, names_in(by) or ["risk_id"], _COLUMNS)
    if groups.of_strand is None:
        groups = groups._replace(model=folded_if_possible(groups.model, request.method))
    arguments = {
        "return_period": request.return_periods[0],
        "by": as_argument(by),
        "tvar": request.tvar,
        "curve": request.curve,
        "reinsurance": table_name(reinsurance),
        "scope": table_name(scope),
        "perspective": perspective,
        "replicates": None if replicates is None else request.replicates,
        "seed": None if request.seed == defaults.SEED else request.seed,
    }
    return _allocation(groups, request, arguments, treaties.warnings if treaties else ())


def _allocation(
    groups: Groups, request: Request, arguments: dict[str, Any], treaty_warnings: Sequence[str]
) -> Allocation:
    model = groups.model
    problem, parts = _contributions(groups, request)
    totals = parts.estimate, parts.by_risk.sum(), parts.damage, parts.probability
    if not np.isfinite([total or 0 for total in totals]).all():
        raise FloatingPointError("A contribution is not finite. This is a fault in jaxflood.")

    year_shares = parts.by_year / (parts.estimate or 1)
    deciding_years = float(1 / (year_shares @ year_shares)) if year_shares.any() else 0.0
    warnings = [*problem.summary.warnings, *treaty_warnings, *problem.order_warnings]
    if not model.insurance:  # or else every claim was drawn
        warnings += _doubts(problem, parts.gross or parts.estimate)
    warnings += _few_years(problem, deciding_years)
    is_gradient = not model.insurance and not request.is_reinsured
    if model.net and is_gradient:
        warnings.append(_WITH_TERMS)

    def elasticity(derivative: float | None) -> float | None:
        if derivative is None or not parts.estimate:
            return None
        return derivative / parts.estimate

    return Allocation(
        warnings=warnings,
        return_period=problem.periods[0],
        estimate=parts.estimate,
        elasticity_damage=elasticity(parts.damage),
        elasticity_probability=elasticity(parts.probability),
        deciding_years=deciding_years,
        _frame=_table(groups, parts, is_gradient=is_gradient),
        _is_gradient=is_gradient,
        _run=Run(
            verb="allocate",
            source=problem.summary,
            request=request,
            arguments=arguments,
            device=problem.hardware.name,
        ),
    )


def _contributions(groups: Groups, request: Request) -> tuple[Problem, Contributions]:
    model = groups.model
    if model.insurance:
        from jaxflood.analyses.allocation import accounts  # other inputs need not wait for it

        _, request = choose_method(model, request)  # for the very draws of a run
        book = accounts.GroupedBook.of(groups)
        problem = _problem(book.model, book.summary, request)
        return problem, book.contributions(problem)

    if not request.is_reinsured:  # any treaties were only checked
        request = replace(request, programme=None, prices=())
    problem = _problem(model, summarise(model), request)
    if request.is_reinsured:
        from jaxflood.analyses.allocation.reinsured import reinsured_contributions

        return problem, reinsured_contributions(model, problem)
    gradients_of = drawn_gradients if problem.must_be_drawn else closed_form_gradients
    return problem, gradients_of(model, problem)


def _problem(model: Model, summary: Summary, request: Request) -> Problem:
    (period,) = request.return_periods
    if period > summary.longest_period:
        raise InputError(
            f"The return period must be from 1 to the catalogue's "
            f"{summary.longest_period:,.0f} years, not {period:g}."
        )
    return Problem(summary=summary, model=model, request=request, periods=[period])


def _table(groups: Groups, parts: Contributions, *, is_gradient: bool) -> pl.DataFrame:
    """One row for each group, with the largest contribution first."""
    model = groups.model
    count = len(groups.keys)
    by_group = parts.by_risk
    if not model.insurance:
        by_group = np.bincount(groups.of_risk, parts.by_risk, count)
    has_terms = np.full(len(model.portfolio), model.net)
    if model.net and {"deductible", "limit"} <= set(model.portfolio.columns):
        terms = (model.portfolio["deductible"] > 0) | model.portfolio["limit"].is_finite()
        has_terms = terms.to_numpy()
    has_gradient = is_gradient & ~any_within(groups.of_risk, has_terms, count)

    value = pl.col("value")
    contribution = pl.col("contribution")
    table = groups.keys.with_columns(value=groups.value, contribution=by_group).with_columns(
        share=contribution / parts.estimate if parts.estimate else pl.lit(None, pl.Float64),
        gradient=pl.when(pl.Series(has_gradient), value > 0).then(contribution / value),
    )
    return table.sort("contribution", descending=True, maintain_order=True)


def _subject(problem: Problem) -> str:
    return listed(problem.periods, "TVaR" if problem.request.tvar else "level")


def _doubts(problem: Problem, estimate: float) -> Iterator[str]:
    claims = trust.UndrawnClaims.of(problem)
    level = np.array([estimate])
    above = claims.chances_above(level)
    if claims.are_few(above * (1 - above), level).any():
        yield trust.warning(_subject(problem), "For a better figure, use run.")
    if claims.has_giant:
        yield (
            "Some risk has a rare, large claim, which the estimate's smooth law cannot follow. "
            "Its contribution may be many times too high or too low. To measure it, run the "
            "portfolio with and without that risk, by --method direct."
        )


def _few_years(problem: Problem, deciding_years: float) -> Iterator[str]:
    subject = _subject(problem)
    if 0 < deciding_years < FEW_YEARS:
        remedy = "a shorter return period" if problem.request.tvar else "the TVaR (--tvar)"
        yield (
            f"Only about {deciding_years:.1f} years decide {subject}, so the shares mostly show "
            "where those years flooded, and can change greatly with the period. "
            f"Allocate {remedy}."
        )
