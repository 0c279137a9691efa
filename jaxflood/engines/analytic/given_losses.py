"""The yearly chance of reaching a given loss, with no draws."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflood.engines.problem import Problem
from jaxflood.engines.solution import Bracket
from jaxflood.financial.treaties import ROUNDING
from jaxflood.kernel_cache import cached
from jaxflood.laws.base import Law, envelope
from jaxflood.laws.estimate import Estimate
from jaxflood.summary.layout import PaddedLosses

SLACK = {"float64": 1e-9, "float32": 1e-3}  # relative, for the rounding in a chance


def chances_of_reaching(problem: Problem) -> Bracket[np.ndarray] | None:
    request = problem.request
    if not request.losses:
        return None
    expected_years = cached(kernel)(
        problem.losses, np.array(request.losses), bound=request.bound, precision=request.precision
    )
    lower, estimate, upper = (np.asarray(side) / problem.summary.years for side in expected_years)
    slack = SLACK[request.precision]
    return Bracket(lower * (1 - slack), estimate, np.minimum(upper * (1 + slack), 1))


@partial(jax.jit, static_argnames=("bound", "precision"))
def kernel(
    losses: PaddedLosses, given: Float[Array, " given"], *, bound: str, precision: str
) -> Bracket[Array]:
    """The expected number of years that reach each given loss."""
    just_below = (1 - ROUNDING) * given[:, None]

    def expected_years(law: Law) -> Array:
        chance = law.survival(just_below).astype(float)
        if losses.year is not None:  # a year reaches a loss unless none of its events does
            log_none = jnp.zeros_like(chance).at[:, losses.year].add(jnp.log1p(-chance))
            chance = -jnp.expm1(log_none)
        return chance.sum(axis=-1)

    def side(sign: int) -> Law:
        law = envelope(losses.moments, bound, sign, precision, losses.certificate)
        return jax.tree.map(lambda field: field.astype(precision), law)

    laws = side(-1), Estimate.of(losses.moments, precision), side(1)
    return Bracket(*map(expected_years, laws))
