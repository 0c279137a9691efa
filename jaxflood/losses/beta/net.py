"""The terms of Beta damage after a deductible and a limit, in JAX, with their derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from jaxflood.losses.beta.ground_up import ground_up_terms
from jaxflood.losses.beta.layer import Layer, Payment, Vector
from jaxflood.losses.beta.layer_integrals import payment_by_quadrature
from jaxflood.losses.beta.layer_recurrence import payment_by_recurrence
from jaxflood.losses.terms import ByTerm, Terms, at_most

Trusted = Bool[Array, " rows"]
Route = Callable[[Vector, Vector, Layer], tuple[Payment, Trusted]]

_QUADRATURE_ROWS = 64  # at a time
_QUADRATURE_STEPS = 256  # at most; any more rows make each step longer


class Columns(NamedTuple):
    """The arguments of `beta_terms`, as vectors of one length and dtype."""

    probability: ByTerm
    value: ByTerm
    subrisks: ByTerm
    damage_mean: ByTerm
    spread: ByTerm
    deductible: ByTerm
    limit: ByTerm

    def take(self, rows: Any) -> "Columns":
        return Columns._make(column[rows] for column in self)


@jax.jit
def net_terms(columns: Columns) -> Terms:
    """The terms of each row, by whichever route serves it."""
    terms, _ = _net_terms(partial(_always_trusted, _payment), columns)
    return terms


# The pass over a table's rows takes the two routes apart, so that it compiles the second only for
# a table that needs it.


def net_terms_by_recurrence(columns: Columns) -> tuple[Terms, Trusted]:
    """The terms by the fast route, and which rows it can be trusted for."""
    return _net_terms(payment_by_recurrence, columns)


def net_terms_by_quadrature(columns: Columns) -> Terms:
    """The terms by the route that serves every row."""
    terms, _ = _net_terms(partial(_always_trusted, payment_by_quadrature), columns)
    return terms


def _always_trusted(
    route: Callable[..., Payment], damage_mean: Vector, spread: Vector, layer: Layer
) -> tuple[Payment, Trusted]:
    return route(damage_mean, spread, layer), jnp.ones(len(spread), bool)


def _net_terms(route: Route, columns: Columns) -> tuple[Terms, Trusted]:
    value = columns.value / columns.subrisks
    mu = columns.damage_mean
    s = columns.spread
    least_shape = float(jnp.finfo(mu.dtype).tiny) ** 0.45  # so that its square is not 0
    has_density = (s > 0) & (mu * (1 - mu) * (1 - s) > least_shape * s)
    continuous = has_density & (columns.deductible < value) & (columns.limit > 0)
    most_paid = at_most(value - columns.deductible, columns.limit)

    # Any other row stands in as an ordinary one, so that no NaN reaches a gradient.
    layer = Layer.of(
        value=jnp.where(continuous, value, 1.0),
        deductible=jnp.where(continuous, columns.deductible, 0.25),
        most_paid=jnp.where(continuous, most_paid, 0.5),
    )
    payment, trusted = route(jnp.where(continuous, mu, 0.5), jnp.where(continuous, s, 0.25), layer)

    mean = at_most(payment.mean * value, most_paid)
    square = value * value
    variance = payment.variance * square
    varies = variance > 0  # false where the chance of any other loss underflows
    if_continuous = Terms(
        count=columns.subrisks,
        mean=mean,
        variance=variance,
        third=payment.third * square * value,
        fourth=payment.fourth * square * square,
        low=jnp.where(varies, 0, mean),
        high=jnp.where(varies, most_paid, mean),
        chance=jnp.where(varies, at_most(payment.chance, 1.0), 0),
    )
    flooded = jax.tree.map(partial(jnp.where, continuous), if_continuous, one_claim_terms(columns))
    return flooded.thinned(columns.probability), trusted


def one_claim_terms(columns: Columns) -> Terms:
    """The terms of a flooded subrisk whose damage is fixed, or all or nothing, in NumPy or JAX."""
    xp: Any = columns.value.__array_namespace__()
    value = columns.value / columns.subrisks
    mu = columns.damage_mean
    s = columns.spread
    excess = xp.where(s == 1, 1.0, mu) * value - columns.deductible
    claim = at_most(xp.where(excess < 0, 0.0, excess), columns.limit)
    terms = ground_up_terms(
        probability=1.0,
        value=xp.where(xp.isnan(s + columns.limit), xp.nan, claim),  # a NaN must show
        subrisks=1.0,
        damage_mean=xp.where(s == 1, mu, 1.0),
        spread=1.0,
    )
    # This is 0, but gives the derivative in the spread of a fixed ratio inside the layer.
    fixed_inside = (s == 0) & (excess > 0) & (excess < columns.limit)
    variance = xp.where(fixed_inside, s, 0.0) * mu * (1 - mu) * value * value
    return terms._replace(count=columns.subrisks, variance=terms.variance + variance)


def _payment_by_either_route(damage_mean: Vector, spread: Vector, layer: Layer) -> Payment:
    """By the recurrence where it can be trusted, and by quadrature, in steps, for the rest."""
    rows = len(spread)
    if not rows:
        return Payment._make(spread for _ in Payment._fields)
    if spread.dtype == jnp.float64:
        payment, trusted = payment_by_recurrence(damage_mean, spread, layer)
    else:
        payment = Payment._make(jnp.zeros_like(spread) for _ in Payment._fields)
        trusted = jnp.zeros(rows, bool)

    step_rows = min(rows, max(_QUADRATURE_ROWS, rows // _QUADRATURE_STEPS))
    queue = _positions(~trusted, length=rows + step_rows)
    # One gather serves each stack. The ends stay apart, as they must carry no derivative.
    laws = jnp.stack([damage_mean, spread])
    ends = jnp.stack(layer)

    def any_left(state: tuple[Array, Array]) -> Array:
        done, _ = state
        return queue[done] < rows

    def integrate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, fields = state
        chosen = lax.dynamic_slice_in_dim(queue, done, step_rows)
        mu, s = laws.at[:, chosen].get(mode="clip")
        chosen_layer = Layer._make(ends.at[:, chosen].get(mode="clip"))
        corrected = jnp.stack(payment_by_quadrature(mu, s, chosen_layer))
        return done + step_rows, fields.at[:, chosen].set(corrected, mode="drop")

    _, fields = lax.while_loop(any_left, integrate, (jnp.int32(0), jnp.stack(payment)))
    return Payment._make(fields)


def _positions(chosen: Bool[Array, " rows"], length: int) -> Array:
    """Where `chosen` is true, in order, and then a position past its end up to `length`."""
    place = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, length)
    positions = jnp.arange(len(chosen), dtype=jnp.int32)
    return jnp.full(length, len(chosen), jnp.int32).at[place].set(positions, mode="drop")


_payment = jax.custom_jvp(_payment_by_either_route)


@partial(_payment.defjvp, symbolic_zeros=True)
def _payment_and_change(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Each row depends on its own arguments alone, so one forward pass gives all their slopes.

    That lets `grad` through the loops, and stores none of their steps. The slopes at the ends of
    the layer are in closed form, which holds where the density is infinite too.
    """
    damage_mean, spread, layer = primals
    d_mean, d_spread, d_layer = tangents
    one = jnp.ones_like(spread)
    change = Payment._make(jnp.zeros_like(spread) for _ in Payment._fields)

    def along(direction: Array) -> tuple[Payment, Payment]:
        in_law = partial(_payment_by_either_route, layer=layer)
        return jax.jvp(in_law, (damage_mean, spread), tuple(jnp.outer(direction, one)))

    if isinstance(d_mean, SymbolicZero) and isinstance(d_spread, SymbolicZero):
        payment = _payment(damage_mean, spread, layer)
    else:
        payment, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(2, dtype=spread.dtype))
        for direction, step in enumerate((d_mean, d_spread)):
            if not isinstance(step, SymbolicZero):
                change = _plus(change, Payment._make(field[direction] for field in slopes), step)

    # The headroom only repeats what the start and the width say.
    in_start, in_top = _slopes_at_ends(payment, damage_mean, spread, layer)
    if not isinstance(d_layer.start, SymbolicZero):
        change = _plus(change, _plus(in_start, in_top, one), d_layer.start)
    if not isinstance(d_layer.width, SymbolicZero):
        change = _plus(change, in_top, d_layer.width)
    return payment, change


