"""The paper's loss model: a subrisk floods or not, and loses a Beta share of its value."""

from jaxflood.losses.terms import ByTerm, Terms
from jaxflood.numerics.arrays import broadcast_with_module

Argument = ByTerm | float


def ground_up_terms(
    probability: Argument,
    value: Argument,
    subrisks: Argument,
    damage_mean: Argument,
    spread: Argument,
) -> Terms:
    """The terms of `beta_terms`, with no deductible or limit, in NumPy or JAX."""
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
