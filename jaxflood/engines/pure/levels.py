"""`rank_levels` and `estimate_level`: return levels from drawn years, or from terms."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflood.engines.analytic.differentiable import Areas, estimate_from_moments
from jaxflood.engines.pure import arguments
from jaxflood.engines.pure.events import Events, events_of, programme_of, treaties_are_valid
from jaxflood.engines.pure.order import draw_order, order_matters, sequencing_of
from jaxflood.engines.ranking.equal import Ranks
from jaxflood.engines.sampling.kernels import ESTIMATE, Plan, by_inversion
from jaxflood.errors import InputError
from jaxflood.financial.annual import Accounting
from jaxflood.financial.sequencing import Sequencing
from jaxflood.financial.treaties import Programme, Treaty
from jaxflood.losses.given import check_positions, count_rows
from jaxflood.losses.terms import Terms
from jaxflood.numerics.arrays import ArrayLike, floats
from jaxflood.numerics.counting import CHUNK
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import lenient
from jaxflood.numerics.tracing import unfolded
from jaxflood.options import CURVE, MAX_REPLICATES, REPLICATES, RETURN_PERIOD, choice
from jaxflood.summary.layout import PaddedLosses
from jaxflood.summary.moments import Moments, yearly_moments


@lenient()
def rank_levels(
    losses: ArrayLike, return_periods: float | Sequence[float], *, tvar: bool = False
) -> Float[Array, "*catalogues periods"]:
    """The return levels of equally likely years, from `(..., years)` to `(..., periods)`.

    The r-th largest of N losses has return period N / r, and a period between two ranks is
    interpolated. A catalogue that holds a NaN has NaN for every level.

    Args:
        return_periods: From 1 to the number of years. A single number gives no last axis.
        tvar: Give the mean loss at or past each level instead.
    """
    (losses,) = floats(losses)
    if not losses.ndim:
        raise InputError("losses must have the years along its last axis, but it is one number.")
    periods = arguments.periods_within("return_periods", return_periods, losses.shape[-1])
    return _rank_levels(losses, periods, bool(tvar))


@partial(jax.jit, static_argnames=("periods", "tvar"))
def _rank_levels(losses: Array, periods: arguments.Periods, tvar: bool) -> Array:
    measures = Ranks.of(losses.shape[-1], np.ravel(periods)).measure(losses, tvar)
    levels = jnp.asarray(measures.tvar if tvar else measures.level, losses.dtype)
    levels = arguments.nan_unless(~jnp.isnan(losses).any(axis=-1, keepdims=True), levels)
    return levels.reshape(losses.shape[:-1] + np.shape(periods))


class _Question(NamedTuple):
    """What an estimate is compiled for."""

    years: int
    periods: arguments.Periods
    tvar: bool
    curve: str
    replicates: int
    hardware: Hardware
    sequencing: Sequencing | None = None


@lenient()
def estimate_level(
    terms: Terms,
    year: ArrayLike,
    *,
    years: int,
    return_period: float | Sequence[float] = RETURN_PERIOD,
    tvar: bool = False,
    event: ArrayLike | None = None,
    events: int | None = None,
    curve: str = CURVE,
    treaties: Iterable[Treaty] = (),
    key: Array | None = None,
    replicates: int = REPLICATES,
    day: ArrayLike | None = None,
) -> Array:
    """The estimate of a return level or TVaR, net of any treaties, as a pure function.

    Without treaties it draws nothing. With them it is the mean over `replicates` catalogues.

    Args:
        terms: Independent losses, as from `beta_terms`.
        year: For each term, its year's position, from 0 to `years - 1`. Any other is refused, or
            makes the result NaN if it is traced.
        years: Length of the catalogue, years with no loss included.
        return_period: One, or a sequence, which gives a level for each.
        event: For each term, its event's position, from 0 to `events - 1`. An event lies in one
            year. The OEP needs it, and so does a treaty with terms for each occurrence.
        events: The number of events. It is needed only if `event` is traced.
        curve: "aep" for a year's total loss, or "oep" for its largest event.
        treaties: Any `Treaty`s. They need a `key`.
        day: For each term, when its event happens, on any scale. Where the treaties depend on
            the order of a year's events, the order that this leaves open is drawn from `key`.
    """
    years = arguments.size("years", years)
    rows = count_rows(terms, year=year, event=event, day=day)
    check_positions("year", year, years)
    question = _Question(
        years=years,
        periods=arguments.periods_within("return_period", return_period, years),
        tvar=bool(tvar),
        curve=choice("curve", curve, ["aep", "oep"]),
        replicates=arguments.size("replicates", replicates, MAX_REPLICATES),
        hardware=Hardware.current(),
    )
    by_event = events_of(event, events, year, day)
    if by_event is None and question.curve == "oep":
        raise InputError("The OEP needs event, the position of each term's event.")
    programme = programme_of(treaties, has_events=by_event is not None)
    if programme is None:
        key = None
    elif key is None:
        raise InputError("Treaties are paid on drawn losses, so they need key=jax.random.key(0).")
    else:
        key = arguments.typed_key(key)
        if by_event is not None:
            question = question._replace(sequencing=sequencing_of(programme, question.curve))
        programme = jax.tree.map(lambda amount: floats(amount)[0], programme)

    has_occurrence_terms = programme is not None and programme.has_occurrence_terms
    if question.curve == "aep" and not has_occurrence_terms:
        by_event = None
        question = question._replace(sequencing=None)
    terms = arguments.as_arrays(terms, rows)
    return _estimate_level(terms, arguments.as_positions(year), by_event, programme, key, question)


@partial(jax.jit, static_argnames="question")
def _estimate_level(
    terms: Terms,
    year: Array,
    events: Events | None,
    programme: Programme | None,
    key: Array,
    question: _Question,
) -> Array:
    # Work near 1, so that fourth powers of money fit in float32.
    largest = jax.lax.stop_gradient(jnp.max(terms.high, initial=0))
    unit = jnp.where(largest > 0, largest, 1)
    terms = terms.scaled(1 / unit)

    is_valid = arguments.all_within(year, question.years)
    losses = question.years if events is None else max(question.years, events.count)
    losses += -losses % CHUNK
    day_of_loss = None
    if events is None:
        moments = yearly_moments(terms, unfolded(year), losses)
        year_of_loss = None
    else:
        event = unfolded(events.position)
        moments = yearly_moments(terms, event, losses)
        year_of_loss = jnp.zeros(losses, jnp.int32).at[event].set(year.astype(jnp.int32))
        is_valid &= arguments.all_within(event, events.count)
        is_valid &= (year_of_loss[event] == year).all()
        if events.day is not None:  # an event happens with its earliest term
            day_of_loss = jnp.full(losses, jnp.inf, events.day.dtype).at[event].min(events.day)
            is_valid &= jnp.isfinite(events.day).all()

    if programme is None:
        areas = Areas.of(question.years, question.periods, question.tvar)
        level = unit * estimate_from_moments(moments, year_of_loss, areas)
    else:
        drawn = unit * _draw_losses(key, moments, question)
        net = _net_years(drawn, year_of_loss, day_of_loss, programme, key=key, question=question)
        level = _rank_levels(net, question.periods, question.tvar).mean(axis=0).astype(unit.dtype)
        is_valid &= treaties_are_valid(programme)
        is_valid &= jnp.isfinite(moments.mean + moments.variance + moments.third).all()
    return arguments.nan_unless(is_valid, level)


def _draw_losses(key: Array, moments: Moments, question: _Question) -> Array:
    plan = Plan(by_inversion, ESTIMATE, moments.mean.dtype.name, question.hardware)
    keys = jax.random.split(key, question.replicates)
    (losses,) = by_inversion(keys, PaddedLosses(moments, year=None), plan).by_law
    return losses


def _net_years(
    losses: Float[Array, "replicates losses"],
    year_of_loss: Array | None,
    day_of_loss: Array | None,
    programme: Programme,
    *,
    key: Array,
    question: _Question,
) -> Float[Array, "replicates years"]:
    years = question.years
    accounting = Accounting(
        curve=question.curve,
        perspective="net",
        year_chances=np.full(years, 1 / years),
        given_losses=np.zeros(0),
        programme=programme,
        sequencing=None,
    )
    if year_of_loss is None:
        return accounting.apply(losses[:, :years], None).years

    def in_any_order() -> Array:
        return accounting.apply(losses, year_of_loss).years

    def in_sequence() -> Array:
        doublings = len(year_of_loss).bit_length()
        ordered = replace(accounting, sequencing=question.sequencing, doublings=doublings)
        order = draw_order(key, year_of_loss, day_of_loss, question.replicates)
        return ordered.apply(losses, year_of_loss, order).years

    if question.sequencing is None:
        return in_any_order()
    if question.sequencing.can_fall:
        return in_sequence()
    return jax.lax.cond(order_matters(programme, question.curve), in_sequence, in_any_order)
