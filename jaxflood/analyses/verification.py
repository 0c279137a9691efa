"""Check derivative formulas against automatic differentiation, in float64."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflood.analyses.derivative_claims import Claim, Formula, Grid, built_in_claims
from jaxflood.errors import InputError
from jaxflood.numerics.arrays import ArrayLike
from jaxflood.numerics.settings import own_settings

Function = Callable[..., Any]


@dataclass(frozen=True)
class Check:
    """One formula's worst relative error, and the arguments at which it fell. NaN fails."""

    name: str
    error: float
    where: dict[str, float]
    passed: bool


@dataclass(frozen=True, repr=False)
class Verification:
    """The checks that `verify` made. It prints as a table, and is true if all of them passed."""

    checks: tuple[Check, ...]
    tolerance: float

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [f"{'Formula':<24} {'Error':>7}  {'':<4}  Worst at"]
        for check in self.checks:
            lines += _table_lines(check)
        agreeing = sum(check.passed for check in self.checks)
        lines.append(
            f"{agreeing} of {len(self.checks)} agree with autodiff to {self.tolerance:g} relative."
        )
        return "\n".join(lines)


def _table_lines(check: Check) -> list[str]:
    """One row of the printed table, with its last column wrapped."""
    verdict = "ok" if check.passed else "FAIL"
    first_columns = f"{check.name:<24.24} {check.error:7.1e}  {verdict:<6}"
    where = " ".join(f"{name}={value:.3g}" for name, value in check.where.items())
    return textwrap.wrap(where, width=80, initial_indent=first_columns, subsequent_indent=" " * 40)


class _Slopes(NamedTuple):
    """A function's derivative at each point of a grid, by autodiff and by a formula."""

    name: str
    grid: Grid
    automatic: np.ndarray
    claimed: np.ndarray


def verify(
    function: Function | None = None,
    derivative: Function | None = None,
    points: ArrayLike | None = None,
    *,
    tolerance: float = 1e-9,
    atol: float = 0.0,
) -> Verification:
    """Compare derivative formulas with autodiff, in float64 on the default device.

    With no arguments, check every formula in `jaxflood.derivatives`. Otherwise check the claim
    that `derivative(x)` is the derivative of `function(x)` at each x in `points`. The function is
    written in JAX and returns one number. If each point is a vector, the claim is its gradient.

    The error is |claim - autodiff| over the larger of the two. Differences up to `atol` count as
    none, which a derivative that passes through zero may need.
    """
    if not (tolerance >= 0 and atol >= 0):
        raise InputError(f"tolerance and atol must be at least 0, not {tolerance} and {atol}.")
    with own_settings():
        if function is None and derivative is None and points is None:
            evaluated = [_evaluate_built_in(claim) for claim in built_in_claims()]
        elif callable(function) and callable(derivative) and points is not None:
            evaluated = [_evaluate_users(function, derivative, points)]
        else:
            raise InputError("Give verify a function, its derivative and points, or none of them.")
    checks = tuple(_compare(slopes, tolerance=tolerance, atol=atol) for slopes in evaluated)
    return Verification(checks, tolerance)


def _compare(slopes: _Slopes, tolerance: float, atol: float) -> Check:
    with np.errstate(all="ignore"):
        gap = np.abs(slopes.claimed - slopes.automatic)
        larger = np.maximum(np.abs(slopes.claimed), np.abs(slopes.automatic))
        errors = np.where(gap <= atol, 0, gap / larger)
    error_by_point = errors.reshape(len(errors), -1).max(axis=1)  # over a gradient's components
    worst = np.argmax(error_by_point)  # the first NaN, if there is one
    error = float(error_by_point[worst])
    return Check(
        name=slopes.name,
        error=error,
        where={name: float(values[worst]) for name, values in slopes.grid.items()},
        passed=bool(error <= tolerance),
    )


def _evaluate_built_in(claim: Claim) -> _Slopes:
    arguments = tuple(claim.grid.values())
    automatic, claimed = _elementwise_slopes(claim.function, claim.derivative, arguments)
    return _Slopes(
        name=claim.name,
        grid=claim.grid,
        automatic=np.asarray(automatic),
        claimed=np.asarray(claimed),
    )


@partial(jax.jit, static_argnames=("function", "derivative"))
def _elementwise_slopes(
    function: Formula, derivative: Formula, arguments: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Autodiff and the formula. Both act element by element, so one pass serves the grid."""
    variable, *parameters = arguments

    def of_variable(variable: Array) -> Array:
        return function(variable, *parameters)

    _, automatic = jax.jvp(of_variable, (variable,), (jnp.ones_like(variable),))
    return automatic, derivative(variable, *parameters)


def _evaluate_users(function: Function, derivative: Function, points: ArrayLike) -> _Slopes:
    """Autodiff and a user's formula, at the user's points."""
    points = _checked_points(points)
    try:
        automatic = _at_each_point(jax.grad(function), points)
    except TypeError as error:
        raise InputError(
            "JAX cannot differentiate the function. Write it with jax.numpy, to take one point "
            f"and return one number. ({str(error).splitlines()[0]})"
        ) from error
    claimed = _at_each_point(derivative, points)
    if claimed.shape != points.shape:
        raise InputError(f"The derivative has shape {claimed.shape[1:]}, not {points.shape[1:]}.")

    if points.ndim == 1:
        grid = {"x": points}
    else:
        grid = {f"x{i}": coordinate for i, coordinate in enumerate(points.T)}
    name = getattr(derivative, "__name__", "derivative").replace("<lambda>", "derivative")
    return _Slopes(name=name, grid=grid, automatic=automatic, claimed=claimed)


def _checked_points(points: ArrayLike) -> np.ndarray:
    try:
        points = np.atleast_1d(np.asarray(points, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be numbers: {error}") from None
    if points.size == 0 or points.ndim > 2:
        raise InputError(
            f"points must be a list of numbers or of vectors, not of shape {points.shape}."
        )
    return points


def _at_each_point(function: Function, points: np.ndarray) -> np.ndarray:
    """By `vmap` if the function can be traced, and otherwise one point at a time."""
    try:
        values = jax.vmap(lambda point: jnp.asarray(function(point)))(jnp.asarray(points))
        return np.asarray(values, dtype=float)
    except (TypeError, jax.errors.JAXTypeError):  # NumPy or a Python `if` needs real values
        return np.array([function(jnp.asarray(point)) for point in points], dtype=float)
