"""`beta_terms`: the paper's loss model as a pure function, before or after a policy's terms."""

import numpy as np

from jaxflood.financial.rule import Rule
from jaxflood.losses.beta.ground_up import Argument, ground_up_terms
from jaxflood.losses.beta.net import Columns, net_terms
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.terms import Terms
from jaxflood.numerics.arrays import broadcast_shape, broadcast_with_module, checking_shapes
from jaxflood.numerics.settings import lenient


@lenient()
def beta_terms(
    probability: Argument,
    value: Argument,
    subrisks: Argument,
    damage_mean: Argument,
    spread: Argument,
    *,
    deductible: Argument | None = None,
    limit: Argument | None = None,
) -> Terms:
    """The exact moments and support of flood losses, one term for each row.

    A row is one risk in one event. Each of its subrisks independently loses
    `Bernoulli(probability) * Beta(alpha, beta) * value / subrisks`, and is paid
    `min(max(loss - deductible, 0), limit)`.

    The arguments broadcast together; values are not checked. NumPy arrays give NumPy arrays; JAX
    arrays give JAX arrays, under `jit`, `vmap` and `grad` too.

    Args:
        probability: The chance that a subrisk floods, from 0 to 1.
        value: The insured value of the whole risk.
        subrisks: How many subrisks share that value evenly; at least 1.
        damage_mean: The mean damage ratio given flooding, `alpha / (alpha + beta)`, from 0 to 1.
        spread: `1 / (alpha + beta + 1)`, the ratio's variance as a share of the most that its
            mean allows. 0 is a fixed ratio, and 1 is all-or-nothing damage.
        deductible: In money, for each subrisk. By default there is none.
        limit: The most that one subrisk is paid. By default there is none.

    Returns:
        Terms with `count = subrisks`. The support is the smallest that holds the loss, so it
        jumps where the ratio becomes fixed, or the probability reaches 0 or 1.
    """
    arguments = (probability, value, subrisks, damage_mean, spread, deductible, limit)
    stated = [argument for argument in arguments if argument is not None]
    with checking_shapes("The arguments of beta_terms must broadcast together") as chex:
        widest = broadcast_shape(*stated)
        for argument in stated:
            chex.assert_is_broadcastable(np.shape(argument), widest)
    if deductible is None and limit is None:
        return ground_up_terms(probability, value, subrisks, damage_mean, spread)

    xp, arrays = broadcast_with_module(
        probability,
        value,
        subrisks,
        damage_mean,
        spread,
        0.0 if deductible is None else deductible,
        np.inf if limit is None else limit,
    )
    columns = Columns._make(array.ravel() for array in arrays)
    terms = _on_host(columns) if xp is np else net_terms(columns)
    return Terms._make(field.reshape(widest) for field in terms)


def _on_host(columns: Columns) -> Terms:
    """For NumPy arrays, in float64, as the pass over a table's rows works them out."""
    losses = BetaLosses(
        probability=np.array(columns.probability, float),
        value=np.array(columns.value, float),
        subrisks=np.array(columns.subrisks, float),
        damage_mean=np.array(columns.damage_mean, float),
        spread=np.array(columns.spread, float),
    )
    return losses.layered(Rule(deductible=columns.deductible, limit=columns.limit))
