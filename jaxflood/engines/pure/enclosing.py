"""`tail_bounds` and `sample_years`: the two laws that enclose a sum, evaluated or drawn from."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflood.engines.pure import arguments
from jaxflood.engines.pure.sums import PurePlan, Sums
from jaxflood.engines.sampling import sir
from jaxflood.engines.sampling.kernels import by_inversion
from jaxflood.engines.solution import Range
from jaxflood.laws import BOUNDS
from jaxflood.losses.given import check_positions, check_terms, count_rows
from jaxflood.losses.terms import Terms
from jaxflood.numerics.arrays import ArrayLike, floats
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import lenient
from jaxflood.options import MAX_REPLICATES, REPLICATES, choice

# In a chance. float64 has digits to spare, so it adds up its terms plainly, and allows for that.
ROUNDINGS = {"float32": 4, "float64": 2**20}


@lenient()
def tail_bounds(terms: Terms, x: ArrayLike, *, bound: str = "sharp") -> Range[Array]:
    """A lower and an upper bound on the chance that the sum of the terms is more than `x`.

    Args:
        terms: Independent losses along one axis, as from `beta_terms`. For several sums, use vmap.
        x: Amounts of money, of any shape, which is also the shape of each result.
        bound: Any bound that `return_levels` takes.
    """
    bound = choice("bound", bound, BOUNDS)
    rows = count_rows(terms)
    x, *fields = floats(x, *terms)
    terms = Terms._make(fields)
    check_terms(terms)
    plan = PurePlan(by_inversion, bound, x.dtype.name, Hardware.current())
    return _tail_bounds(arguments.as_arrays(terms, rows), x, plan=plan)


@partial(jax.jit, static_argnames="plan")
def _tail_bounds(terms: Terms, x: Array, *, plan: PurePlan) -> Range[Array]:
    sums = Sums.of(terms, jnp.zeros(len(terms.mean), jnp.int32), 1, plan.law)
    lower_law, upper_law = plan.laws(sums.losses)
    s = x[..., None] / sums.unit
    lower = lower_law.survival(s)
    upper = upper_law.survival(s)

    # Inside the support, each side is rounded outwards, and no loss is certain or impossible.
    limits = jnp.finfo(x.dtype)
    rounding = ROUNDINGS[x.dtype.name] * limits.eps
    lower = jnp.where(s < lower_law.low, 1, jnp.maximum(lower - rounding, 0))
    upper = jnp.where(s >= upper_law.high, 0, jnp.clip(upper * (1 + rounding), limits.tiny, 1))
    is_valid = arguments.all_finite(terms) & ~jnp.isnan(x)
    return Range(*(arguments.nan_unless(is_valid, side[..., 0]) for side in (lower, upper)))


@lenient()
def sample_years(
    key: Array,
    terms: Terms,
    year: ArrayLike,
    *,
    years: int,
    replicates: int = REPLICATES,
    method: str = "direct",
    bound: str | None = None,
) -> Range[Float[Array, "replicates years"]]:
    """Draws of every year's loss, from a law below the true one and from a law above it.

    Args:
        key: From `jax.random.key` or `jax.random.PRNGKey`.
        terms: Independent losses, as from `beta_terms`.
        year: For each term, its year's position, from 0 to `years - 1`. Any other is refused, or
            makes the result NaN if it is traced.
        years: Length of the catalogue, years with no loss included.
        method: "direct" inverts the bound, and "sir" resamples draws from Bernstein's. For
            gradients use "direct": those of "sir" miss the change in its weights.
        bound: By default "sharp", or "b2" with method "sir".

    Returns:
        `(lower, upper)`, each of shape `(replicates, years)`.
    """
    key = arguments.typed_key(key)
    years = arguments.size("years", years)
    replicates = arguments.size("replicates", replicates, MAX_REPLICATES)
    method = choice("method", method, ["direct", "sir"])
    bounds = sir.Sir.bound_names if method == "sir" else tuple(BOUNDS)
    bound = choice(f"With method {method}, bound", bound or bounds[0], bounds)
    rows = count_rows(terms, year=year)
    check_positions("year", year, years)
    terms = arguments.as_arrays(terms, rows)
    check_terms(terms)

    plan = PurePlan(by_inversion, bound, terms.mean.dtype.name, Hardware.current())
    losses = years
    if method == "sir":
        losses += -years % sir.TILE
        plan = plan._replace(sampler=sir.by_resampling, pool=sir.pool_size(replicates, losses))
    year = arguments.as_positions(year)
    return _sample_years(key, terms, year, shape=(replicates, years), losses=losses, plan=plan)


@partial(jax.jit, static_argnames=("shape", "losses", "plan"))
def _sample_years(
    key: Array, terms: Terms, year: Array, *, shape: tuple[int, int], losses: int, plan: PurePlan
) -> Range[Array]:
    """`losses` is the number of years with any padding that the sampler needs."""
    replicates, years = shape
    sums = Sums.of(terms, year, losses, plan.law)
    keys = jax.random.split(key, -(-replicates // plan.pool))
    draws = plan.sampler(keys, sums.losses, plan)
    is_valid = arguments.all_finite(terms) & arguments.all_within(year, years)
    unit = arguments.nan_unless(is_valid, sums.unit)
    return Range(*((side * unit)[:replicates, :years] for side in draws.by_law))