def _plus(base: Payment, slopes: Payment, step: Vector) -> Payment:
    return jax.tree.map(lambda field, slope: field + slope * step, base, slopes)


def _slopes_at_ends(
    payment: Payment, damage_mean: Vector, spread: Vector, layer: Layer
) -> tuple[Payment, Payment]:
    """The derivatives in the start of the layer and in its top, each with the other held.

    An end carries its mass P along. If it is y from the mean, the central moment m[k] changes at
    the rate k P (y^(k-1) - m[k-1]).
    """
    size = (1 - spread) / spread
    zero = jnp.zeros_like(spread)

    def carrying(mass: Vector, y: Vector) -> Payment:
        return Payment._make(zero for _ in Payment._fields)._replace(
            variance=2 * mass * y,
            third=3 * mass * (y * y - payment.variance),
            fourth=4 * mass * (y * y * y - payment.third),
        )

    def density(flux: Vector, x: Vector, rest: Vector) -> Vector:
        return flux / jnp.where(x * rest > 0, x * rest, 1)

    top = layer.start + layer.width
    start_density = density(payment.start_flux, layer.start, layer.width + layer.headroom)
    top_density = density(payment.top_flux, top, layer.headroom)
    in_start = carrying(payment.below, -payment.mean)._replace(
        mean=-payment.chance,
        below=start_density,
        chance=-start_density,
        start_flux=size * (damage_mean - layer.start) * start_density,
    )
    in_top = carrying(payment.above, layer.width - payment.mean)._replace(
        mean=payment.above,
        above=-top_density,
        top_flux=size * (damage_mean - top) * top_density,
    )
    return in_start, in_top
