"""Losses that a user gives as terms: the checks on them, and a loss model that only has them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxflood.errors import InputError
from jaxflood.losses.base import Claims, LossModel
from jaxflood.losses.terms import Terms
from jaxflood.numerics.arrays import broadcast_shape, checking_shapes
from jaxflood.numerics.tracing import known

ROUNDING = 1e-4  # relative: terms may have been worked out in float32


@dataclass(frozen=True, eq=False)
class GivenTerms(LossModel):
    """Rows of which nothing is known but their terms. They can be bounded, but not drawn."""

    rows: Terms

    def terms(self) -> Terms:
        return self.rows

    def take(self, rows: slice | np.ndarray) -> "GivenTerms":
        return GivenTerms(Terms._make(field[rows] for field in self.rows))

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        raise claims_needed("This")

    def shifted(self, shift: float, *, balanced: bool = False) -> LossModel:
        raise InputError(
            "A model from terms has no damage ratios to shift, which sensitivity and allocate "
            "need. Take jax.grad of estimate_level instead."
        )


def claims_needed(purpose: str) -> InputError:
    """The refusal of a model from terms, for a purpose that needs the law of each claim."""
    return InputError(
        f"{purpose} draws claims one by one, and a model from terms has only their moments. "
        "Use --method analytic, direct or sir."
    )


def count_rows(terms: Terms, **positions: Any) -> int:
    """The number of terms. Their fields, and any arrays of `positions`, must fit one axis."""
    if not isinstance(terms, Terms):
        raise InputError(f"terms must be a Terms, as from beta_terms, not {type(terms).__name__}.")
    arrays = [array for array in positions.values() if array is not None]
    shape = np.shape(arrays[0]) if arrays else broadcast_shape(*terms) or (1,)
    target = " and ".join(name for name, array in positions.items() if array is not None)
    rule = f"Each field of terms must broadcast to {target or 'the others'}, along one axis"
    with checking_shapes(rule) as chex:
        chex.assert_equal(len(shape), 1)
        for array in arrays:
            chex.assert_equal(np.shape(array), shape)
        for field in terms:
            chex.assert_is_broadcastable(np.shape(field), shape)
    return shape[0]


def check_positions(name: str, positions: Any, count: int) -> None:
    """Refuse a `year` or an `event` that is not from 0 to `count - 1`, unless it is traced."""
    values = known(positions)
    dtype = positions.dtype if values is None else values.dtype
    if not np.issubdtype(dtype, np.integer) and np.size(positions):
        raise InputError(f"{name} must hold integer positions, from 0, but its dtype is {dtype}.")
    if values is None:
        return
    outside = np.flatnonzero((values < 0) | (values >= count))
    if len(outside):
        counted_from_one = values.min() >= 1 and values.max() == count
        remedy = f"Pass {name} - 1." if counted_from_one else f"Check {name}s."
        raise InputError(
            f"{name}[{outside[0]}] is {values[outside[0]]}, but positions count from 0, so with "
            f"{name}s={count} they end at {count - 1}. {remedy}"
        )


def check_terms(terms: Terms) -> None:
    """Refuse terms that no bounded loss could have. Traced terms cannot be checked."""
    fields = [known(field) for field in terms]
    if any(field is None for field in fields):
        return
    arrays = np.broadcast_arrays(*(np.array(field, float, ndmin=1) for field in fields))
    terms = Terms._make(arrays)

    def refuse(name: str, is_wrong: Any, rule: str) -> None:
        if is_wrong.any():
            row = int(is_wrong.argmax())
            value = getattr(terms, name)[row]
            raise InputError(f"terms.{name} must be {rule}, but terms.{name}[{row}] is {value:g}.")

    for name, field in zip(Terms._fields, terms, strict=True):
        refuse(name, ~np.isfinite(field), "finite (in float32, give money in millions)")
    for name in ("count", "variance", "fourth", "chance"):
        refuse(name, getattr(terms, name) < 0, "at least 0")
    refuse("chance", terms.chance > 1 + ROUNDING, "at most 1")

    error = ROUNDING * np.abs(terms.mean)
    up = terms.high - terms.mean + error
    down = terms.mean - terms.low + error
    refuse("mean", (up < 0) | (down < 0), "from low to high")
    most_variance = up * down * (1 + ROUNDING)
    refuse("variance", terms.variance > most_variance, "at most (high - mean) (mean - low)")

    # Rounding in the raw moments leaves this much doubt in the central ones.
    doubt = ROUNDING * terms.mean**4 + np.finfo(np.float32).tiny
    least_fourth = terms.variance**2 * (1 - ROUNDING) - doubt
    refuse("fourth", terms.fourth < least_fourth, "at least the square of the variance")
    least_chance = _least_chance(terms) * (1 - ROUNDING) - ROUNDING
    refuse("chance", terms.chance < least_chance, "at least (mean - low) / (high - low)")


def _least_chance(terms: Terms) -> Any:
    """How far each mean lies from `low` to `high`, or 0 for a loss that does not vary."""
    varies = (terms.variance > 0) & (terms.high > terms.low)
    width = np.where(varies, terms.high - terms.low, np.inf)
    return (terms.mean - terms.low - ROUNDING * np.abs(terms.mean)) / width
