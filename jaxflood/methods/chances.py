"""The yearly chance of reaching a given loss, with no draws."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflood.financial.treaties import ROUNDING
from jaxflood.kernel_cache import cached
from jaxflood.methods import trust
from jaxflood.methods.base import Job
from jaxflood.methods.draws import Plan, by_inversion
from jaxflood.summary.layout import Padded

SLACK = {"float64": 1e-9, "float32": 1e-3}  # relative, for the rounding in a chance


def of_losses(job: Job) -> tuple[Float[np.ndarray, "3 given"], bool]:
    """The lower end, estimate and upper end of each; and whether an estimate is in doubt."""
    if not len(given := np.array(job.options.losses)):
        return np.zeros((3, 0)), False
    plan, slack = Plan.of(job, by_inversion, job.options.bound), SLACK[job.options.precision]
    chances = np.asarray(cached(_reached)(job.losses, given, plan)) / job.summary.years
    lower, estimate, upper = chances
    found = np.stack([lower * (1 - slack), estimate, np.minimum(upper * (1 + slack), 1)])
    deciders = trust.deciders(job.losses.moments, given, tvar=True)
    return found, deciders.doubts_chance(given, chances)


@partial(jax.jit, static_argnums=2)
def _reached(losses: Padded, given: Array, plan: Plan) -> Float[Array, "3 given"]:
    """The expected number of years that reach each loss."""
    (lower, upper), (estimate,) = plan.laws(losses), plan._replace(bound="").laws(losses)
    just_below = (1 - ROUNDING) * given[:, None]
    p = jnp.stack([law.survival(just_below) for law in (lower, estimate, upper)]).astype(float)
    if losses.year is not None:  # a year reaches a loss unless none of its events does
        p = -jnp.expm1(jnp.zeros_like(p).at[..., losses.year].add(jnp.log1p(-p)))
    return p.sum(axis=-1)
