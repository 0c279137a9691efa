"""Integrate and invert a falling function that may jump at known places.

One loop does both, so that the function is compiled once. Each round evaluates two panels of
Clenshaw-Curtis nodes: first the halves of the worst panel, later the brackets of the two roots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from jaxflood.numerics.arrays import Integer, Scalar

MAX_ROUNDS = 1024
FLAT = 1e-8  # an end of a panel that falls by less is finished
NODES = 17

# The nodes on [-1, 1], and the weights that integrate T_0 to T_16 exactly, over a length of 1.
_UNIT_NODES = -np.cos(np.linspace(0, np.pi, NODES))
_CHEBYSHEV_MEANS = [1 / (1 - k * k) if k % 2 == 0 else 0 for k in range(NODES)]
WEIGHTS = np.linalg.solve(chebyshev.chebvander(_UNIT_NODES, NODES - 1).T, _CHEBYSHEV_MEANS)

# Takes values to their distance from the polynomial through every second one. Summed without
# sign, that overstates the error of the full rule, and a jump cannot hide in it.
_FIT_EVERY_SECOND = np.linalg.inv(chebyshev.chebvander(_UNIT_NODES[::2], NODES // 2))
_MISFIT = np.eye(NODES)
_MISFIT[:, ::2] -= chebyshev.chebvander(_UNIT_NODES, NODES // 2) @ _FIT_EVERY_SECOND

Pair = Float[Array, " 2"]  # one for each target, or for each of a round's two panels
Jumps = Float[Array, " jumps"]
ByPoint = Float[Array, " points"]
ByNode = Float[Array, " nodes"]
ByPanel = Float[Array, "*panels"]
Flag = Bool[Array, ""]
Tolerances = Callable[[Scalar, Pair, Pair], tuple[Scalar, Pair]]


class AreaAndRoots(NamedTuple):
    """The integral of a function, and a bracket of each of its two roots."""

    area: Scalar
    error: Scalar  # of the area; an estimate, on the high side
    below: Pair  # the first point where f <= target lies in [below, above], for each target
    above: Pair
    edges: Float[Array, " edges"]  # of the panels, unsorted, padded with the end of the range


class _Panel(NamedTuple):
    """An interval, whose flat ends are set aside when it is split."""

    start: ByPanel  # of the part that is not flat
    end: ByPanel
    area: ByPanel  # of the whole
    error: ByPanel
    flat_area: ByPanel
    flat_error: ByPanel


class _State(NamedTuple):
    """What one round hands to the next."""

    rounds: Integer
    slots_used: Integer
    table: Float[Array, "slots fields"]  # a `_Panel` in each row, so that one scatter stores it
    edges: Float[Array, "slots 3"]  # the start, cut and end of the split that filled each slot
    flat_area: Scalar  # this and the next are of the flat ends that have been set aside
    flat_error: Scalar
    below: Pair
    above: Pair
    area_unfinished: Flag
    roots_unfinished: Flag

    @property
    def panels(self) -> _Panel:
        return _Panel._make(self.table.T)

    def panel(self, slot: Integer) -> _Panel:
        return _Panel._make(self.table[slot])

    @property
    def area(self) -> Scalar:
        return self.flat_area + self.panels.area.sum()


def integrate_and_invert(
    f: Callable[[ByPoint], ByPoint],
    start: Scalar,
    end: Scalar,
    jumps: Jumps,
    targets: Pair,
    tolerances: Tolerances,
) -> AreaAndRoots:
    """Integrate `f` from `start` to `end`, and find where it falls to each of two `targets`.

    `f` is right-continuous and not increasing. `tolerances(area, below, above)` gives the
    errors allowed in the area and in the roots. If the rounds run out first, the error and the
    brackets that are returned still hold.
    """

    def unfinished(state: _State) -> Flag:
        return (state.area_unfinished | state.roots_unfinished) & (state.rounds < MAX_ROUNDS)

    def one_round(state: _State) -> _State:
        worst = jnp.argmax(state.panels.error)
        starts, ends = _next_panels(state, worst, jumps)
        s = nodes(starts, ends)
        values = f(s.ravel())
        state = _narrow_roots(state, s=s.ravel(), values=values, targets=targets)
        halves = jax.vmap(_integrate_panel)(s, values.reshape(s.shape), starts, ends)
        state = _replace_worst(state, worst, halves, edges=jnp.append(starts, ends[1]))
        return _check_tolerances(state, jumps, tolerances)

    state = jax.lax.while_loop(unfinished, one_round, _first_state(start, end))
    return AreaAndRoots(
        area=state.area,
        error=state.flat_error + state.panels.error.sum(),
        below=state.below,
        above=state.above,
        edges=state.edges.ravel(),
    )


def nodes(start: Float[Array, "*any"], end: Float[Array, "*any"]) -> Float[Array, "*any nodes"]:
    """A panel's nodes. The last stops just short of `end`, so a jump there is not seen."""
    shares = jnp.asarray((_UNIT_NODES + 1) / 2, start.dtype)
    s = start[..., None] + (end - start)[..., None] * shares

    # The nudge changes the value of a node, and leaves its derivative alone.
    start, end, constant_s = jax.lax.stop_gradient((start, end, s))
    last = jnp.maximum(jnp.nextafter(end, -jnp.inf), start)[..., None]
    nudged = jnp.where(constant_s > last, last, constant_s)
    return nudged + (s - constant_s)


