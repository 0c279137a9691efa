"""The paper's loss model: a subrisk floods or not, and loses a Beta share of its value."""

import numpy as np

from jaxflood.losses.terms import ByTerm, Terms
from jaxflood.numerics.arrays import broadcast_shape, broadcast_with_module, checking_shapes
from jaxflood.numerics.settings import lenient

Argument = ByTerm | float


@lenient()
def beta_terms(
    probability: Argument,
    value: Argument,
    subrisks: Argument,
    damage_mean: Argument,
    spread: Argument,
) -> Terms:
    """The exact moments and support of ground-up flood losses, one term for each row.

    A row is one risk in one event. Each of its subrisks independently loses
    `Bernoulli(probability) * Beta(alpha, beta) * value / subrisks`.

    The arguments broadcast together; values are not checked. NumPy arrays give NumPy arrays; JAX
    arrays give JAX arrays, under `jit`, `vmap` and `grad` too.

    Args:
        probability: The chance that a subrisk floods, from 0 to 1.
        value: The insured value of the whole risk.
        subrisks: How many subrisks share that value evenly; at least 1.
        damage_mean: The mean damage ratio given flooding, `alpha / (alpha + beta)`, from 0 to 1.
        spread: `1 / (alpha + beta + 1)`, the ratio's variance as a share of the most that its
            mean allows. 0 is a fixed ratio, and 1 is all-or-nothing damage.

    Returns:
        Terms with `count = subrisks`. The support is the smallest that holds the loss, so it
        jumps where the ratio becomes fixed, or the probability reaches 0 or 1.
    """
    arguments = (probability, value, subrisks, damage_mean, spread)
    with checking_shapes("The arguments of beta_terms must broadcast together") as chex:
        widest = broadcast_shape(*arguments)
        for argument in arguments:
            chex.assert_is_broadcastable(np.shape(argument), widest)
    return ground_up_terms(probability, value, subrisks, damage_mean, spread)


def ground_up_terms(
    probability: Argument,
    value: Argument,
    subrisks: Argument,
    damage_mean: Argument,
    spread: Argument,
) -> Terms:
    """The same as `beta_terms`, without the check of shapes."""
    xp, (p, value, count, mu, s) = broadcast_with_module(
        probability, value, subrisks, damage_mean, spread
    )

    # The central moments obey m[k+1] = k / (alpha + beta + k) * (tilt m[k] + most m[k-1]).
    # Its terms share a sign, so nothing cancels.
    most = mu * (1 - mu)  # the greatest variance that the mean allows
    tilt = 1 - 2 * mu
    variance = s * most
    third = 2 * s / (1 + s) * tilt * variance
    fourth = 3 * s / (1 + 2 * s) * (tilt * third + most * variance)

    fixed = (variance == 0) | (value == 0)
    chance_if_varies = xp.where(s == 1, mu, 1.0)
    ratio = Terms(
        count=count,
        mean=mu,
        variance=variance,
        third=third,
        fourth=fourth,
        low=xp.where(fixed, mu, 0.0),
        high=xp.where(fixed, mu, 1.0),
        chance=xp.where(fixed, 0.0, chance_if_varies),
    )
    return ratio.scaled(value / count).thinned(p)
