"""The few numbers that the bounds need to know about a sum of independent, centred terms."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflood.errors import InputError
from jaxflood.numerics.arrays import ArrayLike, Floats, floats
from jaxflood.numerics.settings import lenient

BySum = Float[Array, "*sums"]
ByTerm = Float[Array, "*#sums #terms"]
Total = Float[Array, "*sums 1"]

MAX_ORDER = 10  # beyond it, the last coefficient of the bound underflows in float32


class Statistics(NamedTuple):
    """One tail of the sum S of n terms, as a pytree. Only `sd`, `c` and `floor` have a unit."""

    n: BySum
    sd: BySum  # of the sum: sqrt(V), where V = sum var_i
    c: BySum  # the largest c_i
    m: tuple[BySum, ...]  # M_1 / V, M_2 / V, ..., where M_j = sum var_i (c_i / c)^j
    k: tuple[BySum, ...]  # n K_1 / V, n K_2 / V, ...; as differences of m they would cancel
    ranges: BySum | None  # sum (c_i - a_i)^2 / V, if both ends are known
    floor: BySum  # c_0, the smallest c_i
    above_floor: BySum  # sum var_i (c_i - c_0) / (c - c_0), over V

    @property
    def variance(self) -> BySum:
        """The mean of the terms' variances: the paper's sigma-bar squared."""
        return self.sd * (self.sd / self.n)

    @property
    def K(self) -> BySum:
        """The mean of var_i c_i / c."""
        return self.variance * self.m[0]

    def K_j(self, j: int) -> BySum:
        """The mean of var_i (c_i / c) (1 - (c_i / c)^j), for j from 1 to `order` + 1."""
        if j not in range(1, len(self.m)):
            raise InputError(
                f"These statistics hold K_j for j from 1 to {len(self.m) - 1}, not {j}. "
                "statistics(..., order=J) goes up to J + 1."
            )
        return self.variance * self.k[j - 1]


@lenient()
def statistics(
    variance: ArrayLike,
    upper: ArrayLike,
    lower: ArrayLike | None = None,
    *,
    count: ArrayLike = 1,
    order: int = 0,
    tail: str = "upper",
) -> Statistics:
    """Summarise independent terms with mean 0, these variances, and lower <= X_i <= upper.

    The arguments broadcast. Terms lie along the last axis; any other axes index separate sums.
    Terms without variance count towards n and nothing else. Values are checked unless traced.

    lower: the negative lower ends. Only `hoeffding` and the lower tail need them.
    count: the number of independent copies of each term.
    order: the J of `order_j`, from 0 to 10.
    tail: "lower" summarises -S, so that every bound is on P(S <= -nt).
    """
    if order not in range(MAX_ORDER + 1):
        raise InputError(f"order must be an integer from 0 to {MAX_ORDER}, not {order!r}.")
    tail = str(tail).lower()
    if tail not in ("upper", "lower"):
        raise InputError(f"tail must be 'upper' or 'lower', not {tail!r}.")
    if tail == "lower" and lower is None:
        raise InputError("The lower tail needs `lower`, the terms' negative lower ends.")

    arguments = {"variance": variance, "upper": upper, "count": count}
    if lower is not None:
        arguments["lower"] = lower
    arrays = _as_arrays(arguments)
    _check_values(arrays, _common_shape(arrays))

    if tail == "lower":
        arrays |= {"upper": -arrays["lower"], "lower": -arrays["upper"]}
    return _sum_terms(
        variance=arrays["variance"],
        upper=arrays["upper"],
        lower=arrays.get("lower"),
        count=arrays["count"],
        order=int(order),
    )


@partial(jax.jit, static_argnames="order")
def _sum_terms(
    variance: ByTerm, upper: ByTerm, lower: ByTerm | None, count: ByTerm, order: int
) -> Statistics:
    variance, upper, count, _ = jnp.broadcast_arrays(
        jnp.atleast_1d(variance), upper, count, 0 if lower is None else lower
    )
    varies = (variance > 0) & (count > 0)

    # In money, derivatives hold 1 / V^2, which underflows in float32. Any constant unit will do.
    largest_variance = jnp.where(varies, variance, 0).max(-1, keepdims=True)
    unit = lax.stop_gradient(nonzero(largest_variance))
    variance_in_units = count * (variance / unit)
    V = _total(variance_in_units)
    share = variance_in_units / nonzero(V)
    safe_sd = jnp.sqrt(unit) * jnp.sqrt(nonzero(V))

    def weighted_mean(values: ByTerm) -> Total:
        return jnp.where(V == 0, 1, _total(share * values))

    c = jnp.where(varies, upper, 0).max(-1, keepdims=True)
    floor = jnp.where(varies, upper, c).min(-1, keepdims=True)
    c_i = jnp.where(varies | (upper < c), upper, c)  # a term without variance may not pass c
    ratio = c_i / nonzero(c)
    above_floor = weighted_mean((c_i - floor) / nonzero(c - floor))

    ranges = None
    if lower is not None:
        range_in_sds = jnp.where(varies, upper - lower, 0) / safe_sd
        ranges = nonzero(_total(count * range_in_sds**2))

    stats = Statistics(
        n=_total(count),
        sd=jnp.where(V == 0, 0, safe_sd),
        c=c,
        m=tuple(weighted_mean(ratio**j) for j in range(1, order + 3)),
        k=tuple(weighted_mean(ratio * (1 - ratio**j)) for j in range(1, order + 2)),
        ranges=ranges,
        floor=floor,
        above_floor=jnp.where(c == floor, 1, above_floor),
    )
    return jax.tree.map(lambda total: total.squeeze(-1), stats)


def _total(values: ByTerm) -> Total:
    return jnp.sum(values, axis=-1, keepdims=True)


def nonzero(values: Floats) -> Floats:
    """The values, with 1 in place of 0, so that they can divide."""
    return jnp.where(values == 0, 1, values)


def _as_arrays(arguments: dict[str, ArrayLike]) -> dict[str, ByTerm]:
    try:
        arrays = floats(*arguments.values())
    except (TypeError, ValueError) as error:
        raise InputError(f"{', '.join(arguments)} must be arrays of numbers: {error}") from None
    return dict(zip(arguments, arrays, strict=True))


def _common_shape(arrays: dict[str, ByTerm]) -> tuple[int, ...]:
    try:
        shape = np.broadcast_shapes((1,), *(array.shape for array in arrays.values()))
    except ValueError:
        listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"The shapes do not match: {listed}.") from None
    if shape[-1] == 0:
        raise InputError("The sum has no terms.")
    return shape


def _check_values(arrays: dict[str, ByTerm], shape: tuple[int, ...]) -> None:
    """Refuse values that no centred terms could have. Traced arguments cannot be checked."""
    concrete = {
        name: np.broadcast_to(np.asarray(array), shape)
        for name, array in arrays.items()
        if not isinstance(array, jax.core.Tracer)
    }
    varies = concrete.get("variance", 0) > 0
    if_centred = "where there is variance (subtract each term's mean from its ends)"
    for name, values in concrete.items():
        _refuse(name, values, wrong=~np.isfinite(values), rule=f"finite in {values.dtype}")
        if name == "upper":
            _refuse(name, values, wrong=varies & (values <= 0), rule=f"positive {if_centred}")
        elif name == "lower":
            _refuse(name, values, wrong=varies & (values >= 0), rule=f"negative {if_centred}")
        else:
            _refuse(name, values, wrong=values < 0, rule="at least 0")
    if "count" in concrete and not concrete["count"].any(axis=-1).all():
        raise InputError("The sum has no terms: every count is 0.")


def _refuse(name: str, values: np.ndarray, wrong: np.ndarray, rule: str) -> None:
    """Raise for the first of the values that is `wrong`, if any is."""
    if wrong.any():
        index = np.argwhere(wrong)[0].tolist()
        raise InputError(f"{name} must be {rule}, but {name}{index} is {values[tuple(index)]:g}.")