def _first_state(start: Scalar, end: Scalar) -> _State:
    """One panel that covers the whole range, and has yet to be evaluated."""
    slots = MAX_ROUNDS + 1
    zero = jnp.zeros((), start.dtype)
    whole = _Panel(start=start, end=end, area=zero, error=zero, flat_area=zero, flat_error=zero)
    empty_table = jnp.zeros((slots, len(whole)), start.dtype)
    return _State(
        rounds=jnp.int32(0),
        slots_used=jnp.int32(1),
        table=empty_table.at[0].set(jnp.stack(whole)),
        edges=jnp.full((slots, 3), end).at[0, 0].set(start),
        flat_area=zero,
        flat_error=zero,
        below=jnp.full(2, start),
        above=jnp.full(2, end),
        area_unfinished=end > start,
        roots_unfinished=end > start,
    )


def _check_tolerances(state: _State, jumps: Jumps, tolerances: Tolerances) -> _State:
    """Record whether the area, and whether the roots, need another round."""
    area_tolerance, root_tolerance = tolerances(state.area, state.below, state.above)
    too_wide = (state.above - state.below > root_tolerance).any()

    # A root on a jump can be found exactly, so a bracket may not keep a jump inside it.
    below = state.below[:, None]
    above = state.above[:, None]
    holds_jump = ((jumps >= below) & (jumps <= above) & (below < above)).any()
    roots_wanted = jnp.isfinite(root_tolerance).any()
    return state._replace(
        area_unfinished=state.panels.error.sum() > area_tolerance,
        roots_unfinished=too_wide | (holds_jump & roots_wanted),
    )


def _next_panels(state: _State, worst: Integer, jumps: Jumps) -> tuple[Pair, Pair]:
    """The starts and the ends of the two panels to evaluate next.

    They are the halves of the worst panel while the area is unfinished, and then the brackets of
    the roots. Either is cut at a jump, if there is one inside.
    """

    def most_central_jump(start: Scalar, end: Scalar, default: Scalar) -> Scalar:
        inside = (jumps > start) & (jumps < end)
        from_middle = jnp.where(inside, jnp.abs(jumps - (start + end) / 2), jnp.inf)
        jump = jumps[jnp.argmin(from_middle)]
        return jnp.where((jump > start) & (jump < end), jump, default)

    splitting = state.area_unfinished
    panel = state.panel(worst)
    starts = jnp.where(splitting, panel.start, state.below)
    ends = jnp.where(splitting, panel.end, state.above)
    default_cuts = jnp.where(splitting, (panel.start + panel.end) / 2, ends)
    cuts = jax.vmap(most_central_jump)(starts, ends, default_cuts)

    # Both panels now run from their start to their cut. A split's second half runs on from there.
    second_start = jnp.where(splitting, cuts[0], starts[1])
    second_end = jnp.where(splitting, panel.end, cuts[1])
    return starts.at[1].set(second_start), cuts.at[1].set(second_end)


def _narrow_roots(state: _State, s: ByPoint, values: ByPoint, targets: Pair) -> _State:
    """As f falls, a root is after every s with f(s) > target, and at or before any other."""
    before_root = values > targets[:, None]
    just_after_s = jnp.maximum(jnp.nextafter(s, jnp.inf), jnp.finfo(s.dtype).tiny)
    above = jnp.minimum(state.above, jnp.where(before_root, jnp.inf, s).min(-1))
    below = jnp.maximum(state.below, jnp.where(before_root, just_after_s, -jnp.inf).max(-1))
    return state._replace(below=jnp.minimum(below, above), above=above)


def _integrate_panel(s: ByNode, f: ByNode, start: Scalar, end: Scalar) -> _Panel:
    """area = sum w f, and error = sum w |f - the polynomial through every second node|.

    A flat end counts as a trapezium, which errs by at most half its length times its fall.
    """
    weights = (end - start) * WEIGHTS.astype(f.dtype)
    misfit = (_MISFIT.astype(f.dtype) * (f - f[-1])).sum(-1)

    first, last = _falling_part(f)
    fall_start = s[first]
    fall_end = jnp.where(last == NODES - 1, end, s[last])
    flat_before = fall_start - start
    flat_after = end - fall_end
    return _Panel(
        start=fall_start,
        end=fall_end,
        area=(weights * f).sum(),
        error=(weights * jnp.abs(misfit)).sum(),
        flat_area=(flat_before * (f[0] + f[first]) + flat_after * (f[last] + f[-1])) / 2,
        flat_error=(flat_before * abs(f[0] - f[first]) + flat_after * abs(f[last] - f[-1])) / 2,
    )


def _falling_part(f: ByNode) -> tuple[Integer, Integer]:
    """The last node within `FLAT` of the first value, and the first within it of the last."""
    flat_nodes_before = jnp.argmin(f >= f[0] - FLAT)
    flat_nodes_after = jnp.argmin(f[::-1] <= f[-1] + FLAT)
    first = flat_nodes_before - 1
    last = jnp.minimum(NODES - flat_nodes_after, NODES - 1)
    all_flat = f[0] - f[-1] <= 2 * FLAT
    return jnp.where(all_flat, 0, first), jnp.where(all_flat, NODES - 1, last)


def _replace_worst(
    state: _State, worst: Integer, halves: _Panel, edges: Float[Array, " 3"]
) -> _State:
    """Put the halves in the worst panel's slot and a new one, and set its flat ends aside.

    A round that was spent on the roots writes its panels out of range, which drops them.
    """
    splitting = state.area_unfinished
    out_of_range = len(state.table)
    worst_slot = jnp.where(splitting, worst, out_of_range)
    new_slot = jnp.where(splitting, state.slots_used, out_of_range)
    slots = jnp.stack([worst_slot, new_slot])
    replaced = state.panel(worst)
    return state._replace(
        rounds=state.rounds + 1,
        slots_used=jnp.where(splitting, state.slots_used + 1, state.slots_used),
        table=state.table.at[slots].set(jnp.stack(halves, axis=-1), mode="drop"),
        edges=state.edges.at[new_slot].set(edges, mode="drop"),
        flat_area=state.flat_area + jnp.where(splitting, replaced.flat_area, 0),
        flat_error=state.flat_error + jnp.where(splitting, replaced.flat_error, 0),
    )
